//! Takes in a snapshot from peers, and then puts it in place of the chain.

use std::sync::Arc;

use fhs_consensus::Hash;

use super::disk::{END, Family, chain_state, epoch_of, meta};
use super::error::{Result, StoreError};
use super::handle::Store;
use super::snapshot::{
    Manifest, Target, check_chunk, discard_staged, finish_installing, staged_above,
};
use super::tables::Tables;
use super::upkeep::Upkeep;
use super::voting::Uncommitted;
use crate::LightClient;
use crate::proof::EpochProof;

/// A snapshot that is being fetched. It is saved as it grows, and the store's own chain is left
/// alone until [`Download::finish`]. A store has one at a time.
pub struct Download {
    store: Arc<Store>,
    manifest: Manifest,
    next: Option<Hash>,
}

impl Download {
    /// Checks `manifest` with `client`, and starts on it. What has been fetched of the same state
    /// is kept.
    ///
    /// `epochs` are the proofs that `client` was advanced by, which the store keeps for others.
    /// With those that it has, they must cover the manifest's epoch and the one before.
    pub fn begin(
        store: Arc<Store>,
        manifest: Manifest,
        client: &LightClient,
        mut epochs: Vec<EpochProof>,
    ) -> Result<Self> {
        let summary = &manifest.chain.summary;
        client.verify_chain(&manifest.chain).map_err(StoreError::bad_snapshot)?;
        epochs.retain(|proof| (1..=summary.epoch.number).contains(&proof.config.number));
        let chain = chain_state(summary, |number| {
            match epochs.iter().find(|proof| proof.config.number == number) {
                Some(proof) => epoch_of(&store.first_epoch, proof),
                None => store.epoch(number)?.ok_or_else(|| {
                    StoreError::refused(format!("the snapshot needs the proof of epoch {number}"))
                }),
            }
        });
        let chain = chain.map_err(|error| match error {
            StoreError::Invalid(cause) => StoreError::bad_snapshot(cause),
            error => error,
        })?;
        // The block of a change belongs to the epoch that it ends.
        let ended = chain.previous_epoch().filter(|_| summary.epoch.anchor.block == summary.block);
        let header = manifest.finality.verify(ended.unwrap_or(chain.epoch()));
        if header.map_err(StoreError::bad_snapshot)?.hash() != summary.block {
            return Err(StoreError::bad_snapshot("its finality proof is of another block"));
        }

        let same = Self::resume(store.clone())?
            .filter(|begun| begun.manifest.chain.tree_root == manifest.chain.tree_root);
        let mut batch = store.db.batch();
        let next = same.as_ref().map_or(Some(Hash::default()), |begun| begun.next);
        if same.is_none() {
            batch.delete_below(Family::Staging, &END);
        }
        batch.put(Family::Meta, meta::SNAPSHOT, &Target { manifest: manifest.clone(), epochs });
        batch.put(Family::Meta, meta::SNAPSHOT_NEXT, &next);
        batch.write()?;
        Ok(Self { store, manifest, next })
    }

    /// The snapshot that was being fetched before a restart, unless the chain has passed it.
    pub fn resume(store: Arc<Store>) -> Result<Option<Self>> {
        let db = &store.db;
        let Some(manifest) = staged_above(db, store.height())? else {
            return Ok(None);
        };
        let next = db.get(Family::Meta, meta::SNAPSHOT_NEXT)?.unwrap_or(Some(Hash::default()));
        Ok(Some(Self { store, manifest, next }))
    }

    /// What the snapshot is of.
    pub fn manifest(&self) -> &Manifest {
        &self.manifest
    }

    /// Where the next chunk must start; `None` once all are in.
    pub fn next(&self) -> Option<Hash> {
        self.next
    }

    /// The share of the keys that is in, from 0 to 1.
    pub fn progress(&self) -> f64 {
        self.next.map_or(1.0, |Hash([a, b, ..])| f64::from(u16::from_be_bytes([a, b])) / 65_536.0)
    }

    /// Checks and saves the next chunk. [`StoreError::BadSnapshot`] means that its sender lied, and
    /// that nothing has changed.
    pub fn add(&mut self, chunk: &[u8]) -> Result<()> {
        let from = self.next.ok_or_else(|| StoreError::refused("the snapshot is complete"))?;
        let (pairs, next) = check_chunk(chunk, &self.manifest.chain.tree_root, &from)?;
        let mut batch = self.store.db.batch();
        batch.put(Family::Staging, &from.0, &pairs);
        batch.put(Family::Meta, meta::SNAPSHOT_NEXT, &next);
        batch.write()?;
        self.next = next;
        Ok(())
    }

    /// Replaces the store's chain and state with the snapshot, unless the chain has passed it. The
    /// safety record stays. If the process ends midway, the next start completes it.
    ///
    /// Consensus must then start again from [`Store::recover`]. After an error the node must stop.
    pub fn finish(self) -> Result<()> {
        if self.next.is_some() {
            return Err(StoreError::refused("the snapshot is not complete"));
        }
        let (store, db) = (&self.store, &self.store.db);
        let mut upkeep = store.upkeep.lock();
        upkeep.finish(&store.tables)?;
        let (mut tables, mut tree) = (store.tables.write(), store.voting.uncommitted.lock());
        if self.manifest.height() <= tables.chain.height() {
            return discard_staged(db);
        }
        let mut batch = db.batch();
        batch.put(Family::Meta, meta::SNAPSHOT_INSTALLING, &());
        batch.write()?;
        db.flush()?;
        finish_installing(db)?;
        *tables = Tables::load(db, &store.first_epoch, store.options.cache_bytes)?;
        *tree = Uncommitted::load(db, tables.chain.height())?;
        *upkeep = Upkeep::start(db)?;
        Ok(())
    }
}
