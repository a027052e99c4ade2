//! Hashes, counters and fixed-length byte strings.

use std::fmt;
use std::marker::PhantomData;
use std::ops::Add;
use std::str::FromStr;

use borsh::{BorshDeserialize, BorshSerialize};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

/// A validator's position in its epoch's set.
pub type ValidatorIndex = u16;

/// Text that is not the hex form of the expected value.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("expected {what} as {digits} hex digits")]
pub struct HexError {
    what: &'static str,
    digits: usize,
}

fn parse_hex<const N: usize>(text: &str, what: &'static str) -> Result<[u8; N], HexError> {
    let error = HexError { what, digits: 2 * N };
    let text = text.trim();
    let digits = text.strip_prefix("0x").or_else(|| text.strip_prefix("0X")).unwrap_or(text);
    if digits.len() != 2 * N {
        return Err(error);
    }
    const_hex::decode_to_array(digits).map_err(|_| error)
}

/// Reads a value from a string without copying that.
struct Parser<T>(PhantomData<T>);

impl<T: FromStr<Err = HexError>> serde::de::Visitor<'_> for Parser<T> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a string")
    }

    fn visit_str<E: serde::de::Error>(self, text: &str) -> Result<T, E> {
        text.parse().map_err(E::custom)
    }
}

macro_rules! fixed_bytes {
    ($(#[$doc:meta])* $name:ident, $length:literal, $what:literal) => {
        $(#[$doc])*
        ///
        /// Written as lower-case hex; read in either case, with or without `0x`.
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
        pub struct $name(pub [u8; $length]);

        // Hashers take whole words much faster than a slice, and these key the busiest maps.
        impl std::hash::Hash for $name {
            fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
                const { assert!($length % 16 == 0) };
                for word in self.0.as_chunks().0 {
                    state.write_u128(u128::from_le_bytes(*word));
                }
            }
        }

        impl Default for $name {
            fn default() -> Self {
                Self([0; $length])
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(const_hex::Buffer::<$length>::new().format(&self.0))
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "{self:.12}")
            }
        }

        impl FromStr for $name {
            type Err = HexError;

            fn from_str(text: &str) -> Result<Self, HexError> {
                parse_hex(text, $what).map(Self)
            }
        }

        impl Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.serialize_str(const_hex::Buffer::<$length>::new().format(&self.0))
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                deserializer.deserialize_str(Parser(PhantomData))
            }
        }
    };
}

fixed_bytes!(
    /// A SHA-256 digest.
    Hash, 32, "a hash"
);
fixed_bytes!(
    /// The Ed25519 public key by which a node is known to its peers.
    NetworkKey, 32, "a network key"
);
fixed_bytes!(
    /// The Ed25519 public key that signs a validator's proposals and approvals.
    ProposalKey, 32, "a proposal key"
);
fixed_bytes!(
    /// An Ed25519 signature by a [`ProposalKey`].
    ProposalSignature, 64, "an Ed25519 signature"
);
fixed_bytes!(
    /// The compressed BLS12-381 public key (in G2) that signs a validator's votes and NEWVIEWs.
    VoteKey, 96, "a vote key"
);
fixed_bytes!(
    /// A compressed BLS12-381 signature (in G1), single or aggregate.
    VoteSignature, 48, "a BLS signature"
);

impl Hash {
    /// The plain SHA-256 of `bytes`.
    pub fn of(bytes: &[u8]) -> Self {
        Self(Sha256::digest(bytes).into())
    }

    /// The SHA-256 of the Borsh encoding of `(tag, value)`. The tag keeps one kind of value from
    /// standing in for another.
    pub fn tagged(tag: &str, value: &impl BorshSerialize) -> Self {
        Self::of(&encode(&(tag, value)))
    }
}

/// The Borsh encoding of `value`.
pub fn encode(value: &impl BorshSerialize) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(256);
    BorshSerialize::serialize(value, &mut bytes).expect("encoding into memory cannot fail");
    bytes
}

macro_rules! counter {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(
            Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash,
            BorshSerialize, BorshDeserialize, Serialize, Deserialize,
        )]
        #[serde(transparent)]
        pub struct $name(pub u64);

        impl $name {
            /// How far this is above `earlier`, or zero if it is not.
            pub fn since(self, earlier: Self) -> u64 {
                self.0.saturating_sub(earlier.0)
            }
        }

        /// Saturates, since peers choose some of these numbers.
        impl Add<u64> for $name {
            type Output = Self;

            fn add(self, steps: u64) -> Self {
                Self(self.0.saturating_add(steps))
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}

counter!(
    /// One primary's turn. Views may fail, so they run ahead of heights.
    View
);
counter!(
    /// A block's distance from genesis, which has height 0.
    Height
);

/// A view within an epoch. A new epoch may reuse view numbers, so the epoch orders first.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize,
)]
pub struct Round {
    /// The epoch's number.
    pub epoch: u64,
    /// The view.
    pub view: View,
}

impl fmt::Display for Round {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "view {} of epoch {}", self.view, self.epoch)
    }
}
