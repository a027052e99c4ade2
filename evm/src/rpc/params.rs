//! Reads a call's parameters.

use alloy_primitives::{B256, U64};
use serde::Deserialize;
use serde::de::{self, DeserializeOwned, Deserializer};
use serde_json::value::RawValue;

use super::error::{Error, Result};

/// An error repeats no more of a parameter than this.
const MAX_CAUSE_BYTES: usize = 200;

/// Positional parameters. One that is left out reads as `null`.
#[derive(Default, Deserialize)]
#[serde(expecting = "an array of at most three parameters")]
pub(super) struct Arguments<'a>(
    #[serde(default, borrow)] Option<&'a RawValue>,
    #[serde(default, borrow)] Option<&'a RawValue>,
    #[serde(default, borrow)] Option<&'a RawValue>,
);

impl<'a> Arguments<'a> {
    pub(super) fn parse(json: Option<&'a str>) -> Result<Self> {
        let parsed = serde_json::from_str::<Option<Self>>(json.unwrap_or("null"));
        let invalid = |_| Error::invalid("params must be an array of at most three arguments");
        parsed.map(Option::unwrap_or_default).map_err(invalid)
    }

    pub(super) fn get<T: DeserializeOwned>(&self, index: usize) -> Result<T> {
        let given = [self.0, self.1, self.2][index];
        serde_json::from_str(given.map_or("null", RawValue::get)).map_err(|cause| match given {
            None => Error::invalid(format_args!("missing value for required argument {index}")),
            Some(_) => {
                let cause = cause.to_string();
                let cause = cause.rsplit_once(" at line ").map_or(&*cause, |(cause, _)| cause);
                let cause = &cause[..cause.floor_char_boundary(MAX_CAUSE_BYTES)];
                Error::invalid(format_args!("invalid argument {index}: {cause}"))
            }
        })
    }

    pub(super) fn or_default<T: DeserializeOwned + Default>(&self, index: usize) -> Result<T> {
        self.get::<Option<T>>(index).map(Option::unwrap_or_default)
    }
}

/// A block, by tag, number or hash. Every block is final, so `safe` and `finalized` are `latest`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum BlockId {
    #[default]
    Latest,
    /// The oldest block that this node has.
    Earliest,
    /// The latest state, but the number and time that the next block would have.
    Pending,
    Number(u64),
    Hash(B256),
}

impl BlockId {
    fn parse(text: &str) -> Option<Self> {
        Some(match text {
            "latest" | "safe" | "finalized" => Self::Latest,
            "earliest" => Self::Earliest,
            "pending" => Self::Pending,
            _ if text.len() == 66 => Self::Hash(text.parse().ok()?),
            _ => Self::Number(u64::from_str_radix(text.strip_prefix("0x")?, 16).ok()?),
        })
    }
}

impl<'de> Deserialize<'de> for BlockId {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> std::result::Result<Self, D::Error> {
        /// The form of EIP-1898.
        #[derive(Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct Named {
            block_hash: Option<B256>,
            block_number: Option<String>,
        }

        let json = Box::<RawValue>::deserialize(deserializer)?;
        let id = match json.get() {
            text if text.starts_with('"') => Self::parse(text.trim_matches('"')),
            text if text.starts_with('{') => match serde_json::from_str(text).ok() {
                Some(Named { block_hash: Some(hash), block_number: None }) => {
                    Some(Self::Hash(hash))
                }
                Some(Named { block_hash: None, block_number: Some(it) }) => Self::parse(&it),
                _ => None,
            },
            text => text.parse().ok().map(Self::Number),
        };
        id.ok_or_else(|| de::Error::custom("expected a block's hex number, its hash, or a tag"))
    }
}

/// A number as Ethereum's JSON has it.
pub(super) fn quantity(number: u64) -> U64 {
    U64::from(number)
}
