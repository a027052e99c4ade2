//! Executes committed blocks while consensus goes on with the next views.

use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender};
use std::time::Duration;

use fhs_consensus::{Cause, Commit, Transition};
use fhs_driver::Input;
use fhs_ledger::Executor;
use fhs_ledger::store::{CommitReport, Executed};
use fhs_monitoring::{Outcome, Pulse, Stage};

use super::{Errand, Hub};
use crate::Error;
use crate::budget::Permit;

/// On a busy chain each vote's sync covers the commits before it. After this long a pause, we sync.
const SYNC_AFTER: Duration = Duration::from_millis(200);

/// The time of fewer transactions than this is mostly fixed cost, and not worth a wake-up.
const TIMED_TRANSACTIONS: usize = 128;

/// A commit that waits for execution.
pub(super) struct Job {
    pub(super) commit: Commit,
    pub(super) done: Sender<()>,
    pub(super) _permit: Permit,
}

pub(super) struct Execution {
    pub(super) hub: Arc<Hub>,
    pub(super) executor: Executor,
    pub(super) jobs: Receiver<Job>,
    pub(super) halt_height: Option<fhs_consensus::Height>,
}

impl Execution {
    pub(super) fn run(self, pulse: &Pulse) -> Result<(), Error> {
        loop {
            let mut job = match self.jobs.recv_timeout(SYNC_AFTER) {
                Ok(job) => job,
                Err(RecvTimeoutError::Timeout | RecvTimeoutError::Disconnected) => {
                    pulse.beat();
                    self.hub.store.sync()?;
                    pulse.rest();
                    let Ok(job) = self.jobs.recv() else { return Ok(()) };
                    job
                }
            };
            pulse.beat();
            let is_cut = crate::halt::trim(&mut job.commit, self.halt_height);
            let mempool = &self.hub.mempool;
            let report =
                self.executor.commit(&job.commit, |hashes| mempool.are_verified(hashes))?;
            mempool.read_work_limit();
            for executed in &report.blocks {
                mempool.settle(&executed.block, &executed.receipts);
                self.hub.send(Errand::local(Input::Executed(executed.result)));
                self.hub.announce(executed);
                self.log(executed);
            }
            if !is_cut {
                let _ = job.done.send(());
            }
            self.measure(&report);
            self.hub.announce_drops();
            pulse.rest();
        }
    }

    fn measure(&self, report: &CommitReport) {
        let metrics = &self.hub.metrics;
        metrics.stage[Stage::Execute].observe(report.execute_time.as_secs_f64());
        metrics.stage[Stage::Write].observe(report.write_time.as_secs_f64());
        let receipts = || report.blocks.iter().flat_map(|block| &block.receipts);
        let (count, successes) =
            (receipts().count(), receipts().filter(|r| r.is_success()).count());
        metrics.store.executed[Outcome::Success].inc_by(successes as u64);
        metrics.store.executed[Outcome::Failure].inc_by((count - successes) as u64);
        if count >= TIMED_TRANSACTIONS {
            let took_us = (report.execute_time + report.write_time).as_micros() as u64;
            self.hub.send(Errand::local(Input::ExecutionTimed { transactions: count, took_us }));
        }
    }

    fn log(&self, Executed { block, state, .. }: &Executed) {
        let (height, view, epoch) = (block.height().0, block.view().0, state.epoch());
        let transactions = block.body().all().count();
        tracing::debug!(height, view, transactions, hash = %block.hash(), "committed");
        let ours = epoch.index_of(&self.hub.identity).and_then(|index| epoch.validator(index).ok());
        if block.header().transition != Transition::None {
            let role = if ours.is_some() { "validator" } else { "follower" };
            let validators = epoch.validators().len();
            tracing::info!(epoch = epoch.number(), height, validators, role, "a new epoch begins");
        }
        let listings = state.summary().blacklist.listings(block.view());
        for listing in listings.filter(|listing| listing.since_height == block.height()) {
            let (validator, until_view) = (&listing.validator, listing.until_view.0);
            let who = match ours.is_some_and(|ours| ours.name == *validator) {
                true => format!("THIS VALIDATOR ({validator})"),
                false => format!("validator {validator}"),
            };
            match &listing.cause {
                Cause::Banned { offence, transaction } => tracing::warn!(
                    height, until_view, %offence, proof = %transaction,
                    "{who} is banned from proposing: its key signed what no honest node would. \
                     The key may be stolen, or in use on two machines"
                ),
                Cause::Suspended { misses } => tracing::warn!(
                    height,
                    until_view,
                    "{who} is suspended from proposing after missing {misses} turns in a row. \
                     It gets its turns back by itself once it is healthy"
                ),
            }
        }
    }
}
