//! What consensus saves before it signs, and gets back after a restart.

use std::sync::Arc;

use fhs_consensus::{Block, Height, NetworkKey, SafetyRecord, SystemTransaction};
use parking_lot::Mutex;

use super::uncommitted::Uncommitted;
use crate::store::disk::{Db, Family, meta};
use crate::store::error::Result;

/// What one `Store::save` writes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Save<'a> {
    /// Uncommitted blocks. Any that is saved or committed already is passed over.
    pub blocks: &'a [Arc<Block>],
    /// Replaces the system transactions that wait for a block.
    pub pending: Option<&'a [SystemTransaction]>,
    /// Replaces the safety record.
    pub safety: Option<&'a SafetyRecord>,
}

/// Writes what a validator must not forget.
pub(crate) struct Voting {
    db: Arc<Db>,
    pub(crate) uncommitted: Mutex<Uncommitted>,
}

impl Voting {
    pub(crate) fn load(db: &Arc<Db>, tip: Height) -> Result<Self> {
        Ok(Self { db: db.clone(), uncommitted: Mutex::new(Uncommitted::load(db, tip)?) })
    }

    pub(crate) fn write(&self, save: Save<'_>) -> Result<()> {
        let bytes = save.blocks.iter().map(|block| block.encoded().len()).sum();
        let (mut tree, mut batch) = (self.uncommitted.lock(), self.db.batch_for(bytes));
        save.blocks.iter().for_each(|block| tree.add(&mut batch, block));
        if let Some(pending) = &save.pending {
            batch.put(Family::Meta, meta::PENDING, pending);
        }
        if let Some(safety) = save.safety {
            batch.put(Family::Meta, meta::SAFETY, safety);
        }
        batch.write()
    }

    pub(crate) fn claim(&self, owner: NetworkKey) -> Result<()> {
        let previous: Option<NetworkKey> = self.db.get(Family::Meta, meta::OWNER)?;
        if previous == Some(owner) {
            return Ok(());
        }
        let theirs: SafetyRecord = self.db.get(Family::Meta, meta::SAFETY)?.unwrap_or_default();
        let mut batch = self.db.batch();
        if let Some(previous) = previous {
            batch.put(Family::Meta, &meta::set_aside(&previous), &theirs);
        }
        let SafetyRecord { high_qc, entry, .. } = theirs;
        let ours = self.db.get(Family::Meta, &meta::set_aside(&owner))?;
        let ours = ours.unwrap_or(SafetyRecord { high_qc, entry, ..<_>::default() });
        batch.put(Family::Meta, meta::SAFETY, &ours);
        batch.put(Family::Meta, meta::OWNER, &owner);
        batch.write_synced()
    }
}

/// All that [`Voting`] has written.
pub(crate) struct Saved {
    pub(crate) owner: Option<NetworkKey>,
    pub(crate) tree: Vec<Arc<Block>>,
    pub(crate) safety: SafetyRecord,
    pub(crate) pending: Vec<SystemTransaction>,
}

impl Saved {
    pub(crate) fn read(db: &Db) -> Result<Self> {
        let saved = Uncommitted::load(db, Height(0))?;
        let tree = saved.keys().map(|(height, hash)| db.block(*height, hash).map(Arc::new));
        Ok(Self {
            owner: db.get(Family::Meta, meta::OWNER)?,
            tree: tree.collect::<Result<_>>()?,
            safety: db.get(Family::Meta, meta::SAFETY)?.unwrap_or_default(),
            pending: db.get(Family::Meta, meta::PENDING)?.unwrap_or_default(),
        })
    }
}
