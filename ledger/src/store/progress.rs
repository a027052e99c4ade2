//! What long jobs report as they go.

/// How far a long job has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// What it is doing, in a word or two.
    pub stage: &'static str,
    /// How much of that is done, in the stage's own unit.
    pub done: u64,
    /// How much there is.
    pub total: u64,
}
