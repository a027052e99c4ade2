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
}
