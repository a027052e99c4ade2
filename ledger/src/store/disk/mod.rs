//! The data directory, RocksDB, and the records that each block leaves there. [`Db`] is the way in.

mod chain;
mod db;
mod directory;
mod family;
mod records;
mod tuning;

pub use self::chain::BlockRange;
pub(super) use self::chain::{SEGMENT_BLOCKS, SEGMENT_BYTES, chain_state, epoch_of};
pub(super) use self::db::{Batch, Db, decode};
pub use self::directory::FORMAT_VERSION;
pub(super) use self::directory::{
    DATABASE, Directory, LOCK_FILE, SCRATCH, Temporary, lock, require_database, sync_parent,
    write_format,
};
pub(super) use self::family::{END, Family, meta};
pub use self::records::BlockInfo;
pub(super) use self::records::{Change, Part, Roots, body_key, heights};
