//! Checks a snapshot's chunks as they come, and then puts it in place of the chain.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::vec;

use borsh::{BorshDeserialize, BorshSerialize};
use fhs_consensus::{Hash, Invalid};

use super::{Chunk, Entry, MAX_CHUNK_BYTES, Manifest};
use crate::LightClient;
use crate::proof::EpochProof;
use crate::state::Leaf;
use crate::state::tree::{self, Node, Path, Walker};
use crate::store::background::Background;
use crate::store::db::{Db, END, Family, decode};
use crate::store::loader::Loader;
use crate::store::open::load_tables;
use crate::store::proofs::{chain_state, epoch_of};
use crate::store::records::{Outcome, Part, meta};
use crate::store::voting::BlockTree;
use crate::store::{Result, Store, StoreError};

/// A checked chunk's keys and values.
type Pairs = Vec<(Vec<u8>, Vec<u8>)>;

#[derive(BorshSerialize, BorshDeserialize)]
struct Target {
    manifest: Manifest,
    epochs: Vec<EpochProof>,
}

/// A snapshot that is being fetched. It is saved as it grows, and the store's own chain is left
/// alone until [`Restore::finish`]. A store has one at a time.
pub struct Restore {
    store: Arc<Store>,
    manifest: Manifest,
    next: Option<Hash>,
}

impl Restore {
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
        let Some(Target { manifest, .. }) = db.get(Family::Meta, meta::SNAPSHOT)? else {
            return Ok(None);
        };
        if manifest.height() <= store.height() {
            return discard(db).map(|()| None);
        }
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
        let mut background = store.background.lock();
        background.finish(&store.tables)?;
        let (mut tables, mut tree) = (store.tables.write(), store.tree.lock());
        if self.manifest.height() <= tables.chain.height() {
            return discard(db);
        }
        let mut batch = db.batch();
        batch.put(Family::Meta, meta::SNAPSHOT_INSTALLING, &());
        batch.write()?;
        db.flush()?;
        finish_installing(db)?;
        *tables = load_tables(db, &store.first_epoch, &store.options)?;
        *tree = BlockTree::load(db, tables.chain.height())?;
        *background = Background::start(db)?;
        Ok(())
    }
}

/// Builds the derived tables from the saved chunks, if [`Restore::finish`] has asked for that.
pub(in crate::store) fn finish_installing(db: &Db) -> Result<()> {
    if db.get::<()>(Family::Meta, meta::SNAPSHOT_INSTALLING)?.is_none() {
        return Ok(());
    }
    let Target { manifest, epochs } = db
        .get(Family::Meta, meta::SNAPSHOT)?
        .ok_or_else(|| StoreError::corrupt("the snapshot's manifest is missing"))?;
    let (height, chain) = (manifest.height(), manifest.chain);
    let derived = || Family::ALL.into_iter().filter(|family| family.is_derived());
    let mut batch = db.batch();
    derived().for_each(|family| batch.delete_below(family, &END));
    batch.write()?;
    db.flush()?;
    derived().for_each(|family| db.compact(family, &END));

    let mut loader = Loader::new(db, height);
    db.for_each(Family::Staging, &[], |_, pairs| {
        decode::<Pairs>(pairs)?.into_iter().try_for_each(|(key, value)| loader.add(key, value))
    })?;
    if loader.finish()? != chain.tree_root {
        return Err(StoreError::corrupt("the saved snapshot does not give its root"));
    }

    let (mut batch, end) = (db.batch(), (height + 1).0.to_be_bytes());
    batch.delete_below(Family::Chain, &end);
    batch.delete_below(Family::Hashes, &END);
    let mut tree = BlockTree::load(db, height)?;
    tree.settle(&mut batch, [], height);
    tree.keys().for_each(|(height, hash)| batch.put(Family::Hashes, &hash.0, height));
    let vouching = chain.finality.headers.first().ok_or(Invalid::NotFinal)?;
    let outcome = Outcome::given(chain.summary, chain.tree_root, vouching.executed.receipts_root);
    batch.put_part(height, Part::Outcome, &outcome);
    batch.put_part(height, Part::Proof, &manifest.finality);
    epochs
        .iter()
        .for_each(|proof| batch.put(Family::Meta, &meta::epoch(proof.config.number), proof));
    batch.put(Family::Meta, meta::TIP, &height);
    batch.put(Family::Meta, meta::OLDEST, &(height + 1));
    batch.delete(Family::Meta, meta::SNAPSHOT_INSTALLING);
    db.set_oldest(height + 1);
    batch.write()?;
    discard(db)?;
    db.compact(Family::Chain, &end);
    Ok(())
}

fn discard(db: &Db) -> Result<()> {
    let mut batch = db.batch();
    batch.delete(Family::Meta, meta::SNAPSHOT);
    batch.delete(Family::Meta, meta::SNAPSHOT_NEXT);
    batch.delete_below(Family::Staging, &END);
    batch.write()?;
    db.flush()?;
    db.compact(Family::Staging, &END);
    Ok(())
}

/// Returns the chunk's keys and values, and where the next chunk starts.
fn check_chunk(bytes: &[u8], root: &Hash, from: &Hash) -> Result<(Pairs, Option<Hash>)> {
    if bytes.len() > MAX_CHUNK_BYTES {
        return Err(StoreError::bad_snapshot("a chunk is too large"));
    }
    let Chunk { nodes, entries } = borsh::from_slice(bytes).map_err(StoreError::bad_snapshot)?;
    let (nodes, entries) = (nodes.into_iter(), entries.into_iter());
    let mut checker = Checker { nodes, entries, pairs: Vec::new() };
    let next = tree::walk(&mut checker, root, from)?;
    if checker.nodes.len() + checker.entries.len() > 0 {
        return Err(StoreError::bad_snapshot("a chunk has parts left over"));
    }
    if next.is_some() && checker.pairs.is_empty() {
        return Err(StoreError::bad_snapshot("a chunk is empty"));
    }
    Ok((checker.pairs, next))
}

struct Checker {
    nodes: vec::IntoIter<Vec<u8>>,
    entries: vec::IntoIter<Entry>,
    pairs: Pairs,
}

impl Walker for Checker {
    type Error = StoreError;

    fn node(&mut self, _: Path, expected: &Hash) -> Result<Option<Node>> {
        let Some(bytes) = self.nodes.next() else {
            return Ok(None);
        };
        let node = Node::parse(&bytes).filter(|node| node.hash() == *expected);
        node.map(Some).ok_or_else(|| StoreError::bad_snapshot("a node is not in the proved tree"))
    }

    fn leaf(&mut self, leaf: &Leaf) -> Result<ControlFlow<()>> {
        let Some(entry) = self.entries.next() else {
            return Ok(ControlFlow::Break(()));
        };
        let value = match leaf.value() {
            Ok(value) => [value, &entry.long_value].concat(),
            Err(_) => entry.long_value,
        };
        if Leaf::new(&Hash::of(&entry.key), &value) != *leaf {
            return Err(StoreError::bad_snapshot("an entry is not its leaf's"));
        }
        self.pairs.push((entry.key, value));
        Ok(ControlFlow::Continue(()))
    }
}
