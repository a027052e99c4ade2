//! Executes committed blocks and saves what they give. [`Executor`] is the way in.

mod draft;
mod executor;
mod working;

pub use self::draft::Executed;
pub use self::executor::{CommitReport, Executor};
