//! What the replica asserts of itself, in release builds too.
//!
//! These hold whatever peers send, even if all of them are faulty. A failure is our own bug, and
//! stopping is then safer than signing on.

use super::Replica;
use crate::{Height, Phase, Round};

/// All that may only rise.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Progress {
    round: Round,
    high_qc: Option<(Round, Phase)>,
    committed: Height,
    records: u64,
    signed: Round,
}

impl Replica {
    pub(super) fn progress(&self) -> Progress {
        let mark = self.guard.record().mark();
        Progress {
            round: self.round(),
            high_qc: Some(self.term.high_qc.rank()),
            committed: self.tree.root().height(),
            records: mark.sequence,
            signed: mark.signed,
        }
    }

    /// Runs before any action is handed out.
    pub(super) fn assert_invariants(&mut self) {
        let (now, term) = (self.progress(), &self.term);
        let before = std::mem::replace(&mut self.asserted, now);
        assert!(now.round >= before.round, "the view fell: {before:?}, {now:?}");
        assert!(now.high_qc >= before.high_qc, "the highQC fell: {before:?}, {now:?}");
        assert!(now.committed >= before.committed, "a commit was undone: {before:?}, {now:?}");
        let has_forgotten = now.records < before.records || now.signed < before.signed;
        assert!(!has_forgotten, "the safety record went back: {before:?}, {now:?}");

        let epochs = [self.tree.root().epoch().number(), term.high_qc.ballot.epoch];
        assert_eq!(epochs, [now.round.epoch; 2], "the tree or the highQC is of another epoch");
        let (view, high) = (now.round.view, term.high_qc.view());
        assert!(high <= view, "the highQC is ahead of the view: {now:?}");
        match &term.current.entry {
            Some(entry) => {
                assert_eq!(entry.view + 1, view, "the AggQC is not of the view before");
                assert!(entry.highest() <= high, "no QC backs the AggQC's claims: {now:?}");
            }
            None => assert!(view <= high + 1, "no certificate leads to the view: {now:?}"),
        }
    }
}
