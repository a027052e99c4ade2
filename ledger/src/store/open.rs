//! Opens a store, founding or rebuilding its state if need be.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use fhs_consensus::{ChainState, Epoch, ExecutionResult, Height};
use fhs_genesis::Genesis;
use parking_lot::{Mutex, RwLock};

use super::archive::{SEGMENT_BLOCKS, SEGMENT_BYTES};
use super::background::Background;
use super::db::{Db, Family};
use super::directory::{Directory, require_database};
use super::index::RESERVED_PREFIX;
use super::loader::Loader;
use super::records::{Outcome, Part, meta};
use super::tables::Tables;
use super::voting::BlockTree;
use super::{Executor, Options, Progress, Restore, Result, Store, StoreError, snapshot};
use crate::Application;
use crate::roots::genesis_receipts_root;

impl Store {
    /// Opens the database in `directory`, or makes one with the state that `application` gives
    /// `genesis`. It refuses one of another genesis or a newer format, and one that is in use.
    pub fn open(
        directory: &Path,
        genesis: &Genesis,
        application: &dyn Application,
        options: Options,
    ) -> Result<Arc<Self>> {
        let origin = genesis.chain_state()?;
        let mut db = open_db(directory, &origin)?;
        check_not_rebuilding(&db)?;
        if db.get::<Height>(Family::Meta, meta::TIP)?.is_none() {
            db = found(db, genesis, &origin, application)?;
        }
        let store = Self::load(db, origin.epoch(), options)?;
        // This frees the chunks of a snapshot that the chain has passed by other means.
        Restore::resume(store.clone())?;
        Ok(store)
    }

    /// Opens a database that exists, for jobs that execute nothing.
    pub(super) fn open_existing(directory: &Path, origin: &ChainState) -> Result<Arc<Self>> {
        require_database(directory, origin.summary().block)?;
        let db = open_db(directory, origin)?;
        check_not_rebuilding(&db)?;
        Self::load(db, origin.epoch(), Options::default())
    }

    fn load(db: Db, first_epoch: &Arc<Epoch>, options: Options) -> Result<Arc<Self>> {
        snapshot::finish_installing(&db)?;
        let db = Arc::new(db);
        let tables = load_tables(&db, first_epoch, &options)?;
        Ok(Arc::new(Self {
            tree: Mutex::new(BlockTree::load(&db, tables.chain.height())?),
            tables: RwLock::new(tables),
            pins: Mutex::default(),
            background: Mutex::new(Background::start(&db)?),
            db,
            first_epoch: first_epoch.clone(),
            options,
        }))
    }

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
        snapshot::finish_installing(&db)?;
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
        db = found(db, genesis, &origin, &*application)?;

        let store = Self::load(db, origin.epoch(), Options::default())?;
        store.tree.lock().holds_bodies_through(tip);
        let executor = Executor::new(store.clone(), application);
        while store.height() < tip {
            let range = store.db.range(store.height() + 1, tip, SEGMENT_BLOCKS, SEGMENT_BYTES)?;
            executor.commit_range(range)?;
            progress(Progress { stage: "blocks", done: store.height().0, total: tip.0 });
        }
        let mut batch = store.db.batch();
        batch.delete(Family::Meta, meta::REBUILD);
        batch.write_synced()?;
        Ok(store.tables.read().outcome.result)
    }
}

fn open_db(directory: &Path, origin: &ChainState) -> Result<Db> {
    Db::open(Directory::claim(directory, origin.summary().block)?)
}

fn check_not_rebuilding(db: &Db) -> Result<()> {
    match db.get::<Height>(Family::Meta, meta::REBUILD)? {
        Some(_) => Err(StoreError::refused("a rebuild did not finish; run `fhs db rebuild` again")),
        None => Ok(()),
    }
}

/// Writes the state at height 0, over whatever an earlier attempt left.
fn found(
    db: Db,
    genesis: &Genesis,
    origin: &ChainState,
    application: &dyn Application,
) -> Result<Db> {
    let db = db.without_derived()?;
    let mut state = BTreeMap::new();
    application.genesis(genesis, &mut state);
    let mut loader = Loader::new(&db, Height(0));
    for (key, value) in state.into_iter().filter(|(key, _)| !key.starts_with(RESERVED_PREFIX)) {
        loader.add(key, value)?;
    }
    let summary = origin.summary().clone();
    let receipts_root = genesis_receipts_root(summary.block);
    let outcome = Outcome::given(summary, loader.finish()?, receipts_root);
    let mut batch = db.batch();
    batch.put_part(Height(0), Part::Outcome, &outcome);
    batch.put(Family::Meta, meta::TIP, &Height(0));
    batch.write_synced()?;
    // Out of the log, so that no damage to the log takes genesis with it.
    db.flush()?;
    Ok(db)
}

pub(super) fn load_tables(db: &Arc<Db>, first: &Arc<Epoch>, options: &Options) -> Result<Tables> {
    let missing = || StoreError::Missing { path: db.directory.path().into() };
    let tip = db.get(Family::Meta, meta::TIP)?.ok_or_else(missing)?;
    let outcome: Outcome = db.require(tip, Part::Outcome)?;
    let chain = db.chain_state(first, &outcome.summary)?;
    Tables::load(db.clone(), chain, outcome, options.cache_bytes)
}
