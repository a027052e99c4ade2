//! Writes full runs to disk and prunes, one job at a time, while commits go on.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, JoinHandle};
use std::time::Instant;

use fhs_consensus::Height;
use parking_lot::RwLock;

use super::db::{Db, END, Family};
use super::filter::Filter;
use super::layer::{Disk, Source};
use super::records::{BlockInfo, Part, meta};
use super::run::Run;
use super::tables::Tables;
use super::{Result, Store, StoreError};
use crate::state::tree::LongId;

/// These bound one job, when pruning is first turned on for a long chain.
const MAX_PRUNED_BLOCKS: u64 = 65_536;
const MAX_PRUNING_WRITE_BYTES: usize = 16 << 20;

/// Rewriting more than this in a job could keep commits waiting.
const MAX_COMPACTED_BYTES: u64 = 1 << 30;

/// Commits wait for the job before, rather than let the next run grow beyond this.
const MAX_FULLNESS: f64 = 1.5;

/// A job ends with the filter that covers the index as it leaves it.
type Job = JoinHandle<Result<Option<Arc<Filter>>>>;

pub(super) struct Background {
    job: Option<Job>,
    started: Instant,
    /// A failed job leaves its run in memory, and no later one may overtake it.
    failure: Option<StoreError>,
}

impl Background {
    /// Starts by building the filter, so that opening a store does not wait for it.
    pub(super) fn start(db: &Arc<Db>) -> Result<Self> {
        let mut background = Self { job: None, started: Instant::now(), failure: None };
        background.spawn(db, Filter::build)?;
        Ok(background)
    }

    fn spawn(
        &mut self,
        db: &Arc<Db>,
        job: impl FnOnce(&Db) -> Result<Option<Arc<Filter>>> + Send + 'static,
    ) -> Result<()> {
        let (shared, builder) = (db.clone(), thread::Builder::new().name("fhs-store".into()));
        match builder.spawn(move || job(&shared)) {
            Ok(job) => (self.job, self.started) = (Some(job), Instant::now()),
            Err(error) => self.failure = Some(StoreError::at(db.directory.path())(error)),
        }
        self.failure.clone().map_or(Ok(()), Err)
    }

    /// Waits for the job, and takes in its result.
    pub(super) fn finish(&mut self, tables: &RwLock<Tables>) -> Result<()> {
        match self.job.take().map(JoinHandle::join) {
            None => {}
            Some(Ok(Ok(filter))) => {
                let retired = tables.write().retire(filter);
                drop(retired);
            }
            Some(Ok(Err(error))) => self.failure = Some(error),
            Some(Err(panic)) => std::panic::resume_unwind(panic),
        }
        self.failure.clone().map_or(Ok(()), Err)
    }

    /// Takes in the job's result if it has one.
    pub(super) fn check(&mut self, tables: &RwLock<Tables>) -> Result<()> {
        if self.job.as_ref().is_none_or(JoinHandle::is_finished) {
            self.finish(tables)
        } else {
            Ok(())
        }
    }

    /// Starts the next job if one is due.
    pub(super) fn advance(&mut self, store: &Store) -> Result<()> {
        let (options, oldest) = (&store.options, store.db.oldest());
        let fullness = store.tables.read().active.fullness(options);
        let floor = floor(store);
        // Pruning waits until it can take a fair share, since it rewrites files.
        let share = options.keep_blocks.unwrap_or(0).div_ceil(4).clamp(1, options.run_blocks);
        let is_pruning_due =
            floor.since(oldest) >= share && self.started.elapsed() >= options.prune_gap;
        let is_due = match self.job {
            Some(_) => fullness >= MAX_FULLNESS,
            None => fullness >= 1.0 || is_pruning_due,
        };
        if !is_due {
            return Ok(());
        }
        self.finish(&store.tables)?;
        let mut tables = store.tables.write();
        let (run, last, filter) = (tables.freeze(), tables.chain.height(), tables.filter.clone());
        drop(tables);
        self.spawn(&store.db, move |db| {
            let filter = write_run(db, &run, last, filter)?;
            prune(db, floor)?;
            Ok(filter)
        })
    }
}

/// The lowest height that must be kept: for the operator, for proofs, and for a peer that will go
/// on from a snapshot of ours.
fn floor(store: &Store) -> Height {
    let Some(keep_blocks) = store.options.keep_blocks else {
        return Height(0);
    };
    let chain = store.chain();
    let wanted = Height((chain.height() + 1).0.saturating_sub(keep_blocks));
    let pins = store.pins.lock();
    let pinned = pins.iter().filter(|(_, pin)| pin.strong_count() > 0).map(|(height, _)| *height);
    pinned.fold(wanted.min(chain.summary().executed.height), Height::min)
}

fn write_run(
    db: &Db,
    run: &Run,
    last: Height,
    filter: Option<Arc<Filter>>,
) -> Result<Option<Arc<Filter>>> {
    // With its blocks out of the log first, no damage to the log can leave a run ahead of them.
    db.flush()?;
    run.write(db, last, filter.as_deref())?;
    if filter.as_ref().is_none_or(|filter| filter.is_worn(db)) {
        Filter::build(db)
    } else {
        Ok(filter)
    }
}

/// Removes the blocks below `floor`, and the values that they replaced. Compactions drop their index
/// entries from then on.
fn prune(db: &Db, floor: Height) -> Result<()> {
    let oldest = db.oldest();
    let mut floor = floor.min(oldest + MAX_PRUNED_BLOCKS);
    if floor <= oldest {
        return Ok(());
    }
    let mut batch = db.batch();
    for height in (oldest.0..floor.0).map(Height) {
        if batch.size_bytes() > MAX_PRUNING_WRITE_BYTES {
            floor = height;
            break;
        }
        if let Some(BlockInfo { hash, .. }) = db.part(height, Part::Info)? {
            batch.delete(Family::Hashes, &hash.0);
        }
        for id in db.part::<Vec<LongId>>(height, Part::Replaced)?.unwrap_or_default() {
            if let Some(long) = Disk(db, None).long(&id)?.filter(|long| long.written < height) {
                batch.delete(Family::Values, &id);
                db.dead_value_bytes.fetch_add(long.value.len() as u64, Relaxed);
            }
        }
    }
    batch.put(Family::Meta, meta::OLDEST, &floor);
    batch.write_synced()?;
    // In this order, a reader that misses a record always finds that it was pruned.
    db.set_oldest(floor);
    let (mut batch, end) = (db.batch(), floor.0.to_be_bytes());
    batch.delete_below(Family::Chain, &end);
    batch.write()?;
    db.flush()?;
    db.compact(Family::Chain, &end);
    // RocksDB merges these files as new ones pile up, and takes no account of deletions.
    let value_bytes = db.number(Family::Values, "rocksdb.live-sst-files-size");
    if 2 * db.dead_value_bytes.load(Relaxed) > value_bytes && value_bytes <= MAX_COMPACTED_BYTES {
        db.dead_value_bytes.store(0, Relaxed);
        db.compact(Family::Values, &END);
    }
    tracing::debug!(oldest = floor.0, "pruned");
    Ok(())
}
