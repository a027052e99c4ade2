//! Switches that turn one rule off, so that tests can show the fork or stall it prevents.

/// A rule that a test can switch off.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rule {
    /// An AggQC justifies only the view right after its own.
    FreshAggQc,
    /// A NEWVIEW's signature covers the view of its sender's highQC.
    SignedClaims,
    /// No vote in or below a view given up on.
    NoVoteAfterGivingUp,
    /// The highQC is synced to disk with each vote.
    DurableHighQc,
    /// A commit needs a child of the very next view.
    ConsecutiveCommit,
    /// A block's own primary also builds and broadcasts its QC.
    BackupQc,
    /// The guard refuses a NEWVIEW that claims less than its record. Only a caller that lags asks.
    NoLoweredClaim,
    /// A primary is told of the QCs, proofs and work that start the others' timers.
    InformedPrimary,
    /// A block with the earliest time that its parent allows gets a vote, whatever the clock says.
    InheritedTime,
    /// Proof that will last longer replaces other proof against the same offender.
    BetterProof,
    /// A peer that sends something false is no longer listened to.
    BoundedChecking,
}
