//! The one place where a running validator signs. The guard owns the keys and the safety record,
//! and checks, records and signs in one call.
//!
//! It needs no block tree and no validator set, and it trusts its caller only for the signatures
//! inside certificates. Whatever it is asked, and by however many callers, it never signs twice in
//! one slot, never votes after giving up, and never claims less than a QC that it has voted on.

mod desk;
#[cfg(test)]
mod desk_tests;
mod request;
#[cfg(test)]
mod tests;

pub use self::desk::{Call, Caller, Desk, DeskRecord, DeskStatus, Reply, Role, Witness};
pub use self::request::{Signed, SigningRequest, Subject, Unsynced};
use crate::certificate::give_up_bytes;
use crate::crypto::{SharedSigner, Signer};
use crate::sabotage::Rule;
use crate::{
    AggQc, Ballot, Hash, Header, Mark, NewView, Phase, ProposalKey, Qc, Round, SafetyRecord,
    SignedHeader, SigningRefusal, Spec, Validator, VoteKey,
};

/// Validator keys on their way to a [`Guard`]. Nothing else can take them out again.
#[derive(Default)]
pub struct GuardedKeys {
    held: Vec<SharedSigner>,
    is_remote: bool,
}

/// The public halves of one validator secret.
pub type PublicKeys = (VoteKey, ProposalKey);

impl GuardedKeys {
    /// Stands for the keys of a signer. A replica that starts with these asks for its signatures
    /// with [`Action::Sign`](crate::Action::Sign).
    pub fn remote() -> Self {
        Self { held: Vec::new(), is_remote: true }
    }

    pub(crate) fn is_remote(&self) -> bool {
        self.is_remote
    }
}

impl From<Vec<SharedSigner>> for GuardedKeys {
    fn from(signers: Vec<SharedSigner>) -> Self {
        Self { held: signers, is_remote: false }
    }
}

/// Signs what the safety rules allow, and nothing else.
pub struct Guard {
    spec: Spec,
    keys: GuardedKeys,
    record: SafetyRecord,
    /// A round that the record counts as proposed in, though no header has been signed for it. A
    /// restart forgets this, and so forfeits the turn.
    reserved: Option<Round>,
    /// What the record's last vote and proposal were for, so that a repeated request gets the same
    /// signature. After a restart it is refused.
    last_vote: Option<Ballot>,
    last_proposal: Option<Hash>,
}

impl Guard {
    /// A guard for one chain, which goes on from `record`.
    pub fn new(spec: Spec, keys: GuardedKeys, record: SafetyRecord) -> Self {
        Self { spec, keys, record, reserved: None, last_vote: None, last_proposal: None }
    }

    /// Replaces the keys. The record stays, since it is the validator's and not a key's.
    pub fn set_keys(&mut self, keys: GuardedKeys) {
        self.keys = keys;
    }

    /// Whether it holds both of the validator's signing keys.
    pub fn holds(&self, validator: &Validator) -> bool {
        self.public_keys().contains(&(validator.vote_key, validator.proposal_key))
    }

    fn public_keys(&self) -> Vec<PublicKeys> {
        self.keys.held.iter().map(|keys| (keys.vote_key(), keys.proposal_key())).collect()
    }

    /// Falls silent if `mark` is ahead of the record, and says whether it was.
    fn reconcile(&mut self, mark: Mark) -> bool {
        let before = self.record.mark();
        self.record = std::mem::take(&mut self.record).reconciled(mark);
        let was_behind = self.record.mark() != before;
        self.reserved.take_if(|_| was_behind);
        was_behind
    }

    pub(crate) fn reserved(&self) -> Option<Round> {
        self.reserved
    }

    /// What has been signed, with the highQC and the AggQC that it was signed on.
    pub fn record(&self) -> &SafetyRecord {
        &self.record
    }

    /// Whether a first header for `round` would be signed.
    fn check_proposal(&self, round: Round, high_qc: &Qc) -> Result<(), SigningRefusal> {
        if self.reserved == Some(round) {
            return self.record.check_open(round, high_qc);
        }
        self.record.check_proposal(round, high_qc)
    }

    /// Checks the request against the record, records it and signs it. A refusal changes nothing.
    pub fn sign(&mut self, request: SigningRequest) -> Result<Unsynced, SigningRefusal> {
        let keys = self.keys.held.iter().find(|keys| keys.vote_key() == request.key);
        let keys = keys.ok_or(SigningRefusal::UnknownKey)?.clone();
        check_grounds(&self.spec, &request)?;
        // Only a false mark takes the count this far. A record that cannot be told from the one
        // before it must not be made.
        if self.record.sequence == u64::MAX {
            return Err(SigningRefusal::Passed { round: request.round() });
        }
        let (round, mark) = (request.round(), self.record.mark());
        let SigningRequest { high_qc, entry, subject, .. } = request;
        let signed = match subject {
            Subject::Proposal(header) => self.propose(*header, high_qc, entry, &*keys)?,
            Subject::Vote { header, phase, reserves_next_view } => {
                let ballot = header.ballot(phase);
                if self.last_vote != Some(ballot) {
                    self.record.check_vote(&self.spec, round, phase, &high_qc)?;
                    self.record.voted = Some((round, phase));
                    self.last_vote = Some(ballot);
                    if reserves_next_view {
                        self.reserve(Round { view: round.view + 1, ..round }, &high_qc);
                    }
                    self.note_grounds(high_qc, entry);
                }
                Signed::Vote(ballot, keys.sign_vote(&ballot.signed_bytes(&self.spec)))
            }
            Subject::NewView { view, committed } => {
                let claim = high_qc.view();
                let is_repeat = self.record.gave_up.as_ref().is_some_and(|sent| {
                    (sent.view, sent.high_qc.ballot.round()) == (view, high_qc.ballot.round())
                });
                if !is_repeat {
                    self.record.check_giving_up(&self.spec, round, &high_qc)?;
                }
                let new_view = NewView {
                    view,
                    high_qc: high_qc.clone(),
                    signature: keys.sign_vote(&give_up_bytes(&self.spec, round, claim)),
                    entry: entry.clone().filter(|_| claim < view),
                    committed,
                };
                if !is_repeat {
                    self.record.gave_up = Some(new_view.clone());
                    self.note_grounds(high_qc, entry);
                }
                Signed::NewView(Box::new(new_view))
            }
        };
        let is_new = self.record.sequence != mark.sequence;
        Ok(Unsynced { signed, record: is_new.then(|| Box::new(self.record.clone())) })
    }

    fn propose(
        &mut self,
        header: Header,
        high_qc: Qc,
        entry: Option<AggQc>,
        keys: &dyn Signer,
    ) -> Result<Signed, SigningRefusal> {
        let (round, hash) = (header.round(), header.hash());
        if self.last_proposal != Some(hash) {
            self.check_proposal(round, &high_qc)?;
            self.last_proposal = Some(hash);
            if self.reserved.take() != Some(round) {
                self.record.proposed = Some(round);
                self.note_grounds(high_qc, entry);
            }
        }
        let signature = keys.sign_proposal(&header.signed_bytes(&self.spec));
        Ok(Signed::Proposal(Box::new(SignedHeader { header, signature })))
    }

    fn reserve(&mut self, round: Round, high_qc: &Qc) {
        if self.record.check_proposal(round, high_qc).is_ok() {
            self.record.proposed = Some(round);
            self.reserved = Some(round);
        }
    }

    /// Ends each change to the record. The recorded highQC never falls, even if the asker lags.
    fn note_grounds(&mut self, high_qc: Qc, entry: Option<AggQc>) {
        let record = &mut self.record;
        record.sequence += 1;
        record.entry = entry;
        let is_higher = record.high_qc.as_ref().is_none_or(|known| known.rank() <= high_qc.rank());
        if is_higher && self.spec.enforces(Rule::DurableHighQc) {
            record.high_qc = Some(high_qc);
        }
    }
}

/// The certificates must lead to the request's view (rules 6 and 7), a header's own must justify it
/// (rule 2), and a vote must come with the QC that it rests on, since that is what its record has to
/// keep (rule 5).
fn check_grounds(spec: &Spec, request: &SigningRequest) -> Result<(), SigningRefusal> {
    let (SigningRequest { high_qc, entry, subject, .. }, round) = (request, request.round());
    let has_entered = match entry {
        Some(agg_qc) => agg_qc.view + 1 == round.view && agg_qc.highest() <= high_qc.view(),
        None => round.view <= high_qc.view() + 1,
    };
    let is_based = match subject {
        Subject::Proposal(header) | Subject::Vote { header, phase: Phase::Prepare, .. } => {
            header.check_views(spec, true).is_ok() && header.parent.view() <= high_qc.view()
        }
        Subject::Vote { header, phase: Phase::Precommit, .. } => {
            high_qc.ballot == header.ballot(high_qc.ballot.phase)
        }
        Subject::NewView { .. } => true,
    };
    let is_in_round = high_qc.ballot.epoch == round.epoch && high_qc.view() <= round.view;
    if has_entered && is_based && is_in_round {
        Ok(())
    } else {
        Err(SigningRefusal::Groundless { round })
    }
}
