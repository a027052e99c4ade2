//! Carries out the actions that touch the disk or leave the node, in order: save, then send.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{Receiver, Sender, SyncSender, channel, sync_channel};
use std::time::Instant;

use fhs_consensus::{Action, Commit, Message, Phase, Transition};
use fhs_ledger::store::Save;
use fhs_ledger::{MarkFile, Store};
use fhs_monitoring::{Metrics, Pulse, Stage};

use super::execution::Job;
use crate::Error;
use crate::budget::Budget;
use crate::network::Network;

/// Batches that may wait for the disk. A batch holds a block or two, or one synced range.
const MAX_BATCHES: usize = 8;

/// Committed blocks that may wait for execution. Past this, consensus and sync wait too.
const MAX_UNEXECUTED_BYTES: usize = 32 << 20;

/// What a block holds in memory besides its encoding.
const BYTES_PER_BLOCK: usize = 4096;
const BYTES_PER_TRANSACTION: usize = 64;

fn is_write(action: &Action) -> bool {
    matches!(action, Action::Store(_) | Action::StorePending(_) | Action::Persist(_))
}

fn ends_epoch(action: &Action) -> bool {
    let Action::Commit(commit) = action else { return false };
    commit.blocks.iter().any(|committed| committed.block.header().transition != Transition::None)
}

/// Where actions go once the writes before them are safe.
#[derive(Clone)]
struct Exits {
    network: Network,
    execution: Sender<Job>,
    unexecuted: Arc<Budget>,
}

/// The thread behind a channel has ended. It reports why by itself.
pub(super) struct Closed;

impl Exits {
    fn perform(&self, action: Action) -> Result<(), Closed> {
        log_signed(&action);
        let ends_epoch = ends_epoch(&action);
        match action {
            Action::Propose(block) => self.network.publish(block),
            Action::Send(to, message) => self.network.send(to, message),
            Action::Commit(commit) => return self.commit(commit, ends_epoch),
            _ => {}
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
        // Were we to sign in the new epoch and then lose this commit, we could sign in neither.
        if ends_epoch {
            executed.recv().map_err(|_| Closed)?;
        }
        state.inspect(|state| self.network.follow(state));
        Ok(())
    }
}

/// Leaves a trail of all that this validator signs, for those who audit it.
fn log_signed(action: &Action) {
    const TARGET: &str = "fhs::signed";
    match action {
        Action::Propose(block) => {
            let (epoch, view) = (block.header().epoch, block.view().0);
            tracing::debug!(target: TARGET, kind = "proposal", epoch, view, block = %block.hash());
        }
        Action::Send(_, Message::Vote(vote)) => {
            let ballot = vote.ballot;
            let kind = if ballot.phase == Phase::Prepare { "prepare" } else { "precommit" };
            let (epoch, view) = (ballot.epoch, ballot.view.0);
            tracing::debug!(target: TARGET, kind, epoch, view, block = %ballot.block);
        }
        Action::Send(_, Message::NewView(sent)) => {
            let (epoch, claim) = (sent.high_qc.ballot.epoch, sent.high_qc.view().0);
            tracing::debug!(target: TARGET, kind = "newview", epoch, view = sent.view.0, claim);
        }
        _ => {}
    }
}

/// The consensus thread's end.
pub(super) struct Outbox {
    exits: Exits,
    batches: SyncSender<Vec<Action>>,
    /// Batches that the writer has not finished. It stays above zero if the writer fails.
    outstanding: Arc<AtomicUsize>,
}

/// The thread that waits for the disk, so that consensus need not.
pub(super) struct Writer {
    exits: Exits,
    batches: Receiver<Vec<Action>>,
    outstanding: Arc<AtomicUsize>,
    store: Arc<Store>,
    mark: MarkFile,
    metrics: Arc<Metrics>,
}

impl Outbox {
    pub(super) fn new(
        network: Network,
        execution: Sender<Job>,
        store: Arc<Store>,
        mark: MarkFile,
        metrics: Arc<Metrics>,
    ) -> (Self, Writer) {
        let exits = Exits { network, execution, unexecuted: Budget::new(MAX_UNEXECUTED_BYTES) };
        let (sender, batches) = sync_channel(MAX_BATCHES);
        let outstanding = Arc::<AtomicUsize>::default();
        let outbox =
            Self { exits: exits.clone(), batches: sender, outstanding: outstanding.clone() };
        (outbox, Writer { exits, batches, outstanding, store, mark, metrics })
    }

    /// Performs at once what no write precedes, and hands the rest to the writer.
    pub(super) fn push(&self, actions: Vec<Action>) -> Result<(), Closed> {
        if self.outstanding.load(Ordering::Acquire) > 0 {
            return self.queue(actions);
        }
        let mut actions = actions.into_iter().peekable();
        while let Some(action) = actions.next_if(|action| !is_write(action)) {
            self.exits.perform(action)?;
        }
        // A commit rests on what a quorum has synced, so it may pass blocks that wait to be saved.
        // It may not pass a vote, which could be part of that quorum.
        let mut rest = Vec::from_iter(actions);
        let is_barrier = |it: &Action| matches!(it, Action::Persist(_)) || ends_epoch(it);
        let barrier = rest.iter().position(is_barrier).unwrap_or(rest.len());
        for commit in rest.extract_if(..barrier, |it| matches!(it, Action::Commit(_))) {
            self.exits.perform(commit)?;
        }
        self.queue(rest)
    }

    fn queue(&self, actions: Vec<Action>) -> Result<(), Closed> {
        if actions.is_empty() {
            return Ok(());
        }
        self.outstanding.fetch_add(1, Ordering::AcqRel);
        self.batches.send(actions).map_err(|_| Closed)
    }
}

impl Writer {
    pub(super) fn run(mut self, pulse: &Pulse) -> Result<(), Error> {
        while let Ok(mut actions) = self.batches.recv() {
            pulse.beat();
            let mut batches = 1;
            for more in self.batches.try_iter().take(MAX_BATCHES) {
                actions.extend(more);
                batches += 1;
            }
            while !actions.is_empty() {
                // Writes share one sync, but none may pass a commit that ends an epoch.
                let end = actions.iter().position(ends_epoch).map_or(actions.len(), |at| at + 1);
                let rest = actions.split_off(end);
                self.write(&actions)?;
                if actions.into_iter().try_for_each(|action| self.exits.perform(action)).is_err() {
                    return Ok(());
                }
                actions = rest;
            }
            self.outstanding.fetch_sub(batches, Ordering::AcqRel);
            pulse.rest();
        }
        Ok(())
    }

    /// Each safety record, and each list of pending transactions, replaces the one before.
    fn write(&mut self, actions: &[Action]) -> Result<(), Error> {
        let (mut blocks, mut pending, mut safety) = (Vec::new(), None, None);
        for action in actions {
            match action {
                Action::Store(block) => blocks.push(block.clone()),
                Action::StorePending(list) => pending = Some(&list[..]),
                Action::Persist(record) => safety = Some(&**record),
                _ => {}
            }
        }
        let started = Instant::now();
        if actions.iter().any(is_write) {
            self.store.save(Save { blocks: &blocks, pending, safety })?;
        }
        if let Some(record) = safety {
            self.mark.write(record.mark())?;
            self.metrics.stage[Stage::Persist].observe(started.elapsed().as_secs_f64());
        }
        Ok(())
    }
}
