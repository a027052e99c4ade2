//! The index from a transaction's hash to its place and receipt.
//!
//! For an application that takes each transaction at most once, the index is also the memory of
//! what has been taken. A tree update for each transaction would cost more than all the rest, so
//! the state holds one entry for each block, which lists its transactions that had an effect. Their
//! index entries are never pruned, and a snapshot rebuilds them from those lists.

use borsh::{BorshDeserialize, BorshSerialize};
use fhs_consensus::{Hash, Height};

use crate::Receipt;
use crate::store::disk::decode;
use crate::store::error::Result;

/// Starts the state keys that are the store's own.
pub(crate) const RESERVED_PREFIX: &[u8] = b"\xfffhs/";
const TAKEN_PREFIX: &[u8] = b"\xfffhs/taken/";

/// Where a transaction stands in the chain, and what became of it.
///
/// Bytes that are in several blocks are indexed where they had an effect, or else where they first
/// appeared.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Included {
    /// Its block's height.
    pub height: Height,
    /// Its position in the block, system transactions first.
    pub position: u32,
    /// Its receipt.
    pub receipt: Receipt,
}

/// A receipt that takes no room if it is a plain success.
#[derive(Clone, BorshSerialize, BorshDeserialize)]
pub(crate) struct Packed(Option<Box<Receipt>>);

impl From<&Receipt> for Packed {
    fn from(receipt: &Receipt) -> Self {
        Self((*receipt != Receipt::SUCCESS).then(|| Box::new(receipt.clone())))
    }
}

/// A value in the index. Compactions read its first two fields to tell whether it is pruned.
#[derive(Clone, BorshSerialize, BorshDeserialize)]
pub(crate) struct Indexed {
    pub(crate) height: Height,
    pub(crate) is_permanent: bool,
    pub(crate) position: u32,
    pub(crate) receipt: Packed,
}

impl Indexed {
    /// `None` if it has been pruned, though no compaction has dropped it yet.
    pub(crate) fn included(&self, oldest: Height) -> Option<Included> {
        (self.is_permanent || self.height >= oldest).then(|| Included {
            height: self.height,
            position: self.position,
            receipt: self.receipt.0.as_deref().cloned().unwrap_or(Receipt::SUCCESS),
        })
    }
}

/// A transaction in the state's list of those that a block took.
#[derive(BorshSerialize, BorshDeserialize)]
pub(crate) struct Taken {
    pub(crate) hash: Hash,
    pub(crate) position: u32,
    pub(crate) receipt: Packed,
}

/// The state key of the list of what the block at `height` took.
pub(crate) fn taken_key(height: Height) -> Vec<u8> {
    [TAKEN_PREFIX, &height.0.to_be_bytes()].concat()
}

/// The index entries that a key and value of the state stand for.
pub(crate) fn taken_entries(key: &[u8], value: &[u8]) -> Result<Vec<(Hash, Indexed)>> {
    let Some(Ok(height)) = key.strip_prefix(TAKEN_PREFIX).map(TryInto::try_into) else {
        return Ok(Vec::new());
    };
    let height = Height(u64::from_be_bytes(height));
    let entry = |Taken { hash, position, receipt }| {
        (hash, Indexed { height, is_permanent: true, position, receipt })
    };
    Ok(decode::<Vec<Taken>>(value)?.into_iter().map(entry).collect())
}
