//! The thread that waits for the disk, and where all goes that the driver releases.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{Receiver, Sender, SyncSender, channel, sync_channel};
use std::time::Instant;

use fhs_consensus::{Commit, Message, Phase, SafetyRecord};
use fhs_driver::{Release, Save};
use fhs_ledger::{MarkFile, Store, store};
use fhs_monitoring::{Metrics, Pulse, Stage};

use super::execution::Job;
use crate::Error;
use crate::budget::Budget;
use crate::network::Network;
use crate::signer::Signer;

/// Saves that may wait for the disk. Each holds a block or two, or one synced range.
const MAX_SAVES: usize = 8;

/// Committed blocks that may wait for execution. Past this, consensus and sync wait too.
const MAX_UNEXECUTED_BYTES: usize = 32 << 20;

/// What a block holds in memory besides its encoding.
const BYTES_PER_BLOCK: usize = 4096;
const BYTES_PER_TRANSACTION: usize = 64;

/// The network, the signer and the execution thread.
#[derive(Clone)]
pub(super) struct Outlets {
    network: Network,
    signer: Option<Signer>,
    execution: Sender<Job>,
    unexecuted: Arc<Budget>,
}

/// The thread behind a channel has ended. It reports why by itself.
pub(super) struct Closed;

impl Outlets {
    pub(super) fn release(&self, release: Release) -> Result<(), Closed> {
        log_signed(&release);
        let ends_epoch = release.ends_epoch();
        match release {
            Release::Propose { block, outline } => self.network.publish(block, outline),
            Release::Send(to, message) => self.network.send(to, message),
            Release::Sign(request) => drop(self.signer.as_ref().map(|it| it.ask(request))),
            Release::Commit(commit) => return self.commit(commit, ends_epoch),
        }
        Ok(())
    }

    fn commit(&self, commit: Commit, ends_epoch: bool) -> Result<(), Closed> {
        let blocks = commit.blocks.iter().map(|committed| &committed.block);
        let bytes = blocks.map(|block| {
            let transactions = block.body().transactions.len();
            block.encoded().len() + BYTES_PER_BLOCK + transactions * BYTES_PER_TRANSACTION
        });
        let _permit = self.unexecuted.take(bytes.sum());
        let state = commit.blocks.last().map(|last| last.state.clone());
        let (done, executed) = channel();
        self.execution.send(Job { commit, done, _permit }).map_err(|_| Closed)?;
        if ends_epoch {
            executed.recv().map_err(|_| Closed)?;
        }
        state.inspect(|state| self.network.follow(state));
        Ok(())
    }
}

/// Leaves a trail of all that this validator signs, for those who audit it.
fn log_signed(release: &Release) {
    const TARGET: &str = "fhs::signed";
    match release {
        Release::Propose { block, .. } => {
            let (epoch, view) = (block.header().epoch, block.view().0);
            tracing::debug!(target: TARGET, kind = "proposal", epoch, view, block = %block.hash());
        }
        Release::Send(_, Message::Vote(vote)) => {
            let ballot = vote.ballot;
            let kind = if ballot.phase == Phase::Prepare { "prepare" } else { "precommit" };
            let (epoch, view) = (ballot.epoch, ballot.view.0);
            tracing::debug!(target: TARGET, kind, epoch, view, block = %ballot.block);
        }
        Release::Send(_, Message::NewView(sent)) => {
            let (epoch, claim) = (sent.high_qc.ballot.epoch, sent.high_qc.view().0);
            tracing::debug!(target: TARGET, kind = "newview", epoch, view = sent.view.0, claim);
        }
        _ => {}
    }
}

/// The consensus thread's end.
pub(super) struct WriterHandle {
    pub(super) outlets: Outlets,
    saves: SyncSender<Save>,
    finished: Arc<AtomicUsize>,
}

pub(super) struct Writer {
    outlets: Outlets,
    saves: Receiver<Save>,
    finished: Arc<AtomicUsize>,
    store: Arc<Store>,
    mark: MarkFile,
    metrics: Arc<Metrics>,
}

impl WriterHandle {
    pub(super) fn save(&self, save: Save) -> Result<(), Closed> {
        self.saves.send(save).map_err(|_| Closed)
    }

    /// How many saves have been written and released since the last call.
    pub(super) fn take_finished(&self) -> usize {
        self.finished.swap(0, Ordering::AcqRel)
    }
}

impl Writer {
    pub(super) fn new(
        (network, signer): (Network, Option<Signer>),
        execution: Sender<Job>,
        store: Arc<Store>,
        mark: MarkFile,
        metrics: Arc<Metrics>,
    ) -> (Self, WriterHandle) {
        let unexecuted = Budget::new(MAX_UNEXECUTED_BYTES);
        let outlets = Outlets { network, signer, execution, unexecuted };
        let (sender, saves) = sync_channel(MAX_SAVES);
        let finished = Arc::<AtomicUsize>::default();
        let handle =
            WriterHandle { outlets: outlets.clone(), saves: sender, finished: finished.clone() };
        (Self { outlets, saves, finished, store, mark, metrics }, handle)
    }

    pub(super) fn run(mut self, pulse: &Pulse) -> Result<(), Error> {
        while let Ok(mut save) = self.saves.recv() {
            pulse.beat();
            let mut count = 1;
            while count <= MAX_SAVES
                && save.is_open()
                && let Ok(next) = self.saves.try_recv()
            {
                save.join(next);
                count += 1;
            }
            self.write(&save)?;
            if save.then.into_iter().try_for_each(|release| self.outlets.release(release)).is_err()
            {
                return Ok(());
            }
            self.finished.fetch_add(count, Ordering::AcqRel);
            pulse.rest();
        }
        Ok(())
    }

    fn write(&mut self, save: &Save) -> Result<(), Error> {
        let (pending, safety) = (save.pending.as_deref(), save.safety.as_deref());
        let started = Instant::now();
        let writes = store::Save { blocks: &save.blocks, pending, safety };
        if save.is_synced {
            self.store.save(writes)?;
        } else if save.has_writes() {
            self.store.save_unsynced(writes)?;
        }
        if let Some(mark) = safety.map(SafetyRecord::mark).filter(|it| *it != self.mark.mark()) {
            self.mark.write(mark)?;
            self.metrics.stage[Stage::Persist].observe(started.elapsed().as_secs_f64());
        }
        Ok(())
    }
}
