//! RocksDB's settings.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use borsh::BorshDeserialize;
use fhs_consensus::Height;
use rocksdb::{
    BlockBasedIndexType, BlockBasedOptions, Cache, CompactionDecision, DBCompactionStyle,
    DBCompressionType, DBRecoveryMode, LogLevel, Options,
};

use super::family::Family;
use crate::store::error::Result;

pub(super) const BLOCK_CACHE_BYTES: usize = 24 << 20;
pub(super) const MAX_OPEN_FILES: usize = 256;

/// Whether files in `folder` can be written past the page cache. Not every file system allows it.
#[cfg(target_os = "linux")]
pub(super) fn allows_direct_writes(folder: &Path) -> bool {
    use rustix::fs::{Mode, OFlags, open};
    open(folder, OFlags::TMPFILE | OFlags::WRONLY | OFlags::DIRECT, Mode::RUSR).is_ok()
}

#[cfg(not(target_os = "linux"))]
pub(super) fn allows_direct_writes(_: &Path) -> bool {
    false
}

pub(super) fn database(max_open_files: usize, writes_directly: bool) -> Result<Options> {
    // Space set aside for the log would dwarf all that an idle node writes.
    let mut options = Options::default().get_options_from_string("allow_fallocate=false")?;
    options.create_if_missing(true);
    options.create_missing_column_families(true);
    // Whatever is cut from the log, the families then hold one and the same prefix of the writes.
    // If that prefix lacks a synced vote, the mark shows it.
    options.set_atomic_flush(true);
    options.set_wal_recovery_mode(DBRecoveryMode::PointInTime);
    options.set_max_total_wal_size(64 << 20);
    options.set_max_background_jobs(4);
    // A vote's sync must not find a whole file waiting to be written out ahead of it.
    options.set_bytes_per_sync(1 << 20);
    // Few blocks are read back soon, and finding the page cache room for them all costs a busy node
    // a tenth of its time.
    options.set_use_direct_io_for_flush_and_compaction(writes_directly);
    options.set_avoid_unnecessary_blocking_io(true);
    options.set_enable_write_thread_adaptive_yield(false);
    options.set_allow_concurrent_memtable_write(false);
    options.set_max_open_files(max_open_files.min(MAX_OPEN_FILES) as i32);
    options.set_table_cache_num_shard_bits(2);
    options.set_max_file_opening_threads(2);
    options.set_max_manifest_file_size(4 << 20);
    options.set_log_level(LogLevel::Warn);
    options.set_max_log_file_size(1 << 20);
    options.set_keep_log_file_num(2);
    options.set_stats_dump_period_sec(0);
    options.set_stats_persist_period_sec(0);
    Ok(options)
}

/// `oldest` tells compactions which index entries have been pruned.
pub(super) fn family(family: Family, cache: &Cache, oldest: &Arc<AtomicU64>) -> Result<Options> {
    let mut options = if family.is_derived() { tiered(family)? } else { levelled() };
    options.set_compression_type(DBCompressionType::None);
    options.set_write_buffer_size(16 << 20);
    options.set_max_write_buffer_number(5);
    options.set_arena_block_size(256 << 10);
    // A stall in any family would hold up votes, so compaction may fall behind instead.
    options.set_level_zero_slowdown_writes_trigger(1 << 20);
    options.set_level_zero_stop_writes_trigger(1 << 20);
    options.set_soft_pending_compaction_bytes_limit(0);
    options.set_hard_pending_compaction_bytes_limit(0);
    // By default RocksDB rewrites files once they are thirty days old, which on one chain would
    // happen to every validator at once. Nothing here needs it: growth merges files anyway.
    options.set_ttl(0);
    options.set_periodic_compaction_seconds(0);
    options.set_block_based_table_factory(&table(family, cache));

    let is_pruned: fn(&[u8], &[u8], Height) -> bool = match family {
        Family::Transactions => is_entry_pruned,
        Family::Postings => is_row_pruned,
        _ => return Ok(options),
    };
    let oldest = oldest.clone();
    options.set_compaction_filter("pruning", move |_, key: &[u8], value: &[u8]| {
        if is_pruned(key, value, Height(oldest.load(Ordering::Relaxed))) {
            CompactionDecision::Remove
        } else {
            CompactionDecision::Keep
        }
    });
    Ok(options)
}

/// An entry of the transaction index starts with its height, and whether it is kept for ever.
fn is_entry_pruned(_key: &[u8], mut value: &[u8], oldest: Height) -> bool {
    <(Height, bool)>::deserialize(&mut value)
        .is_ok_and(|(height, is_permanent)| !is_permanent && height < oldest)
}

/// The key of a row of postings ends with the last height that it covers.
fn is_row_pruned(key: &[u8], _row: &[u8], oldest: Height) -> bool {
    key.last_chunk().is_some_and(|last| u64::from_be_bytes(*last) < oldest.0)
}

/// Large values go to blob files, which compaction never rewrites and pruning deletes whole.
fn levelled() -> Options {
    let mut options = Options::default();
    options.set_max_bytes_for_level_base(32 << 20);
    options.set_target_file_size_base(8 << 20);
    options.set_enable_blob_files(true);
    options.set_min_blob_size(2048);
    options
}

/// Runs of like size are merged, so an entry is rewritten only as the table grows severalfold.
fn tiered(family: Family) -> Result<Options> {
    let (tiers, trigger) = match family {
        // These grow with the chain and are seldom read: a filter in memory answers nearly all
        // look-ups of transactions. Fewer merges are worth some room.
        Family::Transactions | Family::Postings => {
            ("min_merge_width=6;max_read_amp=32;max_size_amplification_percent=500", 6)
        }
        _ => ("min_merge_width=3;max_read_amp=12", 4),
    };
    let text = format!("compaction_options_universal={{size_ratio=20;{tiers}}}");
    let mut options = Options::default().get_options_from_string(text)?;
    options.set_compaction_style(DBCompactionStyle::Universal);
    options.set_level_zero_file_num_compaction_trigger(trigger);
    options.set_target_file_size_base(256 << 20);
    Ok(options)
}

/// Indexes and filters are paged through the cache, so memory does not grow with the database.
fn table(family: Family, cache: &Cache) -> BlockBasedOptions {
    let mut table = BlockBasedOptions::default();
    table.set_block_cache(cache);
    table.set_cache_index_and_filter_blocks(true);
    table.set_index_type(BlockBasedIndexType::TwoLevelIndexSearch);
    table.set_pin_top_level_index_and_filter(true);
    if !matches!(family, Family::Meta | Family::Chain | Family::Keys | Family::Postings) {
        table.set_bloom_filter(10.0, false);
        table.set_partition_filters(true);
    }
    table
}
