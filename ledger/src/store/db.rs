//! RocksDB, and the families of keys in it.

use std::fs;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use borsh::{BorshDeserialize, BorshSerialize};
use fhs_consensus::{Height, encode};
use rocksdb::{
    Cache, ColumnFamily, ColumnFamilyDescriptor, DB, DBRawIterator, FlushOptions,
    IngestExternalFileOptions, ReadOptions, SstFileWriter, WriteBatch, WriteOptions,
};

use super::directory::Directory;
use super::records::meta;
use super::{Result, StoreError, tuning};

/// Above every key of every family.
pub(super) const END: [u8; 65] = [0xff; 65];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Family {
    /// Single records, epochs and the list of uncommitted blocks: see [`meta`].
    Meta,
    /// Each block and what executing it gave, by height: see [`Part`](super::records::Part).
    Chain,
    /// A block's hash to its height.
    Hashes,
    /// The checked chunks of a snapshot that is being fetched.
    Staging,
    /// The state tree's nodes, by path.
    Nodes,
    /// A key's hash to the key.
    Preimages,
    /// The values that are too long for a leaf, past ones too: see [`Long`](super::layer::Long).
    Values,
    /// The state's keys in order, each behind a zero byte.
    Keys,
    /// A transaction's hash to its place and receipt.
    Transactions,
    /// Where each account was touched and each key changed.
    Postings,
}

impl Family {
    pub(super) const ALL: [Self; 10] = [
        Self::Meta,
        Self::Chain,
        Self::Hashes,
        Self::Staging,
        Self::Nodes,
        Self::Preimages,
        Self::Values,
        Self::Keys,
        Self::Transactions,
        Self::Postings,
    ];

    /// Whether it follows from the chain, and is written in sorted runs instead of through the log.
    pub(super) fn is_derived(self) -> bool {
        !matches!(self, Self::Meta | Self::Chain | Self::Hashes | Self::Staging)
    }

    fn name(self) -> &'static str {
        match self {
            Self::Meta => rocksdb::DEFAULT_COLUMN_FAMILY_NAME,
            Self::Chain => "chain",
            Self::Hashes => "hashes",
            Self::Staging => "staging",
            Self::Nodes => "nodes",
            Self::Preimages => "preimages",
            Self::Values => "values",
            Self::Keys => "keys",
            Self::Transactions => "transactions",
            Self::Postings => "postings",
        }
    }
}

pub(super) struct Db {
    pub(super) rocks: DB,
    pub(super) cache: Cache,
    oldest: Arc<AtomicU64>,
    /// How much of [`Family::Values`] has been deleted since it was last compacted.
    pub(super) dead_value_bytes: AtomicU64,
    is_stopping: AtomicBool,
    /// After `rocks`, so that the lock outlasts it.
    pub(super) directory: Directory,
}

impl Db {
    pub(super) fn open(directory: Directory) -> Result<Self> {
        let (cache, oldest) = (Cache::new_lru_cache(tuning::BLOCK_CACHE_BYTES), Arc::default());
        let mut families = Vec::new();
        for family in Family::ALL {
            let options = tuning::family(family, &cache, &oldest)?;
            families.push(ColumnFamilyDescriptor::new(family.name(), options));
        }
        let rocks = DB::open_cf_descriptors(&tuning::database()?, directory.database(), families)?;
        let (dead_value_bytes, is_stopping) = Default::default();
        let db = Self { rocks, cache, oldest, dead_value_bytes, is_stopping, directory };
        db.set_oldest(db.get(Family::Meta, meta::OLDEST)?.unwrap_or_default());
        Ok(db)
    }

    pub(super) fn handle(&self, family: Family) -> &ColumnFamily {
        self.rocks.cf_handle(family.name()).expect("every family is opened")
    }

    pub(super) fn oldest(&self) -> Height {
        Height(self.oldest.load(Ordering::Acquire))
    }

    pub(super) fn set_oldest(&self, height: Height) {
        self.oldest.store(height.0, Ordering::Release);
    }

    /// Asks background work that can be left undone to end.
    pub(super) fn stop(&self) {
        self.is_stopping.store(true, Ordering::Relaxed);
    }

    pub(super) fn is_stopping(&self) -> bool {
        self.is_stopping.load(Ordering::Relaxed)
    }

    pub(super) fn get<T: BorshDeserialize>(&self, family: Family, key: &[u8]) -> Result<Option<T>> {
        let value = self.rocks.get_pinned_cf(self.handle(family), key)?;
        value.map(|bytes| decode(&bytes)).transpose()
    }

    /// A cursor over the keys that start with `prefix`. Check its `status` when it runs out.
    pub(super) fn cursor(&self, family: Family, prefix: &[u8]) -> DBRawIterator<'_> {
        let mut options = ReadOptions::default();
        options.set_iterate_range(rocksdb::PrefixRange(prefix));
        options.fill_cache(false);
        self.rocks.raw_iterator_cf_opt(self.handle(family), options)
    }

    /// Shows `visit` each key that starts with `prefix`, in order, and its value.
    pub(super) fn for_each(
        &self,
        family: Family,
        prefix: &[u8],
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<()>,
    ) -> Result<()> {
        let mut cursor = self.cursor(family, prefix);
        cursor.seek_to_first();
        while let Some((key, value)) = cursor.item() {
            visit(key, value)?;
            cursor.next();
        }
        Ok(cursor.status()?)
    }

    pub(super) fn number(&self, family: Family, property: &str) -> u64 {
        self.rocks.property_int_value_cf(self.handle(family), property).ok().flatten().unwrap_or(0)
    }

    pub(super) fn batch(&self) -> Batch<'_> {
        self.batch_for(0)
    }

    /// With room for `bytes` and a few small records, so that it is not copied as it grows.
    pub(super) fn batch_for(&self, bytes: usize) -> Batch<'_> {
        Batch { db: self, writes: WriteBatch::with_capacity_bytes(bytes + (8 << 10)) }
    }

    /// Moves all that is in the log to table files, and lets the log go.
    pub(super) fn flush(&self) -> Result<()> {
        let families = Family::ALL.map(|family| self.handle(family));
        Ok(self.rocks.flush_cfs_opt(&families, &FlushOptions::default())?)
    }

    /// Adds `rows`, which are in order, as one table file. `None` deletes a key. Atomic and synced.
    pub(super) fn ingest<K: AsRef<[u8]>, V: AsRef<[u8]>>(
        &self,
        family: Family,
        rows: impl IntoIterator<Item = (K, Option<V>)>,
    ) -> Result<()> {
        let mut rows = rows.into_iter().peekable();
        if rows.peek().is_none() {
            return Ok(());
        }
        let path = self.directory.scratch().join(family.name()).with_extension("sst");
        // A file left by a failure may be linked into the database, so it must not be overwritten.
        fs::remove_file(&path).ok();
        let options = tuning::family(family, &self.cache, &self.oldest)?;
        let mut writer = SstFileWriter::create(&options);
        writer.open(&path)?;
        for (key, value) in rows {
            match value {
                Some(value) => writer.put(key, value)?,
                None => writer.delete(key)?,
            }
        }
        writer.finish()?;
        let mut options = IngestExternalFileOptions::default();
        options.set_move_files(true);
        Ok(self.rocks.ingest_external_file_cf_opts(self.handle(family), &options, vec![path])?)
    }

    /// Empties the derived families without reading them, since they may be damaged.
    pub(super) fn without_derived(mut self) -> Result<Self> {
        let is_used = |family: &Family| self.number(*family, "rocksdb.total-sst-files-size") > 0;
        let derived = Family::ALL.into_iter().filter(|family| family.is_derived());
        let used = Vec::from_iter(derived.filter(is_used));
        if used.is_empty() {
            return Ok(self);
        }
        used.into_iter().try_for_each(|family| self.rocks.drop_cf(family.name()))?;
        // Opening makes them again. The binding's `create_cf` would free a compaction filter that
        // RocksDB goes on using.
        let directory = self.directory.clone();
        drop(self);
        Self::open(directory)
    }

    /// Gives back the space of what has been deleted below `end`.
    pub(super) fn compact(&self, family: Family, end: &[u8]) {
        self.rocks.compact_range_cf(self.handle(family), None::<&[u8]>, Some(end));
    }
}

pub(super) fn decode<T: BorshDeserialize>(bytes: &[u8]) -> Result<T> {
    borsh::from_slice(bytes).map_err(|cause| {
        StoreError::corrupt(format!("cannot read a {}: {cause}", std::any::type_name::<T>()))
    })
}

/// Writes that reach the database together or not at all.
pub(super) struct Batch<'a> {
    db: &'a Db,
    writes: WriteBatch,
}

impl Batch<'_> {
    pub(super) fn put(&mut self, family: Family, key: &[u8], value: &impl BorshSerialize) {
        self.put_bytes(family, key, &encode(value));
    }

    pub(super) fn put_bytes(&mut self, family: Family, key: &[u8], value: &[u8]) {
        self.writes.put_cf(self.db.handle(family), key, value);
    }

    pub(super) fn size_bytes(&self) -> usize {
        self.writes.size_in_bytes()
    }

    pub(super) fn delete(&mut self, family: Family, key: &[u8]) {
        self.writes.delete_cf(self.db.handle(family), key);
    }

    pub(super) fn delete_below(&mut self, family: Family, end: &[u8]) {
        self.writes.delete_range_cf(self.db.handle(family), &[][..], end);
    }

    /// Survives the end of the process, but a power cut only after the next synced write.
    pub(super) fn write(self) -> Result<()> {
        Ok(self.db.rocks.write(self.writes)?)
    }

    /// Returns once this and all earlier writes are on disk.
    pub(super) fn write_synced(self) -> Result<()> {
        let mut options = WriteOptions::default();
        options.set_sync(true);
        Ok(self.db.rocks.write_opt(self.writes, &options)?)
    }
}
