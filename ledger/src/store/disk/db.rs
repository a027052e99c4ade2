//! RocksDB, and the families of keys in it.

use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use borsh::{BorshDeserialize, BorshSerialize};
use fhs_consensus::{Height, encode};
use rocksdb::{
    Cache, ColumnFamily, ColumnFamilyDescriptor, DB, DBRawIterator, FlushOptions,
    IngestExternalFileOptions, ReadOptions, SstFileWriter, WriteBatch, WriteOptions,
};

use super::directory::Directory;
use super::family::{Family, meta};
use super::tuning;
use crate::store::error::{Result, StoreError};

pub(crate) struct Db {
    pub(crate) rocks: DB,
    pub(crate) cache: Cache,
    oldest: Arc<AtomicU64>,
    /// How much of [`Family::Values`] has been deleted since it was last compacted.
    pub(crate) dead_value_bytes: AtomicU64,
    is_stopping: AtomicBool,
    max_open_files: usize,
    /// After `rocks`, so that the lock outlasts it.
    pub(crate) directory: Directory,
}

impl Db {
    pub(crate) fn open(directory: Directory) -> Result<Self> {
        Self::open_with(directory, tuning::MAX_OPEN_FILES, false)
    }

    /// Reads the database in `path` without locking or changing it.
    pub(crate) fn open_read_only(path: &Path) -> Result<Self> {
        Self::open_with(Directory::unlocked(path), tuning::MAX_OPEN_FILES, true)
    }

    pub(crate) fn open_with(
        directory: Directory,
        max_open_files: usize,
        is_read_only: bool,
    ) -> Result<Self> {
        let (cache, oldest) = (Cache::new_lru_cache(tuning::BLOCK_CACHE_BYTES), Arc::default());
        let mut families = Vec::new();
        for family in Family::ALL {
            let options = tuning::family(family, &cache, &oldest)?;
            families.push(ColumnFamilyDescriptor::new(family.name(), options));
        }
        // It may be a mount of its own.
        let folder = Some(directory.database()).filter(|it| it.exists());
        let folder = folder.as_deref().unwrap_or(directory.path());
        let writes_directly = !is_read_only && tuning::allows_direct_writes(folder);
        let (options, path) =
            (tuning::database(max_open_files, writes_directly)?, directory.database());
        let rocks = match is_read_only {
            true => DB::open_cf_descriptors_read_only(&options, path, families, false)?,
            false => DB::open_cf_descriptors(&options, path, families)?,
        };
        let (dead_value_bytes, is_stopping) = Default::default();
        let db =
            Self { rocks, cache, oldest, dead_value_bytes, is_stopping, max_open_files, directory };
        db.set_oldest(db.get(Family::Meta, meta::OLDEST)?.unwrap_or_default());
        Ok(db)
    }

    pub(crate) fn handle(&self, family: Family) -> &ColumnFamily {
        self.rocks.cf_handle(family.name()).expect("every family is opened")
    }

    pub(crate) fn oldest(&self) -> Height {
        Height(self.oldest.load(Ordering::Acquire))
    }

    pub(crate) fn set_oldest(&self, height: Height) {
        self.oldest.store(height.0, Ordering::Release);
    }

    /// Asks background work that can be left undone to end.
    pub(crate) fn stop(&self) {
        self.is_stopping.store(true, Ordering::Relaxed);
    }

    pub(crate) fn is_stopping(&self) -> bool {
        self.is_stopping.load(Ordering::Relaxed)
    }

    pub(crate) fn get<T: BorshDeserialize>(&self, family: Family, key: &[u8]) -> Result<Option<T>> {
        let value = self.rocks.get_pinned_cf(self.handle(family), key)?;
        value.map(|bytes| decode(&bytes)).transpose()
    }

    /// A cursor over the keys that start with `prefix`. Check its `status` when it runs out.
    pub(crate) fn cursor(&self, family: Family, prefix: &[u8]) -> DBRawIterator<'_> {
        let mut options = ReadOptions::default();
        options.set_iterate_range(rocksdb::PrefixRange(prefix));
        options.fill_cache(false);
        self.rocks.raw_iterator_cf_opt(self.handle(family), options)
    }

    /// Shows `visit` each key that starts with `prefix`, in order, and its value.
    pub(crate) fn for_each(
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

    pub(crate) fn number(&self, family: Family, property: &str) -> u64 {
        self.rocks.property_int_value_cf(self.handle(family), property).ok().flatten().unwrap_or(0)
    }

    pub(crate) fn batch(&self) -> Batch<'_> {
        self.batch_for(0)
    }

    /// With room for `bytes` and a few small records, so that it is not copied as it grows.
    pub(crate) fn batch_for(&self, bytes: usize) -> Batch<'_> {
        Batch { db: self, writes: WriteBatch::with_capacity_bytes(bytes + (8 << 10)) }
    }

    /// Returns once every write so far is on disk.
    pub(crate) fn sync(&self) -> Result<()> {
        Ok(self.rocks.flush_wal(true)?)
    }

    /// Moves all that is in the log to table files, and lets the log go.
    pub(crate) fn flush(&self) -> Result<()> {
        let families = Family::ALL.map(|family| self.handle(family));
        Ok(self.rocks.flush_cfs_opt(&families, &FlushOptions::default())?)
    }

    /// Adds `rows`, which are in order, as one table file. `None` deletes a key. Atomic and synced.
    ///
    /// A write batch would cost about as much, but votes would wait for all of it, and here they
    /// wait only while the file is linked in.
    pub(crate) fn ingest<K: AsRef<[u8]>, V: AsRef<[u8]>>(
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
    pub(crate) fn without_derived(mut self) -> Result<Self> {
        let is_used = |family: &Family| self.number(*family, "rocksdb.total-sst-files-size") > 0;
        let derived = Family::ALL.into_iter().filter(|family| family.is_derived());
        let used = Vec::from_iter(derived.filter(is_used));
        if used.is_empty() {
            return Ok(self);
        }
        used.into_iter().try_for_each(|family| self.rocks.drop_cf(family.name()))?;
        // Opening makes them again. The binding's `create_cf` would free a compaction filter that
        // RocksDB goes on using.
        let (directory, max_open_files) = (self.directory.clone(), self.max_open_files);
        drop(self);
        Self::open_with(directory, max_open_files, false)
    }

    /// Gives back the space of what has been deleted below `end`.
    pub(crate) fn compact(&self, family: Family, end: &[u8]) {
        self.rocks.compact_range_cf(self.handle(family), None::<&[u8]>, Some(end));
    }
}

pub(crate) fn decode<T: BorshDeserialize>(bytes: &[u8]) -> Result<T> {
    borsh::from_slice(bytes).map_err(|cause| {
        StoreError::corrupt(format!("cannot read a {}: {cause}", std::any::type_name::<T>()))
    })
}

/// Writes that reach the database together or not at all.
pub(crate) struct Batch<'a> {
    db: &'a Db,
    writes: WriteBatch,
}

impl Batch<'_> {
    pub(crate) fn put(&mut self, family: Family, key: &[u8], value: &impl BorshSerialize) {
        self.put_bytes(family, key, &encode(value));
    }

    pub(crate) fn put_bytes(&mut self, family: Family, key: &[u8], value: &[u8]) {
        self.writes.put_cf(self.db.handle(family), key, value);
    }

    pub(crate) fn size_bytes(&self) -> usize {
        self.writes.size_in_bytes()
    }

    pub(crate) fn delete(&mut self, family: Family, key: &[u8]) {
        self.writes.delete_cf(self.db.handle(family), key);
    }

    pub(crate) fn delete_below(&mut self, family: Family, end: &[u8]) {
        self.writes.delete_range_cf(self.db.handle(family), &[][..], end);
    }

    /// Survives the end of the process, but a power cut only after the next synced write.
    pub(crate) fn write(self) -> Result<()> {
        Ok(self.db.rocks.write(self.writes)?)
    }

    /// Returns once this and all earlier writes are on disk.
    pub(crate) fn write_synced(self) -> Result<()> {
        let mut options = WriteOptions::default();
        options.set_sync(true);
        Ok(self.db.rocks.write_opt(self.writes, &options)?)
    }
}
