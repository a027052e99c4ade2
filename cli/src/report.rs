//! Readable text made from an answer's JSON, so that both forms always say the same.

use std::fmt::Write;

use base64_simd::STANDARD;
use serde::Serialize;
use serde_json::Value;

use crate::output::{Output, table};

/// The fields that hold base64, which a reader would rather see decoded.
const BYTES_FIELDS: [&str; 3] = ["key", "value", "bodies"];

/// The most of a value that a table shows.
const TABLE_VALUE_BYTES: usize = 100;

/// An answer in both forms. The text is built up from parts of the JSON.
pub(crate) struct Report {
    pub(crate) json: Value,
    text: String,
}

impl Report {
    /// An answer with no text yet.
    pub(crate) fn new(answer: impl Serialize) -> Self {
        let json = serde_json::to_value(answer).expect("answers have only string keys");
        Self { json, text: String::new() }
    }

    /// An answer whose text is its plain fields, one on each line.
    pub(crate) fn plain(answer: impl Serialize) -> Self {
        Self::new(answer).fields("")
    }

    /// Adds the plain fields of the object at this JSON pointer.
    pub(crate) fn fields(self, pointer: &str) -> Self {
        let fields = self.json.pointer(pointer).and_then(Value::as_object).into_iter().flatten();
        let lines = fields
            .filter(|(_, value)| !(value.is_null() || value.is_array() || value.is_object()))
            .map(|(name, value)| [name.replace('_', " "), cell(name, value)]);
        let text = table(lines);
        self.paragraph(&text)
    }

    /// Adds a table of the objects in the array at this JSON pointer, or else says `if_empty`.
    pub(crate) fn rows(self, pointer: &str, columns: &[&str], if_empty: &str) -> Self {
        let items = self.items(pointer);
        if items.is_empty() {
            return self.paragraph(if_empty);
        }
        let titles = columns.iter().map(|column| column.replace('_', " ").to_uppercase()).collect();
        let row = |item: &Value| columns.iter().map(|name| short_cell(name, &item[name])).collect();
        let text = table(std::iter::once::<Vec<_>>(titles).chain(items.iter().map(row)));
        self.paragraph(&text)
    }

    /// Adds a block's transactions: each one's hash, and what else the answer has about it.
    pub(crate) fn transactions(self) -> Self {
        let failed: Vec<_> = self.items("/failed").iter().filter_map(Value::as_u64).collect();
        let bodies = self.items("/bodies");
        let lines = self.items("/transactions").iter().enumerate().map(|(position, hash)| {
            let has_failed = failed.binary_search(&(position as u64)).is_ok();
            let body = bodies.get(position).map(|body| short_cell("bodies", body));
            let verdict = if has_failed { "failed" } else { "" };
            [position.to_string(), cell("hash", hash), verdict.into(), body.unwrap_or_default()]
        });
        let text = table(lines);
        self.paragraph(&text)
    }

    /// Adds `text`, apart from what came before.
    pub(crate) fn paragraph(mut self, text: &str) -> Self {
        if !text.is_empty() {
            self.text += if self.text.is_empty() { "" } else { "\n\n" };
            self.text += text.trim_end();
        }
        self
    }

    pub(crate) fn print(&self, out: &Output) -> anyhow::Result<()> {
        out.print(&self.json, &self.text)
    }

    fn items(&self, pointer: &str) -> &[Value] {
        self.json.pointer(pointer).and_then(Value::as_array).map_or(&[], Vec::as_slice)
    }
}

fn cell(name: &str, value: &Value) -> String {
    match value {
        Value::Null => "-".into(),
        Value::Bool(flag) => if *flag { "yes" } else { "no" }.into(),
        Value::String(text) if BYTES_FIELDS.contains(&name) => {
            one_line(&STANDARD.decode_to_vec(text).unwrap_or_default())
        }
        Value::String(text) => one_line(text.as_bytes()),
        other => other.to_string(),
    }
}

/// A cell of a table, where one long value must not swamp the other rows. Keys stay whole.
fn short_cell(name: &str, value: &Value) -> String {
    let encoded = value.as_str().filter(|_| name != "key" && BYTES_FIELDS.contains(&name));
    let bytes = encoded.and_then(|text| STANDARD.decode_to_vec(text).ok()).unwrap_or_default();
    if bytes.len() <= TABLE_VALUE_BYTES {
        return cell(name, value);
    }
    let end = str::from_utf8(&bytes)
        .map_or(TABLE_VALUE_BYTES, |text| text.floor_char_boundary(TABLE_VALUE_BYTES));
    format!("{}… ({} bytes)", one_line(&bytes[..end]), bytes.len())
}

/// Plain text as it is. Anything else goes in quotes with escapes, so that chain data can neither
/// drive a terminal nor pass for another line of the answer.
pub(crate) fn one_line(bytes: &[u8]) -> String {
    let is_plain = |text: &&str| {
        !text.is_empty()
            && text.trim() == *text
            && !text.starts_with('"')
            && !text.chars().any(|c| c.is_control() || matches!(c, '\u{2028}'..='\u{202e}'))
    };
    if let Some(text) = str::from_utf8(bytes).ok().filter(is_plain) {
        return text.into();
    }
    let mut quoted = String::new();
    for chunk in bytes.utf8_chunks() {
        let _ =
            write!(quoted, "{}{}", chunk.valid().escape_debug(), chunk.invalid().escape_ascii());
    }
    format!("\"{quoted}\"")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_cuts_a_long_value_between_characters() {
        let value = STANDARD.encode_to_string("€".repeat(50)).into();
        assert_eq!(short_cell("value", &value), format!("{}… (150 bytes)", "€".repeat(33)));
        assert_eq!(short_cell("key", &value), "€".repeat(50));
    }

    #[test]
    fn only_plain_text_is_shown_as_it_is() {
        let cases: [(&[u8], &str); 6] = [
            ("grüße, 世界".as_bytes(), "grüße, 世界"),
            (b"", r#""""#),
            (b"a\nverified  yes", r#""a\nverified  yes""#),
            (b"\x1b[2J", r#""\u{1b}[2J""#),
            (b"\xff\"", r#""\xff\"""#),
            (b"padded ", r#""padded ""#),
        ];
        for (bytes, shown) in cases {
            assert_eq!(one_line(bytes), shown);
        }
    }
}
