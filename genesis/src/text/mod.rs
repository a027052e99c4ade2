//! The one place where files that people edit are read and written.
//!
//! A file reads the same in UTF-8 or UTF-16, with or without a byte-order mark, and with any line
//! ending. A file is written whole or not at all, and is on disk before the call returns.

mod decode;
mod parse;
mod write;

pub(crate) use decode::read_any_code_page;
pub use decode::{decode, read};
pub(crate) use parse::parse_json_value;
pub use parse::{nearest, parse_json, parse_json_object, parse_toml, read_json};
pub(crate) use write::pretty;
pub use write::{create, create_secret, replace};

use serde::de::{DeserializeOwned, IntoDeserializer};
use serde::{Deserialize, Deserializer};

pub(crate) use crate::trim::trim;

/// The size limit of a short file, such as a key, a config or a `validator.json`.
pub const SMALL_FILE_BYTES: u64 = 4 << 20;

/// The size limit of a genesis or a list of accounts: about ten million accounts.
pub(crate) const LARGE_FILE_BYTES: u64 = 1 << 30;

/// Reads a string without stray spaces.
pub(crate) fn trimmed<'de, D: Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
    Ok(trim(&String::deserialize(deserializer)?).to_owned())
}

/// Reads one of a fixed set of words, in any case and with `-` for `_`.
pub(crate) fn word<'de, D, T>(deserializer: D) -> Result<T, D::Error>
where
    D: Deserializer<'de>,
    T: DeserializeOwned,
{
    T::deserialize(trimmed(deserializer)?.to_lowercase().replace('-', "_").into_deserializer())
}
