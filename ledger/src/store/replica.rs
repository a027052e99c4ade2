//! What a replica asks of the store: to save before it signs, and to get that back after a restart.

use std::sync::Arc;

use bytes::Bytes;
use fhs_consensus::{
    Block, ChainState, ExecutionResult, FinalityProof, Hash, Height, NetworkKey, SafetyRecord,
    SignedHeader, SystemTransaction,
};

use super::disk::{Family, Part, Roots, heights, meta};
use super::error::Result;
use super::handle::Store;
use super::voting::{MarkFile, MarkPlaces, Save, Saved};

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

impl Store {
    /// Writes all of `save` or none. With a safety record, it returns only once this and every
    /// earlier write is on disk. After an error the node must stop.
    pub fn save(&self, save: Save<'_>) -> Result<()> {
        self.voting.write(save)?;
        save.safety.map_or(Ok(()), |_| self.db.sync())
    }

    /// [`Store::save`] with no sync, for a record that a signer has synced.
    pub fn save_unsynced(&self, save: Save<'_>) -> Result<()> {
        self.voting.write(save)
    }

    /// Returns once every write so far is on disk.
    pub fn sync(&self) -> Result<()> {
        self.db.sync()
    }

    /// Makes the database `owner`'s. If it was another node's, its safety record says nothing of
    /// what `owner` has signed, so only the certificates stay. The mark then shows the loss.
    ///
    /// The other's record is set aside for its return, since the cause may be just a wrong key file.
    pub fn claim(&self, owner: NetworkKey) -> Result<()> {
        self.voting.claim(owner)
    }

    /// Opens the mark of the node that has [claimed](Self::claim) the database.
    pub fn open_mark(&self, places: &MarkPlaces) -> Result<MarkFile> {
        let safety: SafetyRecord = self.db.get(Family::Meta, meta::SAFETY)?.unwrap_or_default();
        places.open(self.genesis_hash(), safety.mark())
    }

    /// Reads what a replica starts from.
    pub fn recover(&self) -> Result<Recovered> {
        let _no_commits = self.upkeep.lock();
        let committed = self.chain();
        let (tip, named) = (committed.height(), committed.summary().executed);
        let ours = |height| self.db.part(height, Part::Roots).map(|o| o.map(|o: Roots| o.result));
        let mut results = vec![ours(named.height)?.unwrap_or(named)];
        for height in heights(named.height, tip) {
            results.extend(ours(height)?);
        }
        let Saved { mut tree, safety, pending, .. } = Saved::read(&self.db)?;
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
        Ok(self.voting.uncommitted.lock().headers())
    }
}
