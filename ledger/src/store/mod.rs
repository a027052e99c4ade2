//! The database: the block tree, the safety record, the committed chain and the state.
//!
//! A commit appends a few records for each block, in one atomic write. All that is looked up by a
//! random key (the state tree, the transaction index, history) follows from those records. It
//! gathers in memory, goes to disk as sorted runs in the background, and is caught up from the
//! records at start. `docs/database.md` has the layout.
//!
//! Each part uses only those above it:
//!
//! | part | its job |
//! |---|---|
//! | `disk` | the data directory, RocksDB, and each block's records |
//! | `tables` | the state tree and the indexes |
//! | `voting` | the safety record, uncommitted blocks and the mark |
//! | `upkeep` | writing runs and pruning, in the background |
//! | `snapshot` | cutting the state into chunks, and building it from them |
//! | `handle` | the [`Store`], which holds all of those |
//! | `read`, `replica`, `download` | what RPC, consensus and sync ask of it |
//! | `execute` | the [`Executor`], which commits blocks |
//! | `maintenance` | the operator's jobs |
//!
//! Every call may block on the disk, so keep them off async tasks.

mod disk;
mod download;
mod error;
mod execute;
mod handle;
mod maintenance;
mod options;
mod progress;
mod read;
mod replica;
mod snapshot;
mod tables;
#[cfg(test)]
mod tests;
mod upkeep;
mod voting;

pub use self::disk::{BlockInfo, BlockRange, FORMAT_VERSION};
pub use self::download::Download;
pub use self::error::StoreError;
pub use self::execute::{CommitReport, Executed, Executor};
pub use self::handle::Store;
pub use self::maintenance::{
    Audited, BackupServer, Holdings, Inspection, Plan, Recovery, Restored,
};
pub use self::options::Options;
pub use self::progress::Progress;
pub use self::read::{Latest, Scanned, Statistics};
pub use self::replica::Recovered;
pub use self::snapshot::{MAX_CHUNK_BYTES, Manifest, Snapshot};
pub use self::tables::Included;
pub use self::voting::{MarkFile, MarkPlaces, Save};
