//! Reads a call's parameters, by position or by name.

use std::borrow::Cow;
use std::fmt;
use std::marker::PhantomData;

use serde::de::{self, DeserializeOwned, IgnoredAny, MapAccess, SeqAccess};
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

/// Splits `params` into one value for each of `names`. A parameter that is not among them is an
/// error, since ignoring a misspelt `wait` or `height` would give a wrong answer.
pub(crate) fn arguments<'a, const N: usize>(
    params: Option<&'a RawValue>,
    names: [&str; N],
) -> Result<[Option<&'a RawValue>; N], RpcError> {
    let mut values = [None; N];
    if let Some(params) = params {
        let splitter = Splitter { names: &names, values: &mut values };
        let split = serde_json::Deserializer::from_str(params.get()).deserialize_any(splitter);
        split.map_err(|error| ErrorKind::InvalidParams.error(cause(&error)))?;
    }
    Ok(values)
}

struct Splitter<'s, 'a> {
    names: &'s [&'s str],
    values: &'s mut [Option<&'a RawValue>],
}

impl Splitter<'_, '_> {
    fn refuse<E: de::Error>(&self, what: fmt::Arguments<'_>) -> E {
        match self.names {
            [] => E::custom(format_args!("{what}; this method takes none")),
            names => E::custom(format_args!("{what}; this method takes {}", names.join(", "))),
        }
    }
}

impl<'a> de::Visitor<'a> for Splitter<'_, 'a> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an array or an object")
    }

    fn visit_seq<A: SeqAccess<'a>>(self, mut list: A) -> Result<(), A::Error> {
        for value in self.values.iter_mut() {
            let Some(next) = list.next_element()? else { return Ok(()) };
            *value = Some(next);
        }
        match list.next_element::<IgnoredAny>()? {
            Some(_) => Err(self.refuse(format_args!("too many parameters"))),
            None => Ok(()),
        }
    }

    fn visit_map<A: MapAccess<'a>>(self, mut map: A) -> Result<(), A::Error> {
        while let Some(Text(name)) = map.next_key()? {
            let Some(position) = self.names.iter().position(|known| *known == name) else {
                return Err(self.refuse(format_args!("unknown parameter `{name:.64}`")));
            };
            if self.values[position].replace(map.next_value()?).is_some() {
                return Err(de::Error::custom(format_args!("parameter `{name}` is given twice")));
            }
        }
        Ok(())
    }
}

/// A type that a parameter may have.
pub(crate) trait Param<'a>: Sized {
    fn read(name: &str, value: Option<&'a RawValue>) -> Result<Self, RpcError>;
}

impl<T: DeserializeOwned> Param<'_> for T {
    fn read(name: &str, value: Option<&RawValue>) -> Result<Self, RpcError> {
        serde_json::from_str(value.unwrap_or(RawValue::NULL).get()).map_err(|error| match value {
            Some(_) => invalid(name, cause(&error)),
            None => invalid(name, "it is missing"),
        })
    }
}

impl<'a> Param<'a> for Batch<'a> {
    fn read(name: &str, value: Option<&'a RawValue>) -> Result<Self, RpcError> {
        value.map(|json| Self(Cow::Borrowed(json))).ok_or_else(|| invalid(name, "it is missing"))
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
