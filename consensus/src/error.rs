//! Why a message, block or setting is refused.

use crate::{Hash, Height, Round, View};

/// The rule that some input breaks.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message is its documentation")]
pub enum Invalid {
    #[error("malformed {what}: {cause}")]
    Malformed { what: &'static str, cause: String },
    #[error("format version {found} is not the version that this program knows ({known})")]
    Version { found: u8, known: u8 },
    #[error("{what} is {size}, over the limit of {limit}")]
    TooLarge { what: &'static str, size: usize, limit: usize },

    #[error("a validator set needs at least one validator")]
    NoValidators,
    #[error("validator {name:?}: {cause}")]
    Validator { name: String, cause: String },
    #[error("{name} is {value}; it must be from {least} to {most}")]
    Parameter { name: &'static str, value: u64, least: u64, most: u64 },

    #[error("it belongs to epoch {found}, not epoch {expected}")]
    Epoch { found: u64, expected: u64 },
    #[error("there is no validator number {index}")]
    UnknownValidator { index: u16 },
    #[error("the {what}'s signature does not verify")]
    Signature { what: &'static str },
    #[error("the signer bitmap does not fit the validator set")]
    Bitmap,
    #[error("signers weigh {weight}, short of the quorum of {quorum}")]
    NoQuorum { weight: u64, quorum: u64 },
    #[error("the pipelined protocol has no precommit phase")]
    Phase,
    #[error("a certificate for view {view} is not the epoch's anchor, nor above it")]
    BelowAnchor { view: View },
    #[error("the AggQC's claims do not match its signers or its view")]
    Claims,

    #[error("a block of view {view} cannot stand on a QC of view {parent} without an AggQC")]
    MissingAggQc { view: View, parent: View },
    #[error("a block of view {view} cannot stand on a QC of view {parent}")]
    ParentNotEarlier { view: View, parent: View },
    #[error("a block of view {view} cannot use the AggQC of view {agg_qc}")]
    StaleAggQc { view: View, agg_qc: View },
    #[error("the parent's view {parent} is below the AggQC's highest, {highest}")]
    ParentBelowHighQc { parent: View, highest: View },
    #[error("validator number {author} is not the primary of view {view}")]
    NotPrimary { author: u16, view: View },
    #[error("the block at height {height} does not follow its parent")]
    Unlinked { height: Height },
    #[error("the block's time is not after its parent's")]
    TimeNotRising,
    #[error("the body does not match the header's roots")]
    BodyMismatch,
    #[error("the header's epoch transition does not match the block and its parent")]
    Transition,
    #[error("the execution result is for height {found}; it must be from {least} to {most}")]
    ExecutionHeight { found: Height, least: Height, most: Height },
    #[error("the headers and their certificate commit nothing")]
    NotFinal,
    #[error(
        "it rests on the recovery {block} at height {height}, which no quorum signed; only if the \
         chain's operators have published that hash, give it to `fhs recover trust` for a node, or \
         to --trust-recovery for a query"
    )]
    UntrustedRecovery { block: Hash, height: Height },

    #[error("the messages show no offence")]
    NoOffence,
    #[error("the offence in {round} is too old to count")]
    EvidenceTooOld { round: Round },
    #[error("{round} is too far ahead of the chain to be judged")]
    EvidenceTooEarly { round: Round },
    #[error("{name} has already been banned for this or a later offence")]
    AlreadyBanned { name: String },
    #[error("other proof against {name} is already waiting to commit")]
    AlreadyAccused { name: String },
    #[error("approvals must come in validator order, each once")]
    ApprovalOrder,
    #[error("another validator change is already waiting to commit")]
    ChangePending,
}

impl Invalid {
    pub(crate) fn malformed(what: &'static str, cause: impl ToString) -> Self {
        Self::Malformed { what, cause: cause.to_string() }
    }
}

pub(crate) fn ensure(condition: bool, otherwise: Invalid) -> Result<(), Invalid> {
    if condition { Ok(()) } else { Err(otherwise) }
}

pub(crate) fn at_most(what: &'static str, size: usize, limit: usize) -> Result<(), Invalid> {
    ensure(size <= limit, Invalid::TooLarge { what, size, limit })
}
