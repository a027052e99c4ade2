//! How the two roots of an [`ExecutionResult`](fhs_consensus::ExecutionResult) are made.

use borsh::{BorshDeserialize, BorshSerialize};
use fhs_consensus::{Block, Hash, merkle};

use crate::Receipt;

/// The state root: it covers the application's state tree and
/// [`ChainSummary::hash`](fhs_consensus::ChainSummary::hash).
pub fn state_root(tree_root: Hash, summary_hash: Hash) -> Hash {
    Hash::tagged("fhs/v1/state", &(tree_root, summary_hash))
}

/// The receipts root at height 0, where genesis counts as a block with no transactions.
pub fn genesis_receipts_root(genesis_hash: Hash) -> Hash {
    BlockReceipts { block: genesis_hash, root: merkle::root([]) }.after(Hash::default())
}

/// One block's link in the hash chain that ends in the receipts root. A chain is needed because
/// headers do not carry a result for every height.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct BlockReceipts {
    /// The block's hash.
    pub block: Hash,
    /// The Merkle root of its transactions, each paired with its receipt.
    pub root: Hash,
}

impl BlockReceipts {
    /// The link for `block`, whose `receipts` are in the order of its `Body::all`.
    pub fn new(block: &Block, receipts: &[Receipt]) -> Self {
        Self { block: block.hash(), root: merkle::root(receipt_leaves(block, receipts)) }
    }

    /// The receipts root at this block, given the one at its parent.
    pub fn after(&self, previous_root: Hash) -> Hash {
        Hash::tagged("fhs/v1/receipts", &(previous_root, self))
    }
}

pub(crate) fn receipt_leaf(transaction: Hash, receipt: &Receipt) -> Hash {
    Hash::tagged("fhs/v1/receipt", &(transaction, receipt))
}

pub(crate) fn receipt_leaves(block: &Block, receipts: &[Receipt]) -> impl Iterator<Item = Hash> {
    let pairs = block.body().all().zip(receipts);
    pairs.map(|(transaction, receipt)| receipt_leaf(transaction.hash(), receipt))
}
