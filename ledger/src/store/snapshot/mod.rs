//! Snapshots: the state at one proved height, in chunks that can each be checked alone.
//!
//! A chunk holds the keys and values from one key hash on, in that order, with the tree's nodes
//! above them from the root down. So it shows both that its entries are true and that it skips
//! none, and a false chunk convicts the peer that sent it.

mod format;
mod serve;
mod staging;

pub use self::format::{MAX_CHUNK_BYTES, Manifest};
pub(super) use self::serve::Pins;
pub use self::serve::Snapshot;
pub(super) use self::staging::{
    Target, check_chunk, discard_staged, finish_installing, staged_above,
};
