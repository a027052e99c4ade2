//! What consensus saves before it signs, and gets back after a restart.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use fhs_consensus::{
    Block, ChainState, ExecutionResult, FinalityProof, Hash, Height, NetworkKey, SafetyRecord,
    SignedHeader, SystemTransaction,
};

use super::db::{Batch, Db, Family, decode};
use super::records::{Outcome, Part, body_key, heights, meta};
use super::{Result, Store};

/// What one [`Store::save`] writes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Save<'a> {
    /// Uncommitted blocks. Any that is saved or committed already is passed over.
    pub blocks: &'a [Arc<Block>],
    /// Replaces the system transactions that wait for a block.
    pub pending: Option<&'a [SystemTransaction]>,
    /// Replaces the safety record.
    pub safety: Option<&'a SafetyRecord>,
}

/// The store's part of a [`Startup`](fhs_consensus::Startup).
#[derive(Debug)]
#[non_exhaustive]
pub struct Recovered {
    /// The state after the last committed block.
    pub committed: ChainState,
    /// Proof of that block, unless it is genesis.
    pub proof: Option<FinalityProof>,
    /// The results from the height that its header names up to its own. Right after a snapshot,
    /// only those two.
    pub results: Vec<ExecutionResult>,
    /// The uncommitted blocks.
    pub tree: Vec<Arc<Block>>,
    /// The last safety record. It has yet to be reconciled with the mark.
    pub safety: SafetyRecord,
    /// The system transactions that were waiting for a block.
    pub pending: Vec<SystemTransaction>,
}

/// The blocks that are saved but not committed. Its lock is held across each write that changes it.
pub(super) struct BlockTree {
    headers: BTreeMap<(Height, Hash), SignedHeader>,
    /// The committed blocks up to here have their bodies saved, and no rivals.
    settled: Height,
}

impl BlockTree {
    pub(super) fn load(db: &Db, settled: Height) -> Result<Self> {
        let mut headers = BTreeMap::new();
        db.for_each(Family::Meta, meta::UNCOMMITTED, |_, value| {
            let signed: SignedHeader = decode(value)?;
            headers.insert((signed.header.height, signed.header.hash()), signed);
            Ok(())
        })?;
        Ok(Self { headers, settled })
    }

    /// For a rebuild, which commits blocks that are there already.
    pub(super) fn holds_bodies_through(&mut self, height: Height) {
        self.settled = height;
    }

    pub(super) fn keys(&self) -> impl Iterator<Item = &(Height, Hash)> {
        self.headers.keys()
    }

    /// Keeps the bodies of `committed`, and drops every other block up to `tip`.
    pub(super) fn settle<'a>(
        &mut self,
        batch: &mut Batch<'_>,
        committed: impl IntoIterator<Item = &'a Block>,
        tip: Height,
    ) {
        for block in committed {
            let (height, hash) = (block.height(), block.hash());
            if self.headers.remove(&(height, hash)).is_some() {
                batch.delete(Family::Meta, &meta::uncommitted(height, &hash));
            } else if height > self.settled {
                batch.put_body(block);
            }
        }
        let above = self.headers.split_off(&(tip + 1, Hash::default()));
        for (height, hash) in std::mem::replace(&mut self.headers, above).into_keys() {
            batch.delete(Family::Meta, &meta::uncommitted(height, &hash));
            batch.delete(Family::Chain, &body_key(height, &hash));
            batch.delete(Family::Hashes, &hash.0);
        }
        self.settled = self.settled.max(tip);
    }

    fn add(&mut self, batch: &mut Batch<'_>, block: &Block) {
        let (height, hash, signed) = (block.height(), block.hash(), block.signed_header());
        if height > self.settled && self.headers.insert((height, hash), signed.clone()).is_none() {
            batch.put_body(block);
            batch.put(Family::Meta, &meta::uncommitted(height, &hash), signed);
        }
    }
}

impl Store {
    /// Writes all of `save` or none. With a safety record, it returns only once this and every
    /// earlier write is on disk. After an error the node must stop.
    pub fn save(&self, save: Save<'_>) -> Result<()> {
        let bytes = save.blocks.iter().map(|block| block.encoded().len()).sum();
        let (mut tree, mut batch) = (self.tree.lock(), self.db.batch_for(bytes));
        save.blocks.iter().for_each(|block| tree.add(&mut batch, block));
        if let Some(pending) = &save.pending {
            batch.put(Family::Meta, meta::PENDING, pending);
        }
        if let Some(safety) = save.safety {
            batch.put(Family::Meta, meta::SAFETY, safety);
        }
        batch.write()?;
        // Commits go on while this waits for the disk.
        drop(tree);
        save.safety.map_or(Ok(()), |_| self.sync())
    }

    /// Returns once every write so far is on disk.
    pub fn sync(&self) -> Result<()> {
        Ok(self.db.rocks.flush_wal(true)?)
    }

    /// Makes the database `owner`'s. If it was another node's, its safety record says nothing of
    /// what `owner` has signed, so only the certificates stay. The mark then shows the loss.
    ///
    /// The other's record is set aside for its return, since the cause may be just a wrong key file.
    pub fn claim(&self, owner: NetworkKey) -> Result<()> {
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

    /// Reads what a replica starts from.
    pub fn recover(&self) -> Result<Recovered> {
        let _no_commits = self.background.lock();
        let committed = self.chain();
        let (tip, named) = (committed.height(), committed.summary().executed);
        let ours =
            |height| self.db.part(height, Part::Outcome).map(|o| o.map(|o: Outcome| o.result));
        let mut results = vec![ours(named.height)?.unwrap_or(named)];
        for height in heights(named.height, tip) {
            results.extend(ours(height)?);
        }
        let Voting { mut tree, safety, pending, .. } = self.db.voting()?;
        tree.retain(|block| block.header().epoch >= committed.epoch().number());
        let proof = (tip > Height(0)).then(|| self.db.require(tip, Part::Proof)).transpose()?;
        Ok(Recovered { committed, proof, results, tree, safety, pending })
    }

    /// The encoding of the block with this hash, committed or not.
    pub fn raw_block(&self, hash: &Hash) -> Result<Option<Bytes>> {
        let Some(height) = self.db.get(Family::Hashes, &hash.0)? else {
            return Ok(None);
        };
        self.db.body(height, hash)
    }

    /// The headers of the blocks that are saved but not committed, by height.
    pub fn uncommitted(&self) -> Result<Vec<SignedHeader>> {
        Ok(self.tree.lock().headers.values().cloned().collect())
    }
}

/// All that [`Store::claim`] and [`Store::save`] have written.
pub(super) struct Voting {
    pub(super) owner: Option<NetworkKey>,
    pub(super) tree: Vec<Arc<Block>>,
    pub(super) safety: SafetyRecord,
    pub(super) pending: Vec<SystemTransaction>,
}

impl Db {
    pub(super) fn voting(&self) -> Result<Voting> {
        let saved = BlockTree::load(self, Height(0))?;
        let tree = saved.keys().map(|(height, hash)| self.block(*height, hash).map(Arc::new));
        Ok(Voting {
            owner: self.get(Family::Meta, meta::OWNER)?,
            tree: tree.collect::<Result<_>>()?,
            safety: self.get(Family::Meta, meta::SAFETY)?.unwrap_or_default(),
            pending: self.get(Family::Meta, meta::PENDING)?.unwrap_or_default(),
        })
    }
}
