//! The bytes of a transaction. Numbers are little-endian.
//!
//! ```text
//! version 1 | chain 8 | sender 32 | nonce 8 | expiry 8 | kind 1 | payload | signature 64
//!
//! kind 0, transfer   recipient 32 | amount 16
//! kind 1, put        key length 1 | key | value
//! kind 2, delete     key length 1 | key
//! ```

use fhs_consensus::{Hash, Transaction};
use fhs_genesis::{AccountKey, Address};

use crate::Rejection;

/// The longest key of a record. The shortest has one byte.
pub const MAX_KEY_BYTES: usize = u8::MAX as usize;

/// The version of the format, which is a transaction's first byte.
pub const VERSION: u8 = 1;

const TRANSFER: u8 = 0;
const PUT: u8 = 1;
const DELETE: u8 = 2;

/// The signature covers the whole genesis hash. This much of it also travels in the clear, so that
/// a node can tell another chain's transaction from a forged one.
const CHAIN_BYTES: usize = 8;

/// A transfer's length, which spares the commonest kind a second allocation.
const TRANSFER_BYTES: usize = 170;

/// What a transaction asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Call<'a> {
    /// Move part of the sender's balance. The recipient's account is made if there is none.
    Transfer {
        /// The recipient.
        to: Address,
        /// How much; it may be zero.
        amount: u128,
    },
    /// Set one of the sender's records.
    Put {
        /// From 1 to [`MAX_KEY_BYTES`] bytes.
        key: &'a [u8],
        /// Any bytes, or none.
        value: &'a [u8],
    },
    /// Remove one of the sender's records, if it is there.
    Delete {
        /// From 1 to [`MAX_KEY_BYTES`] bytes.
        key: &'a [u8],
    },
}

/// What a sender chooses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Unsigned<'a> {
    /// The number of the sender's transactions before this one.
    pub nonce: u64,
    /// The latest block time at which it can succeed, in microseconds since 1970, UTC.
    pub expiry_us: Option<u64>,
    /// What it asks for.
    pub call: Call<'a>,
}

/// A parsed transaction, which borrows from its bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Signed<'a> {
    /// Who claims to have signed it.
    pub sender: Address,
    /// What was signed.
    pub unsigned: Unsigned<'a>,
    chain: &'a [u8; CHAIN_BYTES],
    body: &'a [u8],
    pub(super) signature: &'a [u8; 64],
}

impl<'a> Call<'a> {
    /// What it takes from the sender's balance, besides the fee.
    pub(super) fn amount(&self) -> u128 {
        match self {
            Self::Transfer { amount, .. } => *amount,
            Self::Put { .. } | Self::Delete { .. } => 0,
        }
    }

    fn parse(mut rest: &'a [u8]) -> Option<Self> {
        let call = match take(&mut rest)? {
            [TRANSFER] => Self::Transfer {
                to: Address(*take(&mut rest)?),
                amount: u128::from_le_bytes(*take(&mut rest)?),
            },
            [PUT] => Self::Put { key: take_key(&mut rest)?, value: std::mem::take(&mut rest) },
            [DELETE] => Self::Delete { key: take_key(&mut rest)? },
            _ => return None,
        };
        rest.is_empty().then_some(call)
    }

    fn write(&self, bytes: &mut Vec<u8>) -> Result<(), Rejection> {
        let (kind, key, value) = match *self {
            Self::Transfer { to, amount } => {
                bytes.push(TRANSFER);
                bytes.extend(to.0);
                bytes.extend(amount.to_le_bytes());
                return Ok(());
            }
            Self::Put { key, value } => (PUT, key, value),
            Self::Delete { key } => (DELETE, key, &[][..]),
        };
        let length = u8::try_from(key.len()).ok().filter(|&length| length > 0);
        bytes.extend([kind, length.ok_or(Rejection::Malformed)?]);
        bytes.extend(key);
        bytes.extend(value);
        Ok(())
    }
}

impl Unsigned<'_> {
    /// Signs for the chain with this genesis hash. It fails only for a record key that is empty or
    /// longer than [`MAX_KEY_BYTES`].
    pub fn sign(&self, genesis_hash: &Hash, key: &AccountKey) -> Result<Transaction, Rejection> {
        let mut bytes = Vec::with_capacity(TRANSFER_BYTES);
        bytes.push(VERSION);
        bytes.extend(&genesis_hash.0[..CHAIN_BYTES]);
        bytes.extend(key.address().0);
        bytes.extend(self.nonce.to_le_bytes());
        // Zero stands for no expiry, so an expiry of zero becomes the next microsecond.
        bytes.extend(self.expiry_us.map_or(0, |expiry_us| expiry_us.max(1)).to_le_bytes());
        self.call.write(&mut bytes)?;
        bytes.extend(key.sign(&signed_message(genesis_hash, &bytes).0));
        Ok(Transaction::new(bytes))
    }
}

impl<'a> Signed<'a> {
    /// Takes `bytes` apart. The signature is not checked.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Rejection> {
        match bytes.first() {
            Some(&VERSION) => Self::parse_current(bytes).ok_or(Rejection::Malformed),
            // Versions will stay below the printable characters, so stray text is not taken for one.
            Some(&found) if found > VERSION && found < b' ' => {
                Err(Rejection::UnknownVersion { found })
            }
            _ => Err(Rejection::Malformed),
        }
    }

    fn parse_current(bytes: &'a [u8]) -> Option<Self> {
        let (body, signature) = bytes.split_last_chunk()?;
        let mut rest = body.get(1..)?;
        let chain = take(&mut rest)?;
        let sender = Address(*take(&mut rest)?);
        let nonce = u64::from_le_bytes(*take(&mut rest)?);
        let expiry_us = Some(u64::from_le_bytes(*take(&mut rest)?)).filter(|&time| time > 0);
        let unsigned = Unsigned { nonce, expiry_us, call: Call::parse(rest)? };
        Some(Self { sender, unsigned, chain, body, signature })
    }

    pub(super) fn check_chain(&self, genesis_hash: &Hash) -> Result<(), Rejection> {
        if genesis_hash.0.starts_with(self.chain) { Ok(()) } else { Err(Rejection::WrongChain) }
    }

    pub(super) fn message(&self, genesis_hash: &Hash) -> Hash {
        signed_message(genesis_hash, self.body)
    }
}

fn signed_message(genesis_hash: &Hash, body: &[u8]) -> Hash {
    Hash::tagged("fhs/v1/transaction", &(genesis_hash, body))
}

fn take<'a, const N: usize>(rest: &mut &'a [u8]) -> Option<&'a [u8; N]> {
    let (taken, after) = rest.split_first_chunk()?;
    *rest = after;
    Some(taken)
}

fn take_key<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
    let [length] = *take(rest)?;
    rest.split_off(..usize::from(length)).filter(|key| !key.is_empty())
}
