//! Writes full runs to disk and prunes, one job at a time, while commits go on.

use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Instant;

use fhs_consensus::Height;
use parking_lot::RwLock;

use super::pruning::{floor, prune};
use crate::store::disk::Db;
use crate::store::error::{Result, StoreError};
use crate::store::options::Options;
use crate::store::tables::{Filter, Run, Tables};

/// Commits wait for the job before, rather than let the next run grow beyond this.
const MAX_FULLNESS: f64 = 1.5;

/// A job ends with the filter that covers the index as it leaves it.
type Job = JoinHandle<Result<Option<Arc<Filter>>>>;

pub(crate) struct Upkeep {
    job: Option<Job>,
    started: Instant,
    /// A failed job leaves its run in memory, and no later one may overtake it.
    failure: Option<StoreError>,
}

impl Upkeep {
    /// Starts by building the filter, so that opening a store does not wait for it.
    pub(crate) fn start(db: &Arc<Db>) -> Result<Self> {
        let mut upkeep = Self { job: None, started: Instant::now(), failure: None };
        upkeep.spawn(db, Filter::build)?;
        Ok(upkeep)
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
    pub(crate) fn finish(&mut self, tables: &RwLock<Tables>) -> Result<()> {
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
    pub(crate) fn check(&mut self, tables: &RwLock<Tables>) -> Result<()> {
        if self.job.as_ref().is_none_or(JoinHandle::is_finished) {
            self.finish(tables)
        } else {
            Ok(())
        }
    }

    /// Starts the next job if one is due. `pinned` is the lowest snapshot that is being served.
    pub(crate) fn advance(
        &mut self,
        tables: &RwLock<Tables>,
        options: &Options,
        pinned: Option<Height>,
    ) -> Result<()> {
        let (db, fullness, floor) = {
            let tables = tables.read();
            (
                tables.db.clone(),
                tables.active.fullness(options),
                floor(&tables.chain, options, pinned),
            )
        };
        // Pruning waits until it can take a fair share, since it rewrites files.
        let share = options.keep_blocks.unwrap_or(0).div_ceil(4).clamp(1, options.run_blocks);
        let is_pruning_due =
            floor.since(db.oldest()) >= share && self.started.elapsed() >= options.prune_gap;
        let is_due = match self.job {
            Some(_) => fullness >= MAX_FULLNESS,
            None => fullness >= 1.0 || is_pruning_due,
        };
        if !is_due {
            return Ok(());
        }
        self.finish(tables)?;
        let mut tables = tables.write();
        let (run, last, filter) = (tables.freeze(), tables.chain.height(), tables.filter.clone());
        drop(tables);
        self.spawn(&db, move |db| {
            let filter = write_run(db, &run, last, filter)?;
            prune(db, floor)?;
            Ok(filter)
        })
    }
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
