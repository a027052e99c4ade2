//! Values that travel as JSON strings.

use std::borrow::Cow;
use std::fmt;
use std::ops::Deref;

use base64_simd::STANDARD;
use bytes::Bytes;
use jiff::Timestamp;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// Opaque bytes, written in standard base64 with padding.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Base64(pub Bytes);

impl Base64 {
    pub(crate) const EXPECTED: &str = "expected standard base64 with padding";

    pub(crate) fn decode(text: &str) -> Option<Self> {
        STANDARD.decode_to_vec(text).ok().map(Self::from)
    }
}

impl From<Vec<u8>> for Base64 {
    fn from(bytes: Vec<u8>) -> Self {
        Self(bytes.into())
    }
}

impl From<&[u8]> for Base64 {
    fn from(bytes: &[u8]) -> Self {
        Self(Bytes::copy_from_slice(bytes))
    }
}

impl From<&fhs_consensus::Transaction> for Base64 {
    fn from(transaction: &fhs_consensus::Transaction) -> Self {
        Self(transaction.bytes().clone())
    }
}

impl Deref for Base64 {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Display for Base64 {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&STANDARD.encode_to_string(&self.0))
    }
}

impl<'de> Deserialize<'de> for Base64 {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::decode(&Text::deserialize(deserializer)?.0)
            .ok_or_else(|| Error::custom(Self::EXPECTED))
    }
}

/// A balance or a fee, written as a decimal string, since JavaScript loses precision above 2^53.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Amount(pub u128);

impl fmt::Display for Amount {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl<'de> Deserialize<'de> for Amount {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Text::deserialize(deserializer)?.0.parse().map(Self).map_err(Error::custom)
    }
}

/// Microseconds since 1970, written as RFC 3339 in UTC.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(pub u64);

impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // A transaction may name an expiry beyond the last year that RFC 3339 can write.
        let latest = Timestamp::MAX.as_microsecond();
        let time = Timestamp::from_microsecond(self.0.min(latest as u64) as i64);
        write!(f, "{:.6}", time.unwrap_or(Timestamp::MAX))
    }
}

impl<'de> Deserialize<'de> for Time {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let time: Timestamp = Text::deserialize(deserializer)?.0.parse().map_err(Error::custom)?;
        time.as_microsecond().try_into().map(Self).map_err(|_| Error::custom("a time before 1970"))
    }
}

macro_rules! serialize_as_text {
    ($($name:ident),*) => {$(
        impl Serialize for $name {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }
    )*};
}

serialize_as_text!(Base64, Amount, Time);

/// A JSON string, which is copied only if it holds an escape.
#[derive(Deserialize)]
#[serde(transparent)]
pub(crate) struct Text<'a>(#[serde(borrow)] pub(crate) Cow<'a, str>);

/// Stands in for a hash in schemas.
pub(crate) struct Hex;

/// Stands in for a key or a signature in schemas.
pub(crate) struct KeyHex;

/// Stands in for an address in schemas.
pub(crate) struct Bech32;

macro_rules! string_schema {
    ($type:ident, $name:literal, $key:literal: $form:literal, $description:literal) => {
        impl JsonSchema for $type {
            fn schema_name() -> Cow<'static, str> {
                $name.into()
            }

            fn json_schema(_: &mut SchemaGenerator) -> Schema {
                json_schema!({ "type": "string", $key: $form, "description": $description })
            }
        }
    };
}

string_schema!(Base64, "Bytes", "pattern": "^[A-Za-z0-9+/]*={0,2}$", "Standard base64 with padding.");
string_schema!(Amount, "Amount", "pattern": "^[0-9]+$", "A whole number below 2^128, in decimal.");
string_schema!(Time, "Time", "format": "date-time", "RFC 3339, in UTC, to the microsecond.");
string_schema!(Hex, "Hash", "pattern": "^(0[xX])?[0-9a-fA-F]{64}$", "A SHA-256 digest in hex.");
string_schema!(KeyHex, "Key", "pattern": "^[0-9a-f]+$", "A public key or a signature in hex.");
string_schema!(Bech32, "Address", "pattern": "^(fhs1[a-z0-9]+|FHS1[A-Z0-9]+)$", "An address in bech32m.");
