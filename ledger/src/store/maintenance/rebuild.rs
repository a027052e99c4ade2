//! Computes the state and the indexes again from the blocks.

use std::path::Path;
use std::sync::Arc;

use fhs_consensus::{ExecutionResult, Height};
use fhs_genesis::Genesis;

use crate::Application;
use crate::store::disk::{Family, SEGMENT_BLOCKS, SEGMENT_BYTES, meta, require_database};
use crate::store::error::{Result, StoreError};
use crate::store::execute::Executor;
use crate::store::handle::{Store, open_db, write_genesis_state};
use crate::store::options::Options;
use crate::store::progress::Progress;
use crate::store::snapshot::finish_installing;

impl Store {
    /// Throws away the state, receipts and indexes, and computes them again from the blocks, which
    /// must all be there. The safety record stays. Returns the last block's result.
    ///
    /// If it is interrupted, the database cannot be opened until it has been run to its end.
    pub fn rebuild(
        directory: &Path,
        genesis: &Genesis,
        application: Arc<dyn Application>,
        progress: &mut dyn FnMut(Progress),
    ) -> Result<ExecutionResult> {
        let origin = genesis.chain_state()?;
        require_database(directory, origin.summary().block)?;
        let mut db = open_db(directory, &origin)?;
        finish_installing(&db)?;
        if db.oldest() > Height(1) {
            return Err(StoreError::refused(format!(
                "a rebuild needs every block, and the oldest here is at height {}; restore a \
                 backup, or remove {} and let the node sync from its peers",
                db.oldest(),
                directory.display(),
            )));
        }
        let tip = db.get(Family::Meta, meta::REBUILD)?.or(db.get(Family::Meta, meta::TIP)?);
        let tip: Height = tip.unwrap_or_default();
        let mut batch = db.batch();
        batch.put(Family::Meta, meta::REBUILD, &tip);
        batch.write_synced()?;
        db = write_genesis_state(db, genesis, &origin, &*application)?;

        let store = Self::load(db, origin.epoch(), Options::default())?;
        store.voting.uncommitted.lock().holds_bodies_through(tip);
        let executor = Executor::new(store.clone(), application);
        while store.height() < tip {
            let range = store.db.range(store.height() + 1, tip, SEGMENT_BLOCKS, SEGMENT_BYTES)?;
            executor.commit_range(range)?;
            progress(Progress { stage: "blocks", done: store.height().0, total: tip.0 });
        }
        let mut batch = store.db.batch();
        batch.delete(Family::Meta, meta::REBUILD);
        batch.write_synced()?;
        Ok(store.tables.read().roots.result)
    }
}
