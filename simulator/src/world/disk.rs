//! A node's database, which forgets at a crash whatever it has not synced.

use std::sync::Arc;

use fhs_consensus::{
    Block, ChainState, Commit, Committed, ExecutionResult, FinalityProof, Hash, Height,
    SafetyRecord, SystemTransaction, encode,
};

/// Blocks in one answer to a range request, unless the first proof lies further on.
const RANGE_BLOCKS: usize = 16;

/// Commits are written without a sync. A crash can lose this many.
pub(crate) const UNSYNCED_COMMITS: usize = 3;

/// One committed height.
#[derive(Clone)]
pub(crate) struct Entry {
    /// Missing at genesis, and where a snapshot stands in for it.
    block: Option<Arc<Block>>,
    pub(crate) state: ChainState,
    pub(crate) result: ExecutionResult,
    /// Kept for the last block of each commit.
    proof: Option<Arc<FinalityProof>>,
    pub(crate) committed_us: u64,
}

#[derive(Clone)]
pub(crate) struct Database {
    /// Consecutive heights, from genesis or a snapshot.
    chain: Vec<Entry>,
    pub(crate) safety: SafetyRecord,
    pub(crate) tree: Vec<Arc<Block>>,
    pub(crate) pending: Vec<SystemTransaction>,
    synced_chain: usize,
    synced_tree: usize,
    synced_pending: Vec<SystemTransaction>,
}

/// The simulated application, whose state is the last block's hash.
fn execute(state: &ChainState) -> ExecutionResult {
    let root = state.summary().block;
    ExecutionResult { height: state.height(), state_root: root, receipts_root: root }
}

impl Database {
    pub(crate) fn new(state: ChainState) -> Self {
        let result = execute(&state);
        Self {
            chain: vec![Entry { block: None, state, result, proof: None, committed_us: 0 }],
            safety: SafetyRecord::default(),
            tree: Vec::new(),
            pending: Vec::new(),
            synced_chain: 1,
            synced_tree: 0,
            synced_pending: Vec::new(),
        }
    }

    /// What a node has after a snapshot sync from this one: the last state and its proof.
    pub(crate) fn snapshot(&self) -> Self {
        let Entry { state, proof, .. } = self.last();
        let summary = borsh::from_slice(&encode(state.summary())).expect("a summary decodes");
        let state =
            ChainState::restore(summary, state.epoch().clone(), state.previous_epoch().cloned());
        let mut database = Self::new(state.expect("a committed state can be restored"));
        database.chain[0].proof.clone_from(proof);
        database
    }

    pub(crate) fn last(&self) -> &Entry {
        &self.chain[self.chain.len() - 1]
    }

    pub(crate) fn height(&self) -> Height {
        self.last().state.height()
    }

    pub(crate) fn proof(&self) -> Option<FinalityProof> {
        self.last().proof.as_deref().cloned()
    }

    /// The entries from `height` on, or from the oldest that we hold if that is later.
    pub(crate) fn since(&self, height: Height) -> &[Entry] {
        let skipped = height.since(self.chain[0].state.height()) as usize;
        self.chain.get(skipped..).unwrap_or_default()
    }

    pub(crate) fn commit(&mut self, Commit { blocks, proof }: Commit, committed_us: u64) {
        let epoch = self.last().state.epoch().number();
        for Committed { block, state } in blocks {
            let result = execute(&state);
            self.chain.push(Entry { block: Some(block), state, result, proof: None, committed_us });
        }
        let last = self.chain.len() - 1;
        self.chain[last].proof = Some(Arc::new(proof));
        if self.last().state.epoch().number() != epoch {
            self.synced_chain = self.chain.len();
        }
    }

    pub(crate) fn persist(&mut self, safety: SafetyRecord) {
        self.safety = safety;
        self.synced_tree = self.tree.len();
        self.synced_pending.clone_from(&self.pending);
    }

    /// Loses the unsynced saves, and up to `commits` of the last commits.
    pub(crate) fn lose_power(&mut self, commits: usize) {
        for _ in 0..commits {
            let before = &self.chain[..self.chain.len() - 1];
            let kept = before.iter().rposition(|entry| entry.proof.is_some()).unwrap_or(0) + 1;
            self.chain.truncate(kept.max(self.synced_chain));
        }
        self.synced_chain = self.chain.len();
        self.tree.truncate(self.synced_tree);
        self.pending.clone_from(&self.synced_pending);
        let height = self.height();
        self.tree.retain(|block| block.height() > height);
        self.synced_tree = self.tree.len();
    }

    pub(crate) fn find(&self, hash: Hash) -> Option<Arc<Block>> {
        let height = self.height();
        let uncommitted = self.tree.iter().rev().filter(|block| block.height() > height);
        let committed = self.chain.iter().rev().filter_map(|entry| entry.block.as_ref());
        uncommitted.chain(committed).find(|block| block.hash() == hash).cloned()
    }

    /// The next blocks of one epoch above `height`, with proof of the last.
    pub(crate) fn range(&self, height: Height) -> Option<(Vec<Arc<Block>>, FinalityProof)> {
        let mut blocks = Vec::new();
        for entry in self.since(height + 1) {
            let block = entry.block.clone()?;
            let ends_epoch = entry.state.epoch().number() != block.header().epoch;
            let is_enough = blocks.len() >= RANGE_BLOCKS || block.height() == self.height();
            blocks.push(block);
            if let Some(proof) = entry.proof.as_deref().filter(|_| ends_epoch || is_enough) {
                return Some((blocks, proof.clone()));
            }
        }
        None
    }
}
