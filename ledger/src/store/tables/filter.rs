//! A Bloom filter over every transaction in the index on disk.
//!
//! Nearly every look-up is for a new transaction. RocksDB would ask a filter in each sorted run;
//! this answers with one read from memory, which halves the store's cost for a log entry. Once a
//! chain outgrows it, more and more look-ups go on to RocksDB.

use std::hint::black_box;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use fhs_consensus::Hash;

use crate::store::disk::{Db, Family};
use crate::store::error::Result;

/// At this load, about one new hash in seventy passes.
const HASHES_PER_WORD: u64 = 5;
const MIN_WORDS: u64 = (1 << 20) / 8;
const MAX_WORDS: u64 = (48 << 20) / 8;

/// Reading more than this to build a filter again would hold up the next run.
const MAX_REBUILD_HASHES: u64 = 16_000_000;

pub(crate) struct Filter {
    words: Vec<AtomicU64>,
    inserted: AtomicU64,
}

impl Filter {
    /// Reads the whole index. `None` if it is too large to filter, or the store is closing.
    pub(crate) fn build(db: &Db) -> Result<Option<Arc<Self>>> {
        let hashes = estimate(db);
        if hashes > 6 * MAX_WORDS * HASHES_PER_WORD {
            return Ok(None);
        }
        let length = (4 * hashes / HASHES_PER_WORD).clamp(MIN_WORDS, MAX_WORDS);
        let words = (0..length).map(|_| AtomicU64::new(0)).collect();
        let filter = Self { words, inserted: AtomicU64::new(0) };
        let mut cursor = db.cursor(Family::Transactions, &[]);
        cursor.seek_to_first();
        while let Some(key) = cursor.key() {
            if db.is_stopping() {
                return Ok(None);
            }
            key.try_into().into_iter().for_each(|hash| filter.insert(&Hash(hash)));
            cursor.next();
        }
        cursor.status()?;
        Ok(Some(Arc::new(filter)))
    }

    /// Whether it is overfull, and a new one would be larger or rid of pruned hashes.
    pub(crate) fn is_worn(&self, db: &Db) -> bool {
        self.inserted.load(Relaxed) > self.words.len() as u64 * HASHES_PER_WORD
            && estimate(db) <= MAX_REBUILD_HASHES
    }

    /// Only one thread inserts at a time.
    pub(crate) fn insert(&self, hash: &Hash) {
        let (word, bits) = self.locate(hash);
        word.store(word.load(Relaxed) | bits, Relaxed);
        self.inserted.store(self.inserted.load(Relaxed) + 1, Relaxed);
    }

    pub(crate) fn may_hold(&self, hash: &Hash) -> bool {
        let (word, bits) = self.locate(hash);
        word.load(Relaxed) & bits == bits
    }

    /// Brings the words of these hashes into the processor's cache, all at once.
    pub(crate) fn warm(&self, hashes: &[Hash]) {
        black_box(hashes.iter().fold(0, |all, hash| all ^ self.locate(hash).0.load(Relaxed)));
    }

    pub(crate) fn bytes(&self) -> usize {
        8 * self.words.len()
    }

    /// Words are in the order of hashes, so a sorted run fills them in one pass.
    fn locate(&self, hash: &Hash) -> (&AtomicU64, u64) {
        let top = u32::from_be_bytes(std::array::from_fn(|index| hash.0[index]));
        let index = (u64::from(top) * self.words.len() as u64) >> 32;
        let bits = hash.0[27..].iter().fold(0, |bits, byte| bits | 1 << (byte & 63));
        (&self.words[index as usize], bits)
    }
}

fn estimate(db: &Db) -> u64 {
    db.number(Family::Transactions, "rocksdb.estimate-num-keys")
}
