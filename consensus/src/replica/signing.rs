//! Asking the guard for a signature, and acting on its answer.
//!
//! A request stands for a timeout before it is made again, and an answer names what it signs. So
//! nothing here depends on the answer coming at once, or at all.

use super::Replica;
use crate::{
    Action, Notice, Phase, Signed, SigningRefusal, SigningRequest, Subject, Unsynced, View,
};

/// What a validator signs at most once in a view.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Slot {
    Proposal,
    Vote(Phase),
    NewView,
}

impl Replica {
    /// Whether we have a seat, are not waiting for this signature, and would get it.
    pub(super) fn may_sign(&self, slot: Slot) -> bool {
        let (round, high_qc, record) = (self.round(), &self.term.high_qc, self.guard.record());
        let spec = self.term.epoch.spec();
        let verdict = match slot {
            Slot::Proposal => self.guard.check_proposal(round, high_qc),
            Slot::Vote(phase) => record.check_vote(spec, round, phase, high_qc),
            Slot::NewView => record.check_giving_up(spec, round, high_qc),
        };
        let is_awaited = self.term.current.asked.get(&slot).is_some_and(|&us| !self.is_due(us));
        verdict.is_ok() && self.term.seat.is_some() && !is_awaited
    }

    pub(super) fn ask_to_sign(&mut self, subject: Subject) {
        let Some(seat) = self.term.seat else { return };
        let slot = match subject {
            Subject::Proposal(_) => Slot::Proposal,
            Subject::Vote { phase, .. } => Slot::Vote(phase),
            Subject::NewView { .. } => Slot::NewView,
        };
        self.term.current.asked.insert(slot, self.now.steady_us + self.base_timeout_us());
        let answer = self.guard.sign(SigningRequest {
            key: self.term.epoch.validators()[usize::from(seat)].vote_key,
            high_qc: self.term.high_qc.to_plain(),
            entry: self.term.current.entry.as_deref().cloned(),
            subject,
        });
        self.on_answer(self.view(), answer);
    }

    fn on_answer(&mut self, view: View, answer: Result<Unsynced, SigningRefusal>) {
        let Unsynced { signed, record } = match answer {
            Ok(unsynced) => unsynced,
            Err(reason) => return self.notice(Notice::Unsigned { view, reason }),
        };
        // Rule 5: actions keep their order, so this is on disk before the signature is sent.
        self.actions.extend(record.map(Action::Persist));
        match signed {
            Signed::Proposal(signed) => self.publish(*signed),
            Signed::Vote(ballot, signature) => self.cast(ballot, signature),
            Signed::NewView(_) => self.repeat_new_view(),
        }
    }
}
