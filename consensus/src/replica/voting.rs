//! Casting votes (rule 3), and collecting them into QCs (rule 8).

use super::credit::{Share, culprits};
use super::signing::Slot;
use super::tree::Node;
use super::{Replica, WINDOW_VIEWS};
use crate::sabotage::Rule;
use crate::{
    Ballot, Evidence, Header, Height, Invalid, Message, Notice, Phase, Qc, Recipient, Subject,
    ValidatorIndex, Vote, VoteSignature,
};

const FALSE_VOTE: Invalid = Invalid::Signature { what: "vote" };

/// Rule 8: our own latest block, whose QC we broadcast unless the chain moves on without it.
///
/// Building that QC at once would cost every healthy view one more pairing, so we wait a moment.
pub(super) struct Backup {
    pub(super) ballot: Ballot,
    pub(super) next_primary: ValidatorIndex,
    /// Set once the block has its quorum.
    pub(super) due_us: Option<u64>,
}

impl Replica {
    pub(super) fn vote(&mut self) {
        let (view, high) = (self.view(), self.term.high_qc.ballot);
        // Only in the basic variant can the current view have a QC.
        let phase = if high.view < view { Phase::Prepare } else { Phase::Precommit };
        if !self.is_above_high_qc(view, phase) || !self.may_sign(Slot::Vote(phase)) {
            return;
        }
        let is_candidate =
            |node: &&Node| phase == Phase::Prepare || node.block.hash() == high.block;
        let Some(node) = self.tree.in_view(view).find(is_candidate) else { return };
        let (block, state) = (node.block.clone(), node.state.clone());
        if !self.agrees_with(block.header()) {
            return;
        }

        let (author, next_primary) = (block.header().author, state.primary(view + 1));
        let reserves_next_view = self.reserves_next_view(&state, next_primary);
        let next_primary = Some(next_primary).filter(|&next| self.is_pipelined() && next != author);
        self.term.current.collectors = next_primary.into_iter().chain([author]).collect();
        let header = Box::new(block.header().clone());
        self.ask_to_sign(Subject::Vote { header, phase, reserves_next_view });
    }

    /// Sends our vote to its collectors, now that it is signed.
    pub(super) fn cast(&mut self, ballot: Ballot, signature: VoteSignature) {
        let Some(signer) = self.seat().filter(|_| ballot.round() == self.round()) else { return };
        let vote = Vote { ballot, signer, signature };
        self.term.current.vote = Some(vote.clone());
        for collector in self.term.current.collectors.clone() {
            if collector == signer {
                self.on_vote(vote.clone());
            } else {
                self.send(Recipient::Peer(self.peer(collector)), Message::Vote(vote.clone()));
            }
        }
    }

    /// Rule 10: whether `header` has the earliest time that its parent allows. A quorum has
    /// accepted the parent's time, so the author is not to blame if that is ahead of our clock.
    fn inherits_time(&self, header: &Header) -> bool {
        let parent = self.tree.state(header.parent.block()).map(|state| state.summary());
        parent.filter(|_| self.enforces(Rule::InheritedTime)).is_some_and(|parent| {
            parent.height > Height(0) && header.time_us.saturating_sub(parent.time_us) == 1
        })
    }

    /// Whether our clock (rule 10) and our execution (rule 3) let us vote for `header` yet.
    fn agrees_with(&mut self, header: &Header) -> bool {
        let drift_us = self.term.epoch.params().max_clock_drift_ms * 1000;
        let ahead_us = header.time_us.saturating_sub(self.now.wall_us);
        let ours = self.results.at(header.executed.height);
        let objection = if ahead_us > drift_us && !self.inherits_time(header) {
            self.wake_at(self.now.steady_us.saturating_add(ahead_us - drift_us));
            Notice::AheadOfClock { view: header.view, ahead_us }
        } else if ours.is_some_and(|ours| ours != header.executed) {
            Notice::ResultDiffers { view: header.view }
        } else {
            return ours.is_some();
        };
        if !std::mem::replace(&mut self.term.current.has_objected, true) {
            self.notice(objection);
        }
        false
    }

    /// Takes in a vote that came from its signer. Its signature is checked as part of the sum.
    pub(super) fn on_vote(&mut self, vote: Vote) {
        let ballot = vote.ballot;
        let is_near = self.view().0.abs_diff(ballot.view.0) <= WINDOW_VIEWS;
        if !is_near || ballot.check(&self.term.epoch).is_err() {
            return;
        }
        let votes = self.term.votes.entry((ballot.view, ballot.phase)).or_default();
        let first = votes.entry(vote.signer).or_insert_with(|| vote.clone());
        if *first != vote {
            let first = first.clone();
            return self.on_second_vote(first, vote);
        }
        self.fetch_voted(&vote);
        let is_backup = self.term.backup.as_ref().is_some_and(|backup| {
            backup.ballot == ballot && Some(backup.next_primary) != self.seat()
        });
        if !is_backup && self.certify(ballot) {
            self.term.owes_qc = true;
        }
    }

    /// A ballot has only one true signature by each key. So of two different votes, either one is
    /// false or together they are proof. A false one must not keep the place that proof needs.
    fn on_second_vote(&mut self, first: Vote, second: Vote) {
        let (signer, ballot) = (first.signer, first.ballot);
        let is_worth_checking = self.could_convict(signer, ballot.round())
            && (self.trusts(signer) || self.spend_allowance(signer, 2));
        if !is_worth_checking {
            return;
        }
        if first.verify(&self.term.epoch).is_err() {
            self.term.votes.entry((ballot.view, ballot.phase)).or_default().insert(signer, second);
        } else if second.verify(&self.term.epoch).is_ok() {
            return self.accuse(Evidence::double_vote(first, second));
        }
        self.discredit(self.peer(signer), FALSE_VOTE);
    }

    /// The votes that count. Those of a discredited validator are kept only to catch it voting twice.
    pub(super) fn votes_for(&self, ballot: Ballot) -> impl Iterator<Item = &Vote> {
        let votes = self.term.votes.get(&(ballot.view, ballot.phase));
        let votes = votes.into_iter().flat_map(|votes| votes.values());
        votes.filter(move |vote| vote.ballot == ballot && self.trusts(vote.signer))
    }

    fn has_quorum(&self, ballot: Ballot) -> bool {
        let epoch = &self.term.epoch;
        epoch.weight_of(self.votes_for(ballot).map(|vote| vote.signer)) >= epoch.quorum()
    }

    /// Builds the QC for `ballot` if it would be our highest and there are votes enough.
    fn certify(&mut self, ballot: Ballot) -> bool {
        let epoch = self.term.epoch.clone();
        while self.is_above_high_qc(ballot.view, ballot.phase) && self.has_quorum(ballot) {
            let votes: Vec<_> = self.votes_for(ballot).collect();
            let qc = Qc::aggregate(&epoch, ballot, &votes);
            let message = ballot.signed_bytes(epoch.spec());
            let share = |&&Vote { signer, signature, .. }| Share { signer, message, signature };
            let shares: Vec<_> = votes.iter().map(share).collect();
            if let Some(qc) = qc.and_then(|qc| self.term.verifier.qc(&qc).ok()) {
                self.adopt_qc(&qc);
                return true;
            }
            let culprits = culprits(&epoch, &shares);
            if culprits.is_empty() {
                break;
            }
            for culprit in culprits {
                self.term.votes.entry((ballot.view, ballot.phase)).or_default().remove(&culprit);
                self.discredit(self.peer(culprit), FALSE_VOTE);
            }
        }
        false
    }

    pub(super) fn back_up_qc(&mut self) {
        let Some(mut backup) = self.term.backup.take() else { return };
        let high = self.term.high_qc.ballot;
        if high.view > backup.ballot.view {
            return;
        }
        let is_ready = high == backup.ballot || self.has_quorum(backup.ballot);
        if is_ready && self.enforces(Rule::BackupQc) {
            let is_absent = self.unreachable.contains(&self.peer(backup.next_primary));
            let wait_us = if is_absent { 0 } else { self.base_timeout_us() / 20 };
            let due_us = *backup.due_us.get_or_insert(self.now.steady_us + wait_us);
            self.wake_at(due_us);
            if self.is_due(due_us) && (high == backup.ballot || self.certify(backup.ballot)) {
                self.term.owes_qc = true;
                return;
            }
        }
        self.term.backup = Some(backup);
    }
}
