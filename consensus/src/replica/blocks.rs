//! Taking in blocks: checking proposals (rule 2), and fetching what is missing.

use std::sync::Arc;

use super::tree::Node;
use super::{Replica, WINDOW_VIEWS};
use crate::{Action, Block, Evidence, Hash, Header, Invalid, SignedHeader};

const MAX_EARLY_PROPOSALS: usize = 4;

/// Our attempts to get the blocks that the tree lacks.
#[derive(Default)]
pub(super) struct Fetching {
    wanted: Vec<Hash>,
    due_us: u64,
    attempts: usize,
    /// Whether the last missing block came by a fetch, so that its parent is not on its way either.
    is_walking: bool,
}

impl Replica {
    pub(super) fn on_proposal(&mut self, block: Arc<Block>) {
        if block.header().epoch == self.term.epoch.number() + 1 {
            let early = &mut self.term.early;
            early.push_front(block);
            early.truncate(MAX_EARLY_PROPOSALS);
            return;
        }
        let hash = block.hash();
        if self.take_block(block) {
            self.actions.push(Action::Relay(hash));
        }
    }

    pub(super) fn on_fetched(&mut self, block: Arc<Block>) {
        self.term.fetching.is_walking = self.take_block(block);
    }

    /// Adds a block to the tree or the orphans, and says whether it was new and good.
    fn take_block(&mut self, block: Arc<Block>) -> bool {
        let hash = block.hash();
        if self.tree.holds(hash) || block.header().epoch != self.term.epoch.number() {
            return false;
        }
        // A quorum has vouched for a certified block, however old it is, and even if its author
        // showed us another first.
        let gaps = self.tree.gaps(&self.term.high_qc, self.view());
        let is_certified = gaps.iter().any(|gap| gap.qc.block() == hash);
        let signed = block.signed_header();
        let is_good = self.witness(signed)
            || is_certified && signed.verify_signature(&self.term.epoch).is_ok();
        if is_good {
            self.tree.insert_orphan(block);
            self.adopt_orphans(true);
        }
        is_good && self.tree.holds(hash)
    }

    /// Judges a header by itself, learns from its certificates and builds proof of any offence.
    /// Says whether it is recent, signed, justified and its author's first in its view.
    pub(super) fn witness(&mut self, signed: &SignedHeader) -> bool {
        let header = &signed.header;
        let slot = (header.view, header.author);
        let first = self.term.headers.get(&slot);
        if first == Some(signed) {
            return true;
        }
        if self.view().since(header.view) > WINDOW_VIEWS {
            return false;
        }
        if let Err(reason) = signed.verify_signature(&self.term.epoch) {
            self.refuse(header.view, reason);
            return false;
        }
        if let Some(first) = first.filter(|first| first.header != *header) {
            self.accuse(Evidence::equivocation(first.clone(), signed.clone()));
            return false;
        }
        if let Err(reason) = self.verify_justification(header) {
            self.refuse(header.view, reason);
            self.accuse(Evidence::UnjustifiedProposal(Box::new(signed.clone())));
            return false;
        }
        self.term.headers.insert(slot, signed.clone());
        self.adopt_justification(header);
        true
    }

    /// [`Header::verify_justification`], sparing the certificates that we have checked before.
    fn verify_justification(&mut self, header: &Header) -> Result<(), Invalid> {
        header.check_justifying_views(&self.term.epoch)?;
        self.verify_qc(&header.parent)?;
        match &header.agg_qc {
            Some(agg_qc) if header.agg_qc != self.term.current.entry => {
                agg_qc.verify(&self.term.epoch)
            }
            _ => Ok(()),
        }
    }

    fn adopt_justification(&mut self, header: &Header) {
        self.adopt_qc(&header.parent);
        if let Some(agg_qc) = &header.agg_qc {
            self.adopt_agg_qc(agg_qc);
        }
    }

    /// Checks and connects each orphan whose parent is in hand.
    pub(super) fn adopt_orphans(&mut self, store: bool) {
        while let Some((block, parent)) = self.tree.take_adoptable() {
            match parent.check_child(&block).and_then(|()| parent.extend(&block)) {
                Ok(state) => {
                    self.adopt_justification(block.header());
                    self.term.committing.push(block.header().parent.clone());
                    if store {
                        self.actions.push(Action::Store(block.clone()));
                    }
                    self.tree.insert(Node { block, state });
                }
                Err(reason) => self.refuse(block.view(), reason),
            }
        }
        self.tree.prune_orphans(&self.term.high_qc, self.term.current.view);
    }

    pub(super) fn restore_blocks(&mut self, blocks: Vec<Arc<Block>>) {
        for block in blocks {
            if block.header().epoch == self.term.epoch.number() {
                self.tree.insert_orphan(block);
            }
        }
        self.adopt_orphans(false);
    }

    pub(super) fn fetch_missing(&mut self) {
        let timeout_us = self.base_timeout_us();
        let gaps = self.tree.gaps(&self.term.high_qc, self.view());
        let gaps: Vec<_> = gaps.into_iter().map(|gap| (gap.qc.clone(), gap.is_deep)).collect();
        let fetching = &mut self.term.fetching;
        let wanted: Vec<_> = gaps.iter().map(|(qc, _)| qc.block()).collect();
        let is_old =
            gaps.iter().any(|(qc, is_deep)| *is_deep || fetching.wanted.contains(&qc.block()));
        if std::mem::take(&mut fetching.is_walking) {
            fetching.due_us = self.now.steady_us;
        } else if !is_old {
            // A QC can overtake its block, so give that a moment to arrive.
            fetching.due_us = self.now.steady_us + timeout_us / 10;
        }
        fetching.wanted = wanted;
        let due_us = fetching.due_us;
        if gaps.is_empty() || !self.is_due(due_us) {
            return;
        }
        for (qc, is_deep) in gaps {
            let voters = qc.signers.iter().map(|index| self.peer(index));
            let mut voters: Vec<_> = voters.filter(|peer| *peer != self.identity).collect();
            if voters.iter().any(|peer| !self.unreachable.contains(peer)) {
                voters.retain(|peer| !self.unreachable.contains(peer));
            }
            let turn = self.term.fetching.attempts.checked_rem(voters.len());
            let from = turn.map_or(self.identity, |turn| voters[turn]);
            self.actions.push(match is_deep {
                true => Action::Sync(from),
                false => Action::Fetch { block: qc.block(), from },
            });
        }
        self.term.fetching.attempts += 1;
        self.term.fetching.due_us = self.now.steady_us + timeout_us / 4;
        self.is_due(self.term.fetching.due_us);
    }
}
