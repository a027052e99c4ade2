//! Reads a call's parameters, by position or by name.

use std::borrow::Cow;
use std::fmt;
use std::marker::PhantomData;

use jsonrpsee::types::Params;
use serde::de::{self, DeserializeOwned, MapAccess, SeqAccess};
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;

use crate::types::{Batch, Text};
use crate::{ErrorKind, RpcError};

/// An error repeats no more of a client's text than this.
const QUOTED_BYTES: usize = 240;

/// The start of `text`, which may be a client's.
pub(super) fn excerpt(text: &str) -> &str {
    &text[..text.floor_char_boundary(QUOTED_BYTES)]
}

/// `error` without its line and column, which count from the start of one value.
pub(super) fn cause(error: &serde_json::Error) -> String {
    let text = error.to_string();
    excerpt(text.rsplit_once(" at line ").map_or(&text, |(cause, _)| cause)).to_owned()
}

pub(super) fn invalid(name: &str, cause: impl fmt::Display) -> RpcError {
    ErrorKind::InvalidParams.error(format!("parameter `{name}`: {cause}"))
}

/// Gives one value for each of `names`. A parameter that is not among them is an error, since
/// ignoring a misspelt `wait` or `height` would give a wrong answer.
pub(super) fn arguments<'a, const N: usize>(
    params: &'a Params<'_>,
    names: [&str; N],
) -> Result<[Option<&'a RawValue>; N], RpcError> {
    let mut json = serde_json::Deserializer::from_str(params.as_str().unwrap_or("[]"));
    json.deserialize_any(Arguments(names)).map_err(|error| {
        let taken = if N == 0 { "none".to_owned() } else { names.join(", ") };
        ErrorKind::InvalidParams.error(format!("{}; this method takes {taken}", cause(&error)))
    })
}

struct Arguments<'n, const N: usize>([&'n str; N]);

impl<'a, const N: usize> de::Visitor<'a> for Arguments<'_, N> {
    type Value = [Option<&'a RawValue>; N];

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an array or an object")
    }

    fn visit_seq<A: SeqAccess<'a>>(self, mut list: A) -> Result<Self::Value, A::Error> {
        let mut values = [None; N];
        let mut slots = values.iter_mut();
        while let Some(value) = list.next_element()? {
            *slots.next().ok_or_else(|| de::Error::custom("too many parameters"))? = Some(value);
        }
        Ok(values)
    }

    fn visit_map<A: MapAccess<'a>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        let mut values = [None; N];
        while let Some((Text(name), value)) = map.next_entry()? {
            let Some(position) = self.0.iter().position(|known| *known == name) else {
                return Err(de::Error::custom(format_args!("unknown parameter `{name:.64}`")));
            };
            if values[position].replace(value).is_some() {
                return Err(de::Error::custom(format_args!("parameter `{name}` is given twice")));
            }
        }
        Ok(values)
    }
}

/// A type that a parameter may have.
pub(super) trait Param: Sized {
    fn read(name: &str, value: Option<&RawValue>) -> Result<Self, RpcError>;
}

impl<T: DeserializeOwned> Param for T {
    fn read(name: &str, value: Option<&RawValue>) -> Result<Self, RpcError> {
        serde_json::from_str(value.unwrap_or(RawValue::NULL).get()).map_err(|error| match value {
            Some(_) => invalid(name, cause(&error)),
            None => invalid(name, "it is missing"),
        })
    }
}

impl Param for Batch<'_> {
    fn read(name: &str, value: Option<&RawValue>) -> Result<Self, RpcError> {
        value
            .map(|json| Self(Cow::Owned(json.to_owned())))
            .ok_or_else(|| invalid(name, "it is missing"))
    }
}

/// Why a JSON text is not a list that we take.
pub(super) enum ListError {
    TooLong,
    Json(serde_json::Error),
}

/// Reads a JSON array, and gives up as soon as it has more than `limit` elements.
pub(super) fn list<'a, T: Deserialize<'a>>(
    json: &'a str,
    limit: usize,
) -> Result<Vec<T>, ListError> {
    struct Collector<'s, T>(usize, &'s mut bool, PhantomData<T>);

    impl<'a, T: Deserialize<'a>> de::Visitor<'a> for Collector<'_, T> {
        type Value = Vec<T>;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("an array")
        }

        fn visit_seq<A: SeqAccess<'a>>(self, mut list: A) -> Result<Vec<T>, A::Error> {
            let (Self(limit, is_too_long, _), mut items) = (self, Vec::new());
            while let Some(item) = list.next_element()? {
                if items.len() == limit {
                    *is_too_long = true;
                    return Err(de::Error::custom("too long"));
                }
                items.push(item);
            }
            Ok(items)
        }
    }

    let (mut reader, mut is_too_long) = (serde_json::Deserializer::from_str(json), false);
    let items = reader.deserialize_seq(Collector(limit, &mut is_too_long, PhantomData));
    let items = items.and_then(|items| reader.end().map(|()| items));
    items.map_err(|error| if is_too_long { ListError::TooLong } else { ListError::Json(error) })
}

/// [`list`] for strings, given valid JSON. Where none has an escape, the quotes alone split them.
pub(super) fn strings(json: &RawValue, limit: usize) -> Result<Vec<Text<'_>>, ListError> {
    let json = json.get();
    let mut marks = memchr::memchr2_iter(b'"', b'\\', json.as_bytes());
    let (mut texts, mut end, mut separator) = (Vec::new(), 0, "[");
    while let (Some(open), Some(close)) = (marks.next(), marks.next()) {
        let is_plain = json[end..open].trim_ascii() == separator && json.as_bytes()[close] == b'"';
        if !is_plain || texts.len() == limit {
            break;
        }
        texts.push(Text(Cow::Borrowed(&json[open + 1..close])));
        (end, separator) = (close + 1, ",");
    }
    if json[end..].trim_ascii() == "]" { Ok(texts) } else { list(json, limit) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_quick_split_agrees_with_the_json_parser() {
        let plain = |texts: Result<Vec<Text<'_>>, ListError>| match texts {
            Ok(texts) => Ok(Vec::from_iter(texts.into_iter().map(|text| text.0.into_owned()))),
            Err(error) => Err(matches!(error, ListError::TooLong)),
        };
        let items = [r#""a""#, r#""""#, r#""é,]""#, r#""a\"b""#, r#""\\""#, r#"["a"]"#, "1"];
        let mut cases = vec!["[]".to_owned(), r#""a""#.to_owned(), r#"{"a":"b"}"#.to_owned()];
        for first in items {
            cases.push(format!("[{first}]"));
            for second in items {
                cases.push(format!("[{first},{second}]"));
                cases.push(format!("[ {first} ,\n{second}, {first} ]"));
            }
        }
        for (case, limit) in cases.iter().flat_map(|case| [(case, 2), (case, 3)]) {
            let json: &RawValue = serde_json::from_str(case).unwrap();
            assert_eq!(plain(strings(json, limit)), plain(list(case, limit)), "{case}");
        }
    }
}
