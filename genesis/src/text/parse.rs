//! From text to values, with errors that name the place and the cause.

use std::path::Path;

use serde::Deserialize;
use serde::de::DeserializeOwned;
use toml::de::{DeTable, DeValue};

use crate::trim::trim;
use crate::{Error, Problem};

/// Reads a JSON file of at most `max_bytes`, by the rules of [`parse_json`].
pub fn read_json<T: DeserializeOwned>(path: &Path, max_bytes: u64, known: u64) -> Result<T, Error> {
    parse_json(path, &super::read(path, max_bytes)?, known)
}

/// Parses a JSON object whose `version` must be `known`. `path` is for errors only.
pub fn parse_json<T: DeserializeOwned>(path: &Path, text: &str, known: u64) -> Result<T, Error> {
    #[derive(Deserialize)]
    struct Versioned {
        #[serde(deserialize_with = "crate::amount::deserialize_u64")]
        version: u64,
    }

    // The version comes first: a newer file may differ in any way, and must not be called wrong.
    match serde_json::from_str(text) {
        Ok(Versioned { version: found }) if found > known => {
            return Err(Error::NewerVersion { path: path.to_owned(), found, known });
        }
        Ok(Versioned { version }) if version < known => {
            let problem = Problem::at("version", format!("is {version}; expected {known}"));
            return Err(problem.in_file(path));
        }
        _ => {}
    }
    parse_json_object(text).map_err(|problem| problem.in_file(path))
}

/// Parses a JSON object that has no version, such as another program's file.
pub fn parse_json_object<T: DeserializeOwned>(text: &str) -> Result<T, Problem> {
    match text.trim_start().chars().next() {
        None => Err(Problem::new("the file is empty")),
        Some('{') => parse_json_value(text),
        other => {
            let hint = syntax_hint(other);
            Err(Problem::new(format!("expected a JSON object, which starts with {{{hint}")))
        }
    }
}

pub(crate) fn parse_json_value<T: DeserializeOwned>(text: &str) -> Result<T, Problem> {
    if text.trim().is_empty() {
        return Err(Problem::new("the file is empty"));
    }
    serde_json::from_str(text).map_err(|error| json_problem::<T>(text, &error))
}

fn json_problem<T: DeserializeOwned>(text: &str, error: &serde_json::Error) -> Problem {
    let (line, column) = (error.line(), error.column());
    let message = error.to_string();
    let message = message.trim_end_matches(&format!(" at line {line} column {column}"));
    let mut place = format!("line {line}, column {column}");
    // Tracking the key slows parsing down, so it is done only once there is an error to explain.
    let mut again = serde_json::Deserializer::from_str(text);
    if let Err(tracked) = serde_path_to_error::deserialize::<_, T>(&mut again)
        && error.is_data()
        && tracked.path().iter().len() > 0
    {
        place += &format!(" ({})", printable(&tracked.path().to_string()));
    }
    if error.is_eof() {
        return Problem::at(place, "the file ends too soon; was it cut short?");
    }
    let culprit = text
        .lines()
        .nth(line.saturating_sub(1))
        .and_then(|line| line[line.floor_char_boundary(column.saturating_sub(1))..].chars().next());
    let hint = if error.is_syntax() { syntax_hint(culprit) } else { "" };
    Problem::at(place, explain(message) + hint)
}

fn syntax_hint(culprit: Option<char>) -> &'static str {
    match culprit {
        Some('/' | '#') => "; JSON has no comments",
        Some('\'' | '“' | '”' | '‘' | '’') => "; use straight double quotes",
        Some('`') => "; remove the Markdown fence",
        Some('\u{a0}') => "; there is a non-breaking space here",
        _ => "",
    }
}

/// Parses TOML. Strings lose any stray spaces at their ends.
pub fn parse_toml<T: DeserializeOwned>(text: &str) -> Result<T, Problem> {
    let problem = |error: &toml::de::Error, key: String| {
        let cause = explain(error.message());
        let Some((before, after)) = error.span().and_then(|at| text.split_at_checked(at.start))
        else {
            return Problem::new(cause);
        };
        let line = 1 + before.matches('\n').count();
        let culprit = after.chars().next().filter(|c| !c.is_ascii());
        let culprit = culprit.or_else(|| text.starts_with("```").then_some('`'));
        Problem::at(format!("line {line}{key}"), cause + syntax_hint(culprit))
    };
    let mut table = DeTable::parse(text).map_err(|error| problem(&error, String::new()))?;
    table.get_mut().iter_mut().for_each(|(_, value)| trim_strings(value.get_mut()));
    serde_path_to_error::deserialize(toml::Deserializer::from(table)).map_err(|error| {
        problem(error.inner(), format!(" ({})", printable(&error.path().to_string())))
    })
}

fn trim_strings(value: &mut DeValue<'_>) {
    match value {
        DeValue::String(text) => *text = trim(text).to_owned().into(),
        DeValue::Array(items) => items.iter_mut().for_each(|item| trim_strings(item.get_mut())),
        DeValue::Table(table) => table.iter_mut().for_each(|(_, v)| trim_strings(v.get_mut())),
        _ => {}
    }
}

/// Puts one of serde's messages in an operator's words.
fn explain(message: &str) -> String {
    let mut quoted = message.split('`').skip(1).step_by(2);
    let name = quoted.next().map(printable).unwrap_or_default();
    let known: Vec<_> = quoted.collect();
    let advice = || match nearest(&name, known.iter().copied()) {
        Some(nearest) => format!("did you mean \"{nearest}\"?"),
        None => format!("expected one of {}", known.join(", ")),
    };
    match message.split(" `").next() {
        Some("unknown field") => format!("unknown key \"{name}\"; {}", advice()),
        Some("unknown variant") => format!("unknown value \"{name}\"; {}", advice()),
        Some("missing field") => format!("the key \"{name}\" is missing"),
        Some("duplicate field") => format!("the key \"{name}\" appears twice"),
        _ => printable(&explain_type(message.trim_end())),
    }
}

/// Serde names Rust's types, and does not say that only the quotes are at fault.
fn explain_type(message: &str) -> String {
    let Some((found, expected)) = message.rsplit_once(", expected ") else {
        return message.into();
    };
    let quoted = found.strip_prefix("invalid type: string \"").and_then(|it| it.strip_suffix('"'));
    let is_count =
        ["u8", "u16", "u32", "u64", "usize"].contains(&expected.trim_start_matches("a nonzero "));
    match quoted {
        Some(text)
            if is_count && text.parse::<u64>().is_ok()
                || expected == "a boolean" && text.parse::<bool>().is_ok() =>
        {
            format!("the quotes make this text; write {text} without them")
        }
        _ if is_count && found.starts_with("invalid type") => {
            format!("{found}, expected a whole number in digits")
        }
        _ => message.into(),
    }
}

/// The known name that `name` is most likely a slip for, if any is close.
pub fn nearest<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let name = name.trim().to_lowercase();
    known
        .into_iter()
        .map(|candidate| (strsim::jaro_winkler(&name, &candidate.to_lowercase()), candidate))
        .filter(|(likeness, _)| *likeness > 0.7)
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map(|(_, candidate)| candidate)
}

/// Keeps a file's text from driving the terminal, or from filling it.
fn printable(text: &str) -> String {
    text.chars().take(300).map(|c| if c.is_control() { '\u{fffd}' } else { c }).collect()
}
