//! What a snapshot is of, and how its chunks are laid out.

use borsh::{BorshDeserialize, BorshSerialize};
use fhs_consensus::{FinalityProof, Height};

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
pub(crate) struct Chunk {
    /// In the order of a walk from the root.
    pub(crate) nodes: Vec<Vec<u8>>,
    /// One for each leaf that the walk reaches.
    pub(crate) entries: Vec<Entry>,
}

/// What a leaf leaves out.
#[derive(BorshSerialize, BorshDeserialize)]
pub(crate) struct Entry {
    pub(crate) key: Vec<u8>,
    /// Empty if the leaf holds the value.
    pub(crate) long_value: Vec<u8>,
}
