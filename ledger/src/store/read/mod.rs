//! The questions that a store answers. Nothing here writes.

mod blocks;
mod latest;
mod past;
mod proofs;
mod statistics;

pub use self::latest::{Latest, Scanned};
pub use self::statistics::Statistics;
