//! How the two roots of an [`ExecutionResult`](fhs_consensus::ExecutionResult) are made.

use borsh::{BorshDeserialize, BorshSerialize};
use fhs_consensus::{Block, Hash, merkle};

use crate::{Output, Receipt};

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
    /// The Merkle root of its transactions, each paired with its receipt, and then of any outputs.
    pub root: Hash,
}

impl BlockReceipts {
    /// The link for `block`, whose `receipts` are in the order of its `Body::all`.
    pub fn new(block: &Block, receipts: &[Receipt]) -> Self {
        Self::with_outputs(block, receipts, &[])
    }

    /// The same for a block that has `outputs`, each with its transaction's position, in order.
    pub(crate) fn with_outputs(
        block: &Block,
        receipts: &[Receipt],
        outputs: &[(u32, Output)],
    ) -> Self {
        Self { block: block.hash(), root: merkle::root(leaves(block, receipts, outputs)) }
    }

    /// The receipts root at this block, given the one at its parent.
    pub fn after(&self, previous_root: Hash) -> Hash {
        Hash::tagged("fhs/v1/receipts", &(previous_root, self))
    }
}

pub(crate) fn receipt_leaf(transaction: Hash, receipt: &Receipt) -> Hash {
    Hash::tagged("fhs/v1/receipt", &(transaction, receipt))
}

pub(crate) fn output_leaf(position: u32, output: &Output) -> Hash {
    Hash::tagged("fhs/v1/output", &(position, output))
}

pub(crate) fn leaves(
    block: &Block,
    receipts: &[Receipt],
    outputs: &[(u32, Output)],
) -> impl Iterator<Item = Hash> {
    let pairs = block.body().all().zip(receipts);
    let receipts = pairs.map(|(transaction, receipt)| receipt_leaf(transaction.hash(), receipt));
    receipts.chain(outputs.iter().map(|(position, output)| output_leaf(*position, output)))
}
