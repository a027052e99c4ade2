//! The store's settings.

use std::time::Duration;

/// How much a store keeps, on disk and in memory.
#[derive(Clone, Debug)]
pub struct Options {
    /// Keep at least this many of the latest blocks, and prune the rest. `None` keeps all.
    pub keep_blocks: Option<u64>,
    /// Memory for the state tree. The default holds a million accounts.
    pub cache_bytes: usize,
    /// Keep no more table files open than this, if it is less than the store would choose.
    pub max_open_files: usize,
    /// A run goes to disk once it indexes this many transactions. This and the next two bound the
    /// work of a restart.
    pub(super) run_transactions: usize,
    /// ... or spans this many blocks.
    pub(super) run_blocks: u64,
    /// ... or its blocks' changes to the state take this many bytes.
    pub(super) run_change_bytes: usize,
    /// Pruning ends a run early, but no sooner than this after the last.
    pub(super) prune_gap: Duration,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            keep_blocks: None,
            cache_bytes: 96 << 20,
            max_open_files: usize::MAX,
            run_transactions: 150_000,
            run_blocks: 8192,
            run_change_bytes: 32 << 20,
            prune_gap: Duration::from_secs(2),
        }
    }
}
