//! The [`Store`], which holds the parts of one database together, and how it is opened.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use fhs_consensus::{ChainState, Epoch, Hash, Height};
use fhs_genesis::Genesis;
use parking_lot::{Mutex, RwLock};

use super::disk::{Db, Directory, Family, Part, Roots, meta, require_database};
use super::error::{Result, StoreError};
use super::options::Options;
use super::snapshot::{Pins, finish_installing, staged_above};
use super::tables::{Loader, RESERVED_PREFIX, Tables};
use super::upkeep::Upkeep;
use super::voting::Voting;
use crate::Application;
use crate::roots::genesis_receipts_root;

/// One node's database, shared by all of its threads. Only one process can hold it open.
pub struct Store {
    // The locks are taken in the order of these fields.
    /// Held by whoever moves the committed chain on.
    pub(super) upkeep: Mutex<Upkeep>,
    pub(super) tables: RwLock<Tables>,
    pub(super) voting: Voting,
    pub(super) pins: Pins,
    pub(super) db: Arc<Db>,
    pub(super) first_epoch: Arc<Epoch>,
    pub(super) options: Options,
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

    /// Opens the database in `directory`, or makes one with the state that `application` gives
    /// `genesis`. It refuses one of another genesis or a newer format, and one that is in use.
    pub fn open(
        directory: &Path,
        genesis: &Genesis,
        application: &dyn Application,
        options: Options,
    ) -> Result<Arc<Self>> {
        let origin = genesis.chain_state()?;
        let directory = Directory::acquire(directory, origin.summary().block)?;
        let mut db = Db::open_with(directory, options.max_open_files, false)?;
        check_not_rebuilding(&db)?;
        if db.get::<Height>(Family::Meta, meta::TIP)?.is_none() {
            db = write_genesis_state(db, genesis, &origin, application)?;
        }
        let store = Self::load(db, origin.epoch(), options)?;
        staged_above(&store.db, store.height())?;
        Ok(store)
    }

    /// Opens a database that exists, for jobs that execute nothing.
    pub(super) fn open_existing(directory: &Path, origin: &ChainState) -> Result<Arc<Self>> {
        require_database(directory, origin.summary().block)?;
        let db = open_db(directory, origin)?;
        check_not_rebuilding(&db)?;
        Self::load(db, origin.epoch(), Options::default())
    }

    pub(super) fn load(db: Db, first_epoch: &Arc<Epoch>, options: Options) -> Result<Arc<Self>> {
        finish_installing(&db)?;
        let db = Arc::new(db);
        let tables = Tables::load(&db, first_epoch, options.cache_bytes)?;
        Ok(Arc::new(Self {
            voting: Voting::load(&db, tables.chain.height())?,
            tables: RwLock::new(tables),
            pins: Pins::default(),
            upkeep: Mutex::new(Upkeep::start(&db)?),
            db,
            first_epoch: first_epoch.clone(),
            options,
        }))
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        self.db.stop();
        if let Err(error) = self.upkeep.get_mut().finish(&self.tables) {
            tracing::warn!(%error, "a background write failed; the next start will repeat it");
        }
    }
}

pub(super) fn open_db(directory: &Path, origin: &ChainState) -> Result<Db> {
    Db::open(Directory::acquire(directory, origin.summary().block)?)
}

fn check_not_rebuilding(db: &Db) -> Result<()> {
    match db.get::<Height>(Family::Meta, meta::REBUILD)? {
        Some(_) => Err(StoreError::refused("a rebuild did not finish; run `fhs db rebuild` again")),
        None => Ok(()),
    }
}

/// Writes the state at height 0, over whatever an earlier attempt left.
pub(super) fn write_genesis_state(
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
    let roots = Roots::given(summary, loader.finish()?, receipts_root);
    let mut batch = db.batch();
    batch.put_part(Height(0), Part::Roots, &roots);
    batch.put(Family::Meta, meta::TIP, &Height(0));
    batch.write_synced()?;
    // Out of the log, so that no damage to the log takes genesis with it.
    db.flush()?;
    Ok(db)
}
