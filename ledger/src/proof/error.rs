//! Why a proof is refused.

use fhs_consensus::{Hash, Height, Invalid};

/// Why a proof is refused.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message is its documentation")]
pub enum ProofError {
    #[error("malformed proof: {cause}")]
    Malformed { cause: String },
    #[error("proof format version {found} is not the version that this program knows ({known})")]
    Version { found: u8, known: u8 },
    #[error("the proof is for the chain with genesis hash {found}, not {expected}")]
    WrongChain { found: Hash, expected: Hash },
    #[error("the proof is of epoch {epoch}, and only epochs {first} to {last} are verified")]
    UnknownEpoch { epoch: u64, first: u64, last: u64 },
    #[error("the validators of epoch {epoch} have no say over height {height}")]
    OutsideEpoch { epoch: u64, height: Height },
    #[error("the block does not announce epoch {epoch} with these validators and parameters")]
    NotAnnounced { epoch: u64 },
    #[error("the epoch starts from block {found}, not from the trusted block {trusted}")]
    NotCheckpoint { found: Hash, trusted: Hash },
    #[error("the proof is about another {what} than the one asked for")]
    OtherSubject { what: &'static str },
    #[error("the proof does not lead to the {root} root of its final header")]
    RootMismatch { root: &'static str },
    #[error(transparent)]
    Invalid(#[from] Invalid),
}
