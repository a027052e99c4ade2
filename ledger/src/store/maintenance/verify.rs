//! Checks a whole database against its genesis, and against itself.

use std::fmt::Display;
use std::ops::ControlFlow;

use fhs_consensus::{Block, ChainState, Epoch, Hash, Height, Invalid, Transaction};
use rayon::prelude::*;

use crate::proof::ProofError;
use crate::roots::BlockReceipts;
use crate::state::Leaf;
use crate::state::tree::{self, Node, Nodes, Path, Walker};
use crate::store::disk::{BlockInfo, Change, Family, Part, Roots, SEGMENT_BLOCKS, SEGMENT_BYTES};
use crate::store::error::{Result, StoreError};
use crate::store::handle::Store;
use crate::store::progress::Progress;
use crate::store::tables::{StateVersion, Tables, aliases, listed_key, taken_entries};
use crate::store::voting::Saved;
use crate::{LightClient, Receipt};

/// What [`Store::verify`] went through and found whole.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Audited {
    /// The last block's height.
    pub height: Height,
    /// Its hash.
    pub block: Hash,
    /// The state root after it.
    pub state_root: Hash,
    /// The number of blocks.
    pub blocks: u64,
    /// The number of transactions in them.
    pub transactions: u64,
    /// The number of keys in the state.
    pub keys: u64,
}

fn at_height(height: Height, cause: impl Display) -> StoreError {
    StoreError::corrupt(format!("at height {height}, {cause}"))
}

fn ensure(holds: bool, height: Height, cause: &str) -> Result<()> {
    if holds { Ok(()) } else { Err(at_height(height, cause)) }
}

impl Store {
    /// Checks the epochs back to genesis; each kept block's hashes, certificates, receipts and
    /// index entries; that every result is the certified one; and every node and value of the
    /// state. It executes nothing. Commits wait until it is done.
    pub fn verify(&self, progress: &mut dyn FnMut(Progress)) -> Result<Audited> {
        self.upkeep.lock().finish(&self.tables)?;
        let no_commits = self.upkeep.lock();
        let Roots { summary, result, tree_root, .. } = self.tables.read().roots.clone();
        let (height, state_root) = (summary.height, result.state_root);
        let mut verified = Audited { height, block: summary.block, state_root, ..<_>::default() };
        self.verify_epochs(summary.epoch.number)?;
        self.verify_blocks(&mut verified, progress)?;
        Saved::read(&self.db)?;
        // Reading a row checks its checksum.
        self.db.for_each(Family::Postings, &[], |_, _| Ok(()))?;

        let tables = self.tables.read();
        let mut audit = StateAudit { tables: &tables, keys: 0, progress };
        tree::walk(&mut audit, &tree_root, &Hash::default())?;
        verified.keys = audit.keys;
        drop(no_commits);
        Ok(verified)
    }

    fn verify_epochs(&self, last: u64) -> Result<()> {
        let mut client = Some(LightClient::new(self.first_epoch.clone()));
        for number in 1..=last {
            match (self.db.epoch_proof(number)?, &mut client) {
                (Some(proof), Some(client)) => {
                    client.advance(&proof).map_err(|cause| match cause {
                        ProofError::Invalid(cause @ Invalid::UntrustedRecovery { .. }) => {
                            cause.into()
                        }
                        cause => StoreError::corrupt(format!("epoch {number}: {cause}")),
                    })?;
                }
                // The node joined at a checkpoint, and trusts the first epoch that it has.
                _ => client = self.epoch(number)?.map(LightClient::new),
            }
        }
        Ok(())
    }

    fn verify_blocks(
        &self,
        verified: &mut Audited,
        progress: &mut dyn FnMut(Progress),
    ) -> Result<()> {
        let (db, tip, first) = (&self.db, verified.height, self.oldest().max(Height(1)));
        let total = (tip + 1).since(first);
        // The state before the first block may have been pruned with its own.
        let mut last = match db.part::<Roots>(Height(first.0 - 1), Part::Roots)? {
            Some(roots) => Some((db.chain_state(&self.first_epoch, &roots.summary)?, roots)),
            None => None,
        };
        while verified.blocks < total {
            let from = first + verified.blocks;
            let range = db.range(from, tip, SEGMENT_BLOCKS, SEGMENT_BYTES)?;
            let epoch = match &last {
                Some((chain, _)) => Some(chain.epoch().clone()),
                None => self.epoch(db.header(from)?.epoch)?,
            };
            let epoch = epoch.ok_or_else(|| at_height(from, "the epoch is missing"))?;
            let checked = range.blocks.into_par_iter().enumerate().map(|(index, encoded)| {
                let height = from + index as u64;
                let block = Block::decode(encoded).map_err(|cause| at_height(height, cause))?;
                self.verify_records(height, &block, &epoch).map(|link| (block, link))
            });
            for (block, link) in checked.collect::<Result<Vec<_>>>()? {
                last = Some(self.verify_roots(last, &block, link)?);
                verified.blocks += 1;
                verified.transactions += block.body().all().count() as u64;
            }
            let end = first + (verified.blocks - 1);
            let proved = range.proof.verify(&epoch).map_err(|cause| at_height(end, cause))?.hash();
            let is_ours = last.as_ref().is_some_and(|(chain, _)| chain.summary().block == proved);
            ensure(is_ours, end, "the finality proof is of another block")?;
            progress(Progress { stage: "blocks", done: verified.blocks, total });
        }
        Ok(())
    }

    /// Checks what needs no other block, and returns the block's link in the chain of receipts.
    fn verify_records(
        &self,
        height: Height,
        block: &Block,
        epoch: &Epoch,
    ) -> Result<BlockReceipts> {
        let db = &self.db;
        let header = block.header();
        let justified = block.signed_header().verify_final_signature(epoch).and_then(|()| {
            if header.is_recovery() {
                header.parent.verify(epoch)
            } else {
                header.verify_justification(epoch)
            }
        });
        justified.map_err(|cause| at_height(height, cause))?;
        let is_listed = db.require::<BlockInfo>(height, Part::Info)? == BlockInfo::of(block)
            && self.height_of(&block.hash())? == Some(height)
            && block.height() == height;
        ensure(is_listed, height, "the block is not the one that is listed")?;

        let hashes = Vec::from_iter(block.body().all().map(Transaction::hash));
        let receipts: Vec<Receipt> = db.require(height, Part::Receipts)?;
        let is_complete = db.require::<Vec<Hash>>(height, Part::Hashes)? == hashes;
        ensure(is_complete && receipts.len() == hashes.len(), height, "transactions are missing")?;
        for ((position, hash), receipt) in (0..).zip(&hashes).zip(&receipts) {
            let indexed = self.transaction(hash)?.map(|at| (at.height, at.position, at.receipt));
            let is_right = indexed == Some((height, position, receipt.clone()));
            ensure(is_right || !receipt.had_effect(), height, "a transaction is not indexed")?;
        }
        db.require::<Vec<Change>>(height, Part::Changes)?;
        self.touched(height)?;
        let outputs = db.outputs(height)?;
        for (position, alias) in aliases(&outputs) {
            let place = self.transaction(&alias)?.map(|at| (at.height, at.position));
            ensure(place == Some((height, position)), height, "an alias is not indexed")?;
        }
        Ok(BlockReceipts::with_outputs(block, &receipts, &outputs))
    }

    /// Checks that a block's roots follow from its parent's, and returns them.
    fn verify_roots(
        &self,
        parent: Option<(ChainState, Roots)>,
        block: &Block,
        link: BlockReceipts,
    ) -> Result<(ChainState, Roots)> {
        let (db, height, certified) = (&self.db, block.height(), block.header().executed);
        if let Some(Roots { result, .. }) = db.part(certified.height, Part::Roots)?
            && result != certified
        {
            return Err(StoreError::Diverged { ours: result.into(), certified: certified.into() });
        }
        let roots: Roots = db.require(height, Part::Roots)?;
        let Some((chain, before)) = parent else {
            let is_own = roots.receipts.is_some_and(|(_, saved)| saved == link);
            ensure(is_own, height, "the receipts do not give their root")?;
            return Ok((db.chain_state(&self.first_epoch, &roots.summary)?, roots));
        };
        let chain = chain.commit(block).map_err(|cause| at_height(height, cause))?;
        let expected = before.next(chain.summary().clone(), roots.tree_root, link);
        ensure(roots == expected, height, "the roots do not follow from the block")?;
        Ok((chain, roots))
    }
}

struct StateAudit<'a, 'b> {
    tables: &'a Tables,
    keys: u64,
    progress: &'b mut dyn FnMut(Progress),
}

impl Walker for StateAudit<'_, '_> {
    type Error = StoreError;

    fn node(&mut self, path: Path, expected: &Hash) -> Result<Option<Node>> {
        let [a, b, ..] = path.to_bytes();
        let done = u16::from_be_bytes([a, b]).into();
        (self.progress)(Progress { stage: "state", done, total: 1 << 16 });
        let node =
            Some(self.tables.node(path)?.into_owned()).filter(|node| node.hash() == *expected);
        let damaged = || StoreError::corrupt(format!("the state tree lacks its node {expected}"));
        node.map(Some).ok_or_else(damaged)
    }

    fn leaf(&mut self, leaf: &Leaf) -> Result<ControlFlow<()>> {
        let tables = self.tables;
        let (key, value) = (tables.key_of(leaf)?, tables.value_of(leaf)?);
        let damaged = |cause| {
            StoreError::corrupt(format!("the state's key with hash {} {cause}", leaf.key_hash()))
        };
        if Leaf::new(&Hash::of(&key), &value) != *leaf {
            return Err(damaged("has another value"));
        }
        let is_listed = match tables.in_runs(|run| run.layer.keys.get(&key)) {
            Some(came) => *came,
            None => tables.db.get::<()>(Family::Keys, &listed_key(&key))?.is_some(),
        };
        if !is_listed {
            return Err(damaged("is not listed"));
        }
        for (hash, indexed) in taken_entries(&key, &value)? {
            if tables.transaction(&hash)? != indexed.included(Height(0)) {
                return Err(damaged("names a transaction that is not indexed"));
            }
        }
        self.keys += 1;
        Ok(ControlFlow::Continue(()))
    }
}
