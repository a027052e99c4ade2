//! All that a [`Guard`](super::Guard) can be asked, and all that it can answer. Each has an
//! encoding, so the guard can sit behind a socket.

use borsh::{BorshDeserialize, BorshSerialize};

use crate::{
    AggQc, Ballot, Header, Height, NewView, Phase, Qc, Round, SafetyRecord, SignedHeader, View,
    VoteKey, VoteSignature,
};

/// Asks for one signature.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct SigningRequest {
    /// Names the pair of keys to sign with.
    pub key: VoteKey,
    /// The asker's highQC. It names the epoch, a vote rests on it, and a NEWVIEW claims its view.
    pub high_qc: Qc,
    /// The AggQC by which the asker entered its view, if it was one.
    pub entry: Option<AggQc>,
    /// What to sign.
    pub subject: Subject,
}

/// What can be signed. The guard computes every hash itself, so nobody can pass off anything else,
/// such as the approval of a validator change, as one of these.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Subject {
    /// Our own block's header.
    Proposal(Box<Header>),
    /// A vote for a block.
    Vote {
        /// The block's header.
        header: Box<Header>,
        /// The round of votes.
        phase: Phase,
        /// Whether to record the next view as proposed in, so that its proposal needs no sync.
        reserves_next_view: bool,
    },
    /// Giving up on a view.
    NewView {
        /// The view.
        view: View,
        /// How far the asker has committed. The signature does not cover it.
        committed: Height,
    },
}

impl SigningRequest {
    /// The epoch and view that the signature would be for.
    pub fn round(&self) -> Round {
        match &self.subject {
            Subject::Proposal(header) | Subject::Vote { header, .. } => header.round(),
            Subject::NewView { view, .. } => {
                Round { epoch: self.high_qc.ballot.epoch, view: *view }
            }
        }
    }
}

/// A signature, with what it is for, so that it can be matched to its request however late it comes.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Signed {
    /// Answers [`Subject::Proposal`].
    Proposal(Box<SignedHeader>),
    /// Answers [`Subject::Vote`].
    Vote(Ballot, VoteSignature),
    /// Answers [`Subject::NewView`].
    NewView(Box<NewView>),
}

/// Rule 5: a signature that may leave only once this record, and every earlier one, is on disk.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
#[must_use]
pub struct Unsynced {
    /// The signature.
    pub signed: Signed,
    /// The new record. There is none if an earlier one covers the signature.
    pub record: Option<Box<SafetyRecord>>,
}
