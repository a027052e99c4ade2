//! Snapshots: the state at one proved height, in chunks that can each be checked alone.
//!
//! A chunk holds the keys and values from one key hash on, in that order, with the tree's nodes
//! above them from the root down. So it shows both that its entries are true and that it skips
//! none, and a false chunk convicts the peer that sent it.

mod restore;
mod serve;

use borsh::{BorshDeserialize, BorshSerialize};
use fhs_consensus::{FinalityProof, Height};

pub use self::restore::Restore;
pub(super) use self::restore::finish_installing;
pub use self::serve::Snapshot;
use crate::proof::ChainProof;

/// The most that a chunk can take: the usual mebibyte, and one value as large as a block.
pub const MAX_CHUNK_BYTES: usize = 10 << 20;

/// What a snapshot is of.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Manifest {
    /// Proves the chain's summary and the root of the tree.
    pub chain: ChainProof,
    /// Of the block that the summary ends with.
    pub finality: FinalityProof,
}

impl Manifest {
    /// The height of the state.
    pub fn height(&self) -> Height {
        self.chain.summary.height
    }
}

#[derive(Default, BorshSerialize, BorshDeserialize)]
struct Chunk {
    /// In the order of a walk from the root.
    nodes: Vec<Vec<u8>>,
    /// One for each leaf that the walk reaches.
    entries: Vec<Entry>,
}

/// What a leaf leaves out.
#[derive(BorshSerialize, BorshDeserialize)]
struct Entry {
    key: Vec<u8>,
    /// Empty if the leaf holds the value.
    long_value: Vec<u8>,
}
