//! The database: the block tree, the safety record, the committed chain and the state.
//!
//! A commit appends a few records for each block, in one atomic write. All that is looked up by a
//! random key (the state tree, the transaction index, history) follows from those records. It
//! gathers in memory, goes to disk as sorted runs in the background, and is caught up from the
//! records at start. `docs/storage.md` has the layout.
//!
//! Every call may block on the disk, so keep them off async tasks.

mod archive;
mod background;
mod backup;
mod blocks;
mod cache;
mod checkpoint;
mod db;
mod directory;
mod error;
mod executor;
mod filter;
mod index;
mod layer;
mod loader;
mod mark;
mod open;
mod options;
mod past;
mod postings;
mod proofs;
mod records;
mod run;
mod scratch;
mod snapshot;
mod statistics;
mod tables;
#[cfg(test)]
mod tests;
mod tuning;
mod verify;
mod view;
mod voting;

use std::sync::{Arc, Weak};

use fhs_consensus::{ChainState, Epoch, Hash, Height};
use parking_lot::{Mutex, RwLock};

use self::background::Background;
pub use self::backup::Restored;
pub use self::blocks::BlockRange;
pub use self::checkpoint::{BackupServer, Inspection};
use self::db::Db;
pub use self::directory::FORMAT_VERSION;
pub use self::error::StoreError;
pub use self::executor::{Executed, Executor, Report};
pub use self::index::Included;
pub use self::mark::MarkFile;
pub use self::options::Options;
pub use self::records::BlockInfo;
pub use self::snapshot::{MAX_CHUNK_BYTES, Manifest, Restore, Snapshot};
pub use self::statistics::Statistics;
use self::tables::Tables;
pub use self::verify::Verified;
pub use self::view::{Page, View};
use self::voting::BlockTree;
pub use self::voting::{Recovered, Save};

type Result<T, E = StoreError> = std::result::Result<T, E>;

/// One node's database, shared by all of its threads. Only one process can hold it open.
pub struct Store {
    // The locks are taken in the order of these fields.
    /// Held by whoever moves the committed chain on.
    background: Mutex<Background>,
    tables: RwLock<Tables>,
    tree: Mutex<BlockTree>,
    /// The snapshots that are being served.
    pins: Mutex<Vec<(Height, Weak<Snapshot>)>>,
    db: Arc<Db>,
    first_epoch: Arc<Epoch>,
    options: Options,
}

impl Store {
    /// The hash of the genesis that this database belongs to.
    pub fn genesis_hash(&self) -> Hash {
        self.first_epoch.spec().genesis_hash()
    }

    /// The state after the last committed block.
    pub fn chain(&self) -> ChainState {
        self.tables.read().chain.clone()
    }

    /// The last committed block's height.
    pub fn height(&self) -> Height {
        self.tables.read().chain.height()
    }

    /// The lowest height that has been neither pruned nor skipped by a snapshot.
    pub fn oldest(&self) -> Height {
        self.db.oldest()
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        self.db.stop();
        if let Err(error) = self.background.get_mut().finish(&self.tables) {
            tracing::warn!(%error, "a background write failed; the next start will repeat it");
        }
    }
}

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
