//! All that follows from the chain and is looked up by a random key: the state tree, the
//! transaction index and the history of accounts and keys. [`Tables`] is the way in.

mod cache;
mod filter;
mod index;
mod layer;
mod loader;
mod paths;
mod postings;
mod run;
mod tiers;

pub(super) use self::filter::Filter;
pub use self::index::Included;
pub(super) use self::index::{RESERVED_PREFIX, Taken, taken_entries, taken_key};
pub(super) use self::layer::{Layer, OnDisk, Overlay, StateVersion, Undo};
pub(super) use self::loader::Loader;
pub(super) use self::postings::{Backwards, Subject, first_above};
pub(super) use self::run::{Run, listed_key};
pub(super) use self::tiers::{Effects, Tables, aliases};
