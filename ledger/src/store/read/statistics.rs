//! Figures for metrics.

use std::fs;

use crate::store::disk::Family;
use crate::store::handle::Store;

/// How large and how busy the database is. A figure that cannot be read is zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Statistics {
    /// The size of the database's files.
    pub database_bytes: u64,
    /// Memory for writes that are only in the log so far.
    pub memtable_bytes: u64,
    /// Memory for tree nodes, the transaction filter and RocksDB's block cache.
    pub cache_bytes: u64,
    /// How much compaction has yet to rewrite.
    pub pending_compaction_bytes: u64,
    /// Whether RocksDB is holding writes back.
    pub is_write_stalled: bool,
}

impl Store {
    /// The figures as they are now.
    pub fn statistics(&self) -> Statistics {
        let db = &self.db;
        let sum = |property| Family::ALL.iter().map(|family| db.number(*family, property)).sum();
        let stalls = ["rocksdb.is-write-stopped", "rocksdb.actual-delayed-write-rate"];
        let mut statistics = Statistics {
            memtable_bytes: sum("rocksdb.size-all-mem-tables"),
            cache_bytes: (self.table_memory_bytes() + db.cache.get_usage()) as u64,
            pending_compaction_bytes: sum("rocksdb.estimate-pending-compaction-bytes"),
            is_write_stalled: stalls.iter().any(|property| db.number(Family::Meta, property) > 0),
            ..Statistics::default()
        };
        for file in fs::read_dir(db.directory.database()).into_iter().flatten().flatten() {
            statistics.database_bytes += file.metadata().map_or(0, |metadata| metadata.len());
        }
        statistics
    }

    fn table_memory_bytes(&self) -> usize {
        let tables = self.tables.read();
        let in_runs: usize = tables.runs().map(|run| run.layer.node_bytes).sum();
        in_runs + tables.cache.bytes() + tables.filter.as_ref().map_or(0, |f| f.bytes())
    }
}
