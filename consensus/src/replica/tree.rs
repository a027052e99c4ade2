//! The uncommitted blocks: those that descend from the last commit, and orphans that may.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::verified::Verified;
use crate::{Block, ChainState, Hash, Qc, View};

/// Further behind than this many blocks, ranges are quicker than fetching by hash.
const FETCH_DEPTH: u64 = 16;

/// A checked block whose ancestors are all in hand.
pub(super) struct Node {
    pub(super) block: Arc<Block>,
    pub(super) state: ChainState,
}

/// A signed and justified block that is waiting for its parent.
pub(super) struct Orphan {
    pub(super) block: Arc<Block>,
    pub(super) parent: Verified<Qc>,
}

/// What stands between a QC and the tree.
pub(super) struct Gap<'a> {
    /// Certifies the newest block that we lack.
    pub(super) qc: &'a Verified<Qc>,
    /// Whether so much more is committed below it that it takes a range sync.
    pub(super) is_deep: bool,
}

pub(super) struct Tree {
    root: ChainState,
    nodes: BTreeMap<Hash, Node>,
    orphans: BTreeMap<Hash, Orphan>,
}

impl Tree {
    pub(super) fn new(root: ChainState) -> Self {
        Self { root, nodes: BTreeMap::new(), orphans: BTreeMap::new() }
    }

    pub(super) fn root(&self) -> &ChainState {
        &self.root
    }

    pub(super) fn get(&self, hash: Hash) -> Option<&Node> {
        self.nodes.get(&hash)
    }

    /// The state after a block of the tree, or after its root.
    pub(super) fn state(&self, hash: Hash) -> Option<&ChainState> {
        let root = (hash == self.root.summary().block).then_some(&self.root);
        root.or_else(|| self.get(hash).map(|node| &node.state))
    }

    pub(super) fn holds(&self, hash: Hash) -> bool {
        self.state(hash).is_some() || self.orphans.contains_key(&hash)
    }

    pub(super) fn nodes(&self) -> impl Iterator<Item = &Node> {
        self.nodes.values()
    }

    pub(super) fn in_view(&self, view: View) -> impl Iterator<Item = &Node> {
        self.nodes().filter(move |node| node.block.view() == view)
    }

    /// The uncommitted blocks up to and including `tip`, oldest first.
    pub(super) fn chain(&self, tip: Hash) -> Vec<&Node> {
        let ancestors = std::iter::successors(self.get(tip), |node| self.get(node.block.parent()));
        let mut chain: Vec<_> = ancestors.collect();
        chain.reverse();
        chain
    }

    pub(super) fn insert(&mut self, node: Node) {
        self.nodes.insert(node.block.hash(), node);
    }

    pub(super) fn insert_orphan(&mut self, block: Arc<Block>, parent: Verified<Qc>) {
        self.orphans.insert(block.hash(), Orphan { block, parent });
    }

    pub(super) fn has_orphan_in(&self, view: View) -> bool {
        self.orphans.values().any(|orphan| orphan.block.view() == view)
    }

    /// Takes out an orphan whose parent is now in hand, with that parent's state.
    pub(super) fn take_adoptable(&mut self) -> Option<(Orphan, ChainState)> {
        let (hash, parent) = self
            .orphans
            .iter()
            .find_map(|(&hash, orphan)| Some((hash, self.state(orphan.parent.block())?.clone())))?;
        Some((self.orphans.remove(&hash)?, parent))
    }

    /// The orphans that `qc` certifies, directly or through their children, newest first.
    fn certified_orphans(&self, qc: &Qc) -> impl Iterator<Item = &Orphan> {
        std::iter::successors(self.orphans.get(&qc.block()), |orphan| {
            self.orphans.get(&orphan.parent.block())
        })
    }

    /// The height through which the chain certified by `qc` is better fetched in ranges. A header
    /// names an executed height only once it is committed, so peers can serve that much.
    fn deep_through(&self, qc: &Qc) -> Option<crate::Height> {
        let committed = self.orphans.get(&qc.block())?.block.header().executed.height;
        (committed.since(self.root.height()) > FETCH_DEPTH).then_some(committed)
    }

    /// What we lack of the highQC's chain, and of the chains under this view's proposals.
    pub(super) fn gaps<'a>(&'a self, high_qc: &'a Verified<Qc>, view: View) -> Vec<Gap<'a>> {
        let proposals = self.orphans.values().filter(|orphan| orphan.block.view() == view);
        let heads = [high_qc].into_iter().chain(proposals.map(|orphan| &orphan.parent));
        let mut gaps: Vec<Gap> = Vec::new();
        for head in heads {
            let qc = self.certified_orphans(head).last().map_or(head, |orphan| &orphan.parent);
            let is_open = qc.view() > self.root.summary().view && !self.holds(qc.block());
            if is_open && gaps.iter().all(|gap| gap.qc.block() != qc.block()) {
                gaps.push(Gap { qc, is_deep: self.deep_through(head).is_some() });
            }
        }
        gaps
    }

    /// Bounds the orphans: each author's newest, and the certified chains under those of this view
    /// and under the highQC.
    pub(super) fn prune_orphans(&mut self, high_qc: &Qc, view: View) {
        let root = self.root.summary();
        self.orphans.retain(|_, orphan| {
            let header = orphan.block.header();
            header.epoch == root.epoch.number && header.parent.view() > root.view
        });
        let mut newest = BTreeMap::new();
        for Orphan { block, .. } in self.orphans.values() {
            let known = newest.entry(block.header().author).or_insert(block);
            if block.view() > known.view() {
                *known = block;
            }
        }
        let mut kept: BTreeSet<_> = newest.values().map(|block| block.hash()).collect();
        let proposals = newest.values().filter(|block| block.view() == view);
        for head in proposals.map(|block| &block.header().parent).chain([high_qc]) {
            let floor = self.deep_through(head);
            let chain = self.certified_orphans(head).map(|orphan| &orphan.block);
            let chain = chain.take_while(|block| Some(block.height()) > floor);
            kept.extend(chain.map(|block| block.hash()));
        }
        self.orphans.retain(|hash, _| kept.contains(hash));
    }

    /// Forgets blocks below `view` that lead neither to the highQC nor to a later block. If one
    /// turns out to be certified, it is fetched again.
    pub(super) fn prune_abandoned(&mut self, high_qc: &Qc, view: View) {
        let recent = self.nodes().filter(|node| node.block.view() >= view);
        let mut kept = BTreeSet::new();
        for tip in recent.map(|node| node.block.hash()).chain([high_qc.block()]) {
            let mut next = self.get(tip);
            while let Some(node) = next.filter(|node| kept.insert(node.block.hash())) {
                next = self.get(node.block.parent());
            }
        }
        self.nodes.retain(|hash, _| kept.contains(hash));
    }

    /// Moves the root up to `root`, keeping only its descendants within its epoch.
    pub(super) fn advance(&mut self, root: ChainState) {
        self.root = root;
        let mut nodes: Vec<_> = std::mem::take(&mut self.nodes).into_values().collect();
        nodes.sort_by_key(|node| node.block.height());
        for node in nodes {
            let in_epoch = node.block.header().epoch == self.root.epoch().number();
            if in_epoch && self.state(node.block.parent()).is_some() {
                self.insert(node);
            }
        }
    }
}
