//! Fills empty derived tables with a whole state, from genesis or a snapshot, in bounded memory.

use fhs_consensus::{Hash, Height};

use super::index::taken_entries;
use super::layer::{OnDisk, StateVersion};
use super::run::Run;
use crate::store::disk::{Change, Db};
use crate::store::error::Result;

/// About how much memory one batch of keys takes.
const BATCH_BYTES: usize = 48 << 20;
const BYTES_PER_KEY: usize = 512;
const MAX_TREE_BYTES: usize = 96 << 20;

pub(crate) struct Loader<'a> {
    db: &'a Db,
    height: Height,
    run: Run,
    batch: Vec<Change>,
    batch_bytes: usize,
}

impl<'a> Loader<'a> {
    pub(crate) fn new(db: &'a Db, height: Height) -> Self {
        Self { db, height, run: Run::default(), batch: Vec::new(), batch_bytes: 0 }
    }

    /// Adds a key that has not been added before.
    pub(crate) fn add(&mut self, key: Vec<u8>, value: Vec<u8>) -> Result<()> {
        for (hash, indexed) in taken_entries(&key, &value)? {
            self.run.transactions.insert(hash, indexed);
        }
        // A value is held twice, and a list of transactions once more as index entries.
        self.batch_bytes += BYTES_PER_KEY + 4 * (key.len() + value.len());
        self.batch.push(Change { key_hash: Hash::of(&key), key, old: None, new: Some(value) });
        if self.batch_bytes >= BATCH_BYTES { self.write_batch(false) } else { Ok(()) }
    }

    /// Returns the root of the tree.
    pub(crate) fn finish(mut self) -> Result<Hash> {
        self.write_batch(true)?;
        OnDisk(self.db, None).root()
    }

    fn write_batch(&mut self, is_last: bool) -> Result<()> {
        let mut changes = std::mem::take(&mut self.batch);
        self.batch_bytes = 0;
        changes.sort_unstable_by_key(|change| change.key_hash);
        self.run.layer.apply(&OnDisk(self.db, None), self.height, &changes)?;
        let run = std::mem::take(&mut self.run);
        if is_last || run.layer.node_bytes >= MAX_TREE_BYTES {
            return run.write(self.db, self.height, None);
        }
        // The next batch may change the same nodes again, so they stay in memory.
        run.write_all_but_tree(self.db, self.height, None)?;
        (self.run.layer.nodes, self.run.layer.node_bytes) = (run.layer.nodes, run.layer.node_bytes);
        Ok(())
    }
}
