//! What a validator may sign, and the record that it must never forget.

use borsh::{BorshDeserialize, BorshSerialize};

use crate::sabotage::Rule;
use crate::{AggQc, NewView, Phase, Qc, Round, Spec};

/// Rule 5: synced to disk before anything that it covers is sent.
#[derive(Clone, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct SafetyRecord {
    /// How many times a record has been saved. It tells an old copy from the latest.
    pub sequence: u64,
    /// Our last vote.
    pub voted: Option<(Round, Phase)>,
    /// Our last proposal, or the view after our last vote if we reserved it for one.
    pub proposed: Option<Round>,
    /// Our last NEWVIEW.
    pub gave_up: Option<NewView>,
    /// Our highQC when we last signed.
    pub high_qc: Option<Qc>,
    /// The AggQC by which we entered the view that we last signed in, if it was one. We may be
    /// the only replica to hold it.
    pub entry: Option<AggQc>,
    /// Set once an earlier record was lost. We sign nothing until we hold a QC above this.
    pub silent_through: Option<Round>,
}

/// The trace of a [`SafetyRecord`] that is kept beside the keys, apart from the database.
///
/// It is synced after the record and before sending, so a crash can leave it behind the record
/// but never ahead. If it is ahead, the database was wiped, restored or cut short.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Mark {
    /// The record's sequence number.
    pub sequence: u64,
    /// The highest round in which anything may have been signed.
    pub signed: Round,
}

impl Mark {
    /// The least mark that covers both.
    pub fn furthest(self, other: Self) -> Self {
        Self { sequence: self.sequence.max(other.sequence), signed: self.signed.max(other.signed) }
    }
}

/// Why the guard will not sign.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error, BorshSerialize, BorshDeserialize)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message is its documentation")]
pub enum SigningRefusal {
    #[error("the key that the request names is not held")]
    UnknownKey,
    #[error("the certificates in the request do not support a signature in {round}")]
    Groundless { round: Round },
    #[error("a record was lost, so nothing is signed without a QC above {through}")]
    Silent { through: Round },
    #[error("the record has moved past {round}")]
    Passed { round: Round },
    #[error("something else has been signed in {round}")]
    AlreadySigned { round: Round },
    #[error("the NEWVIEW claims a QC of {claim}, but the record holds one of {recorded}")]
    LoweredClaim { claim: Round, recorded: Round },
}

impl SafetyRecord {
    /// The mark to save once this record is on disk.
    pub fn mark(&self) -> Mark {
        Mark { sequence: self.sequence, signed: self.last_signed().unwrap_or_default() }
    }

    /// Compares a loaded record with the mark, and falls silent if the mark is ahead.
    pub fn reconciled(mut self, mark: Mark) -> Self {
        if self.sequence < mark.sequence || self.mark().signed < mark.signed {
            self.sequence = self.sequence.max(mark.sequence);
            self.silent_through = self.last_signed().max(Some(mark.signed));
        }
        self
    }

    pub(crate) fn gave_up_round(&self) -> Option<Round> {
        self.gave_up
            .as_ref()
            .map(|sent| Round { epoch: sent.high_qc.ballot.epoch, view: sent.view })
    }

    /// The highest round that we may have voted in or given up on.
    fn last_cast(&self) -> Option<Round> {
        let voted = self.voted.map(|(round, _)| round);
        voted.max(self.gave_up_round()).max(self.silent_through)
    }

    fn last_signed(&self) -> Option<Round> {
        self.last_cast().max(self.proposed)
    }

    /// Whether a lost record keeps us from signing. A QC above the mark is at least as high as any
    /// highQC that we lost, and puts us past every view that we signed in.
    pub(crate) fn is_silent(&self, high_qc: &Qc) -> bool {
        self.silent_through.is_some_and(|mark| high_qc.ballot.round() <= mark)
    }

    /// Nothing is signed in a view below one that we have voted in or given up on. A proposal does
    /// not count, or having reserved the next view we could not give this one up. But it closes
    /// earlier epochs, since the record no longer holds their highQC.
    pub(crate) fn check_open(&self, round: Round, high_qc: &Qc) -> Result<(), SigningRefusal> {
        if let Some(through) = self.silent_through.filter(|_| self.is_silent(high_qc)) {
            return Err(SigningRefusal::Silent { through });
        }
        let has_left_epoch = self.proposed.is_some_and(|proposed| proposed.epoch > round.epoch);
        require(
            !has_left_epoch && self.last_cast() <= Some(round),
            SigningRefusal::Passed { round },
        )
    }

    /// Rule 3: once per view and phase, and never in or below a view given up on.
    pub(crate) fn check_vote(
        &self,
        spec: &Spec,
        round: Round,
        phase: Phase,
        high_qc: &Qc,
    ) -> Result<(), SigningRefusal> {
        if spec.enforces(Rule::NoVoteAfterGivingUp) {
            self.check_open(round, high_qc)?;
            require(self.gave_up_round() < Some(round), SigningRefusal::Passed { round })?;
        }
        require(self.voted < Some((round, phase)), SigningRefusal::AlreadySigned { round })
    }

    /// One proposal per view.
    pub(crate) fn check_proposal(&self, round: Round, high_qc: &Qc) -> Result<(), SigningRefusal> {
        self.check_open(round, high_qc)?;
        require(self.proposed < Some(round), SigningRefusal::AlreadySigned { round })
    }

    /// One NEWVIEW per view, and none that hides a QC which we have voted on: that vote may have
    /// committed the QC's block.
    pub(crate) fn check_giving_up(
        &self,
        spec: &Spec,
        round: Round,
        high_qc: &Qc,
    ) -> Result<(), SigningRefusal> {
        self.check_open(round, high_qc)?;
        require(self.gave_up_round() < Some(round), SigningRefusal::AlreadySigned { round })?;
        let claim = high_qc.ballot.round();
        let recorded = self.high_qc.as_ref().map_or(claim, |qc| qc.ballot.round());
        let is_whole = claim >= recorded || !spec.enforces(Rule::NoLoweredClaim);
        require(is_whole, SigningRefusal::LoweredClaim { claim, recorded })
    }
}

fn require(condition: bool, otherwise: SigningRefusal) -> Result<(), SigningRefusal> {
    if condition { Ok(()) } else { Err(otherwise) }
}
