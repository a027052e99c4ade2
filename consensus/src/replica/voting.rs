//! Casting votes (rule 3), and collecting them into QCs (rule 8).

use super::tree::Node;
use super::{Replica, WINDOW_VIEWS};
use crate::sabotage::Rule;
use crate::{
    Ballot, Evidence, Header, Message, Notice, Phase, Qc, Recipient, ValidatorIndex, Vote,
};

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
        let Some(seat) = self.term.seat.clone() else { return };
        let (view, high) = (self.view(), self.term.high_qc.ballot);
        // Only in the basic variant can the current view have a QC.
        let phase = if high.view < view { Phase::Prepare } else { Phase::Precommit };
        let is_open = self.is_above_high_qc(view, phase)
            && self.safety.may_vote(&self.term.epoch, view, phase, &self.term.high_qc);
        if !is_open {
            return;
        }
        // A block in the tree has passed rule 2, and its QC has raised our highQC.
        let is_candidate =
            |node: &&Node| phase == Phase::Prepare || node.block.hash() == high.block;
        let Some(node) = self.tree.in_view(view).find(is_candidate) else { return };
        let (block, state) = (node.block.clone(), node.state.clone());
        if !self.agrees_with(block.header()) {
            return;
        }

        let ballot = Ballot { epoch: high.epoch, view, phase, block: block.hash() };
        let vote = Vote::sign(&self.term.epoch, ballot, seat.index, &*seat.keys);
        self.safety.voted = Some((self.round(), phase));
        self.reserve_next_view(&state);
        self.persist();
        let (author, next_primary) = (block.header().author, state.primary(view + 1));
        let next_primary = Some(next_primary).filter(|&next| self.is_pipelined() && next != author);
        let collectors: Vec<_> = next_primary.into_iter().chain([author]).collect();
        self.term.current.vote = Some((vote.clone(), collectors.clone()));
        for collector in collectors {
            if collector == seat.index {
                self.on_vote(vote.clone());
            } else {
                self.send(Recipient::Peer(self.peer(collector)), Message::Vote(vote.clone()));
            }
        }
    }

    /// Whether our clock (rule 10) and our execution (rule 3) let us vote for `header` yet.
    fn agrees_with(&mut self, header: &Header) -> bool {
        let drift_us = self.term.epoch.params().max_clock_drift_ms * 1000;
        let ahead_us = header.time_us.saturating_sub(self.now.wall_us);
        let ours = self.results.at(header.executed.height);
        let objection = if ahead_us > drift_us {
            self.is_due(self.now.steady_us.saturating_add(ahead_us - drift_us));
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
        let (ballot, epoch) = (vote.ballot, self.term.epoch.clone());
        let is_usable = self.view().0.abs_diff(ballot.view.0) <= WINDOW_VIEWS
            && ballot.check(&epoch).is_ok()
            && (!self.term.distrusted.contains(&vote.signer) || vote.verify(&epoch).is_ok());
        if !is_usable {
            return;
        }
        let votes = self.term.votes.entry((ballot.view, ballot.phase)).or_default();
        let first = votes.entry(vote.signer).or_insert_with(|| vote.clone());
        if first.ballot != ballot {
            let evidence = Evidence::double_vote(first.clone(), vote);
            return self.accuse(evidence);
        }
        let is_backup = self.term.backup.as_ref().is_some_and(|backup| {
            backup.ballot == ballot && Some(backup.next_primary) != self.seat()
        });
        if !is_backup && self.certify(ballot) {
            self.term.owes_qc = true;
        }
    }

    fn votes_for(&self, ballot: Ballot) -> impl Iterator<Item = &Vote> {
        let votes = self.term.votes.get(&(ballot.view, ballot.phase));
        votes.into_iter().flat_map(|votes| votes.values()).filter(move |vote| vote.ballot == ballot)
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
            if let Some(qc) = qc.filter(|qc| qc.verify(&epoch).is_ok()) {
                self.adopt_qc(&qc);
                return true;
            }
            let culprits = votes.iter().filter(|vote| vote.verify(&epoch).is_err());
            let culprits: Vec<_> = culprits.map(|vote| vote.signer).collect();
            if culprits.is_empty() {
                break;
            }
            let votes = self.term.votes.entry((ballot.view, ballot.phase)).or_default();
            votes.retain(|signer, _| !culprits.contains(signer));
            self.term.distrusted.extend(culprits);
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
        if is_ready && self.term.epoch.spec().enforces(Rule::BackupQc) {
            let is_absent = self.unreachable.contains(&self.peer(backup.next_primary));
            let wait_us = if is_absent { 0 } else { self.base_timeout_us() / 20 };
            let due_us = *backup.due_us.get_or_insert(self.now.steady_us + wait_us);
            if self.is_due(due_us) && (high == backup.ballot || self.certify(backup.ballot)) {
                self.term.owes_qc = true;
                return;
            }
        }
        self.term.backup = Some(backup);
    }
}
