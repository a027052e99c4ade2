//! Getting the certified blocks that the tree lacks.

use std::collections::BTreeSet;

use super::Replica;
use crate::{Action, Block, Hash, NetworkKey, Qc, ValidatorIndex, View, Vote};

/// Our attempts so far.
#[derive(Default)]
pub(super) struct Fetching {
    wanted: Vec<Hash>,
    /// When we last asked, or else found the blocks missing.
    since_us: u64,
    due_us: u64,
    attempts: usize,
    /// Whether the last missing block came by a fetch, so that its parent is not on its way either.
    pub(super) is_walking: bool,
    /// The authors whose last block we had to fetch. Their next is not waited for, nor asked of them.
    pub(super) withholders: BTreeSet<ValidatorIndex>,
    /// The last view whose block we asked for on the strength of its votes.
    voted_view: View,
}

/// Validators who have shown that they hold the block which this view builds on, in that order.
/// Up to half of a QC's signers may be faulty, so these are asked first.
#[derive(Default)]
pub(super) struct Holders {
    known: Vec<ValidatorIndex>,
    asked: usize,
}

impl Replica {
    pub(super) fn note_holder(&mut self, validator: ValidatorIndex) {
        let is_of_use = self.term.seat != Some(validator) && self.withholder() != Some(validator);
        let known = &mut self.term.current.holders.known;
        if is_of_use && !known.contains(&validator) {
            known.push(validator);
        }
    }

    /// Called before a block that we asked for is taken in.
    pub(super) fn note_fetched(&mut self, block: &Block) {
        if block.hash() == self.term.high_qc.block() && !self.tree.holds(block.hash()) {
            self.term.fetching.withholders.insert(block.header().author);
        }
    }

    /// Asks a voter for a withholder's block, once an honest validator has voted for it. Its QC may
    /// need our vote, and would otherwise wait for as long as the withholder likes.
    pub(super) fn fetch_voted(&mut self, Vote { ballot, signer, .. }: &Vote) {
        let (view, block, fetching) = (ballot.view, ballot.block, &self.term.fetching);
        if fetching.withholders.is_empty() || view < self.view() || view <= fetching.voted_view {
            return;
        }
        let (epoch, author) = (&self.term.epoch, self.tip().primary(view));
        let weight = epoch.weight_of(self.votes_for(*ballot).map(|vote| vote.signer));
        let is_withheld = fetching.withholders.contains(&author) && !self.tree.holds(block);
        if is_withheld && *signer != author && 3 * weight > epoch.total_weight() {
            self.term.fetching.voted_view = view;
            self.actions.push(Action::Fetch { block, from: self.peer(*signer) });
        }
    }

    /// The likely author of the highQC's block, if we lack that block and lacked its last too.
    fn withholder(&self) -> Option<ValidatorIndex> {
        let (qc, withholders) = (&self.term.high_qc, &self.term.fetching.withholders);
        let is_missing = !withholders.is_empty() && !self.tree.holds(qc.block());
        is_missing.then(|| self.tip().primary(qc.view())).filter(|a| withholders.contains(a))
    }

    pub(super) fn fetch_missing(&mut self) {
        let (timeout_us, now_us) = (self.base_timeout_us(), self.now.steady_us);
        let gaps = self.tree.gaps(&self.term.high_qc, self.view());
        let gaps: Vec<_> = gaps.into_iter().map(|gap| (gap.qc.clone(), gap.is_deep)).collect();
        // A QC can overtake its block, so give that a moment to arrive.
        let grace_us = if self.withholder().is_some() { 0 } else { timeout_us / 10 };
        let fetching = &mut self.term.fetching;
        let wanted: Vec<_> = gaps.iter().map(|(qc, _)| qc.block()).collect();
        let is_old =
            gaps.iter().any(|(qc, is_deep)| *is_deep || fetching.wanted.contains(&qc.block()));
        if std::mem::take(&mut fetching.is_walking) {
            fetching.due_us = now_us;
        } else if !is_old {
            (fetching.since_us, fetching.due_us) = (now_us, now_us + grace_us);
        }
        fetching.wanted = wanted;
        if gaps.is_empty() {
            return;
        }
        if self.is_due(self.fetch_due_us()) {
            let holders = self.take_holders();
            for (qc, is_deep) in gaps {
                let block = qc.block();
                if is_deep {
                    self.actions.push(Action::Sync(self.next_voter(&qc)));
                } else if holders.is_empty() {
                    self.actions.push(Action::Fetch { block, from: self.next_voter(&qc) });
                } else {
                    self.actions.extend(holders.iter().map(|&from| Action::Fetch { block, from }));
                }
            }
            let fetching = &mut self.term.fetching;
            fetching.attempts += 1;
            (fetching.since_us, fetching.due_us) = (now_us, now_us + timeout_us / 4);
        }
        self.wake_at(self.fetch_due_us());
    }

    /// Whether our proposal or our vote waits for nothing but the missing block.
    fn is_holding_up_view(&self) -> bool {
        self.term.current.is_prompted || self.tree.has_orphan_in(self.view())
    }

    fn fetch_due_us(&self) -> u64 {
        let (holders, fetching) = (&self.term.current.holders, &self.term.fetching);
        if holders.asked < holders.known.len() && self.is_holding_up_view() {
            return fetching.due_us.min(fetching.since_us + self.base_timeout_us() / 10);
        }
        fetching.due_us
    }

    /// The next holder to ask. If the view waits, twice as many as the last time, so that faulty
    /// ones who only claim to hold the block cannot use the view up.
    fn take_holders(&mut self) -> Vec<NetworkKey> {
        let holders = &self.term.current.holders;
        let count = if self.is_holding_up_view() { holders.asked + 1 } else { 1 };
        let next = holders.known.iter().skip(holders.asked).take(count);
        let next: Vec<_> = next.map(|&holder| self.peer(holder)).collect();
        self.term.current.holders.asked += next.len();
        next
    }

    /// One of the QC's signers, a different one at each attempt.
    fn next_voter(&self, qc: &Qc) -> NetworkKey {
        let validators = self.term.epoch.validators();
        let withholder = self.withholder();
        let voters = qc.signers.iter().filter(|&index| Some(index) != withholder);
        let voters = voters.filter_map(|index| validators.get(usize::from(index)));
        let mut voters: Vec<_> = voters.map(|voter| voter.network_key).collect();
        voters.retain(|peer| *peer != self.identity);
        if voters.iter().any(|peer| !self.unreachable.contains(peer)) {
            voters.retain(|peer| !self.unreachable.contains(peer));
        }
        let turn = self.term.fetching.attempts.checked_rem(voters.len());
        let last_resort = withholder.map_or(self.identity, |index| self.peer(index));
        turn.map_or(last_resort, |turn| voters[turn])
    }
}
