//! A look at a database that changes nothing in it.

use std::path::Path;

use fhs_consensus::{ChainState, Height};
use fhs_genesis::Genesis;

use crate::store::disk::{Db, Directory, Family, Part, Roots, meta, require_database};
use crate::store::error::{Result, StoreError};
use crate::store::handle::Store;

impl Store {
    /// Whether some process has the database in `directory` open.
    pub fn is_in_use(directory: &Path) -> bool {
        Directory::is_locked(directory)
    }

    /// The state after the last committed block. This takes no lock and writes no file, so any user
    /// who can read the database may call it. It can fail while a node is writing.
    pub fn peek(directory: &Path, genesis: &Genesis) -> Result<ChainState> {
        let origin = genesis.chain_state()?;
        require_database(directory, origin.summary().block)?;
        let db = Db::open_read_only(directory)?;
        let tip: Option<Height> = db.get(Family::Meta, meta::TIP)?;
        let tip = tip.ok_or_else(|| StoreError::Missing { path: directory.into() })?;
        let Roots { summary, .. } = db.require(tip, Part::Roots)?;
        db.chain_state(origin.epoch(), &summary)
    }
}
