//! Asking the guard for a signature, and acting on its answer.
//!
//! A request stands for a timeout before it is made again, and an answer names what it signs. So
//! nothing here depends on the answer coming at once, or at all.

use super::Replica;
use crate::{
    Action, Guard, GuardNews, GuardedKeys, Notice, Phase, PublicKeys, Round, SafetyRecord, Signed,
    SigningRefusal, SigningRequest, Spec, Subject, Unsynced, Validator, View,
};

/// What a validator signs at most once in a view.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Slot {
    Proposal,
    Vote(Phase),
    NewView,
}

/// Where the guard is.
pub(super) enum Custody {
    Local(Guard),
    /// In a signer. What we know of it only spares us requests that it would refuse.
    Remote {
        keys: Vec<PublicKeys>,
        record: SafetyRecord,
        reserved: Option<Round>,
    },
}

impl Custody {
    pub(super) fn new(spec: Spec, keys: GuardedKeys, record: SafetyRecord) -> Self {
        match keys.is_remote() {
            true => Self::Remote { keys: Vec::new(), record, reserved: None },
            false => Self::Local(Guard::new(spec, keys, record)),
        }
    }

    pub(super) fn record(&self) -> &SafetyRecord {
        match self {
            Self::Local(guard) => guard.record(),
            Self::Remote { record, .. } => record,
        }
    }

    pub(super) fn holds(&self, validator: &Validator) -> bool {
        match self {
            Self::Local(guard) => guard.holds(validator),
            Self::Remote { keys, .. } => {
                keys.contains(&(validator.vote_key, validator.proposal_key))
            }
        }
    }

    pub(super) fn is_remote(&self) -> bool {
        matches!(self, Self::Remote { .. })
    }

    fn reserved(&self) -> Option<Round> {
        match self {
            Self::Local(guard) => guard.reserved(),
            Self::Remote { reserved, .. } => *reserved,
        }
    }
}

impl Replica {
    /// Whether we have a seat, are not waiting for this signature, and would get it.
    pub(super) fn may_sign(&self, slot: Slot) -> bool {
        let (round, high_qc, record) = (self.round(), &self.term.high_qc, self.guard.record());
        let (spec, asked) = (self.term.epoch.spec(), &self.term.current.asked);
        let verdict = match slot {
            Slot::Proposal if self.guard.reserved() == Some(round) => {
                record.check_open(round, high_qc)
            }
            Slot::Proposal => record.check_proposal(round, high_qc),
            Slot::Vote(phase) => record.check_vote(spec, round, phase, high_qc),
            Slot::NewView => record.check_giving_up(spec, round, high_qc),
        };
        let is_awaited = asked.get(&slot).is_some_and(|&us| !self.is_due(us));
        // A signer takes requests in order, so it would refuse this one.
        let is_too_late = self.guard.is_remote()
            && matches!(slot, Slot::Vote(_))
            && asked.contains_key(&Slot::NewView);
        verdict.is_ok() && self.term.seat.is_some() && !is_awaited && !is_too_late
    }

    pub(super) fn ask_to_sign(&mut self, subject: Subject) {
        let Some(seat) = self.term.seat else { return };
        let slot = match subject {
            Subject::Proposal(_) => Slot::Proposal,
            Subject::Vote { phase, .. } => Slot::Vote(phase),
            Subject::NewView { .. } => Slot::NewView,
        };
        self.term.current.asked.insert(slot, self.now.steady_us + self.base_timeout_us());
        let request = SigningRequest {
            key: self.term.epoch.validators()[usize::from(seat)].vote_key,
            high_qc: self.term.high_qc.to_plain(),
            entry: self.term.current.entry.as_deref().cloned(),
            subject,
        };
        match &mut self.guard {
            Custody::Local(guard) => {
                let answer = guard.sign(request);
                self.on_answer(self.view(), answer);
            }
            Custody::Remote { record, .. } => {
                self.actions.push(Action::Sign(Box::new(request)));
                // A vote promises that we hold the block. That is synced while the signer works.
                if matches!(slot, Slot::Vote(_)) {
                    self.actions.push(Action::Persist(Box::new(record.clone())));
                }
            }
        }
    }

    pub(super) fn on_guard_news(&mut self, news: GuardNews) {
        let Custody::Remote { keys, reserved, .. } = &mut self.guard else { return };
        let held = match news {
            GuardNews::Answer(view, answer) => return self.on_answer(view, answer),
            GuardNews::State { keys, record } => (keys, Some(record)),
            GuardNews::Away => (Vec::new(), None),
        };
        *keys = held.0;
        if keys.is_empty() {
            // What was asked will not be answered, and another node may take the reserved turn.
            (*reserved, self.term.current.draft) = (None, None);
            self.term.current.asked.clear();
        }
        self.find_seat();
        if let Some(record) = held.1 {
            self.copy_record(*record);
            self.restore_certificates();
        }
    }

    /// Takes in a signer's record. Our mark never falls, whatever the signer says.
    fn copy_record(&mut self, theirs: SafetyRecord) {
        let Custody::Remote { record, .. } = &mut self.guard else { return };
        let theirs = theirs.reconciled(record.mark());
        if *record != theirs {
            record.clone_from(&theirs);
            self.actions.push(Action::Witness(Box::new(theirs)));
        }
    }

    fn on_answer(&mut self, view: View, answer: Result<Unsynced, SigningRefusal>) {
        let Unsynced { signed, record } = match answer {
            Ok(unsynced) => unsynced,
            Err(reason) => {
                self.term.current.draft.take_if(|draft| draft.header.view == view);
                return self.notice(Notice::Unsigned { view, reason });
            }
        };
        // Rule 5: actions keep their order, so this is on disk before the signature is sent.
        if let Custody::Remote { record: known, reserved, .. } = &mut self.guard {
            let proposed = record.as_ref().map_or(known.proposed, |record| record.proposed);
            match signed {
                Signed::Proposal(_) => *reserved = None,
                Signed::Vote(..) if proposed != known.proposed => *reserved = proposed,
                _ => {}
            }
            record.into_iter().for_each(|record| self.copy_record(*record));
        } else {
            self.actions.extend(record.map(Action::Persist));
        }
        match signed {
            Signed::Proposal(signed) => self.publish(*signed),
            Signed::Vote(ballot, signature) => self.cast(ballot, signature),
            Signed::NewView(_) => self.repeat_new_view(),
        }
    }
}
