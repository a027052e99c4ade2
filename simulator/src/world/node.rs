//! One simulated machine: its keys, clocks and disk, and the process that runs on it.

use std::collections::{BTreeSet, VecDeque};

use fhs_consensus::crypto::SharedSigner;
use fhs_consensus::{Ballot, GuardedKeys, Height, Mark, NetworkKey, Now, Replica, Startup};
use fhs_driver::{Driver, Link, Save};

use super::calls::{Recorder, Step};
use super::disk::Database;
use super::pool::Mempool;
use super::signers::Line;

/// The wall-clock time at which every run starts.
pub(super) const GENESIS_US: u64 = 1_800_000_000_000_000;

/// A machine's clocks, as functions of true time.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Clock {
    /// The steady clock's speed, in percent.
    pub(crate) speed: u64,
    /// What the steady clock read when the run began.
    pub(crate) origin_us: u64,
    /// How far the wall clock is ahead.
    pub(crate) skew_us: i64,
}

impl Clock {
    pub(crate) fn read(&self, true_us: u64) -> Now {
        Now {
            steady_us: self.origin_us + true_us * self.speed / 100,
            wall_us: (GENESIS_US + true_us).saturating_add_signed(self.skew_us),
        }
    }

    /// The first true time at which the steady clock shows `steady_us`.
    pub(super) fn true_us(&self, steady_us: u64) -> u64 {
        steady_us.saturating_sub(self.origin_us).saturating_mul(100).div_ceil(self.speed)
    }
}

pub(crate) struct Node {
    pub(crate) identity: NetworkKey,
    pub(crate) signers: Vec<SharedSigner>,
    /// Whether it leaves those keys to a signer, and whether that last called it the active node.
    pub(super) has_signer: bool,
    pub(super) was_active: bool,
    pub(crate) is_honest: bool,
    pub(crate) clock: Clock,
    pub(crate) database: Database,
    /// Kept beside the keys, so it outlasts the database.
    pub(crate) mark: Mark,
    /// Whether the database has ever been wiped or replaced.
    pub(super) is_tampered_with: bool,
    /// If set, the node loses power after this many more writes and sends.
    pub(crate) fuse: Option<u32>,
    /// How often it has started. Timers of an earlier life are void.
    pub(super) life: u32,
    pub(super) process: Option<Process>,
}

/// All that a crash takes away.
pub(super) struct Process {
    pub(super) driver: Driver,
    pub(super) mempool: Mempool,
    pub(super) line: Line,
    /// What waits for the disk, each with the number of saves that it joins.
    pub(super) saves: VecDeque<(Save, usize)>,
    /// The last highQC that the checker was told of.
    pub(super) noted_qc: Ballot,
    pub(super) unreachable: BTreeSet<NetworkKey>,
    /// When the timeline will next wake the replica.
    pub(super) alarm_us: u64,
    /// When the work so far will have been done: by consensus, and by the executor.
    pub(super) idle_us: u64,
    pub(super) executed_us: u64,
    /// The earliest time for the next range request.
    pub(super) sync_us: u64,
    /// A height that a peer reported and we lacked, and when.
    pub(super) behind: Option<(Height, u64)>,
}

impl Node {
    pub(crate) fn replica(&self) -> Option<&Replica> {
        self.process.as_ref().map(|process| process.driver.replica())
    }

    /// Starts the process from what the disk holds.
    pub(super) fn boot(
        &mut self,
        true_us: u64,
        links: &[(NetworkKey, Link)],
        mut mempool: Mempool,
    ) -> Vec<Step> {
        let database = &self.database;
        let committed = database.last().state.clone();
        let results = database.since(committed.summary().executed.height);
        let startup = Startup {
            identity: self.identity,
            signers: if self.has_signer {
                GuardedKeys::remote()
            } else {
                self.signers.clone().into()
            },
            proof: database.proof(),
            results: results.iter().map(|entry| entry.result).collect(),
            tree: database.tree.clone(),
            safety: database.safety.clone().reconciled(self.mark),
            pending: database.pending.clone(),
            committed,
        };
        let mut host = Recorder { mempool: &mut mempool, steps: Vec::new() };
        let now = self.clock.read(true_us);
        let driver =
            Driver::start(self.identity, Replica::start(startup, now), links, now, &mut host);
        let steps = host.steps;
        self.life += 1;
        self.process = Some(Process {
            noted_qc: driver.replica().high_qc().ballot,
            driver,
            mempool,
            line: Line::default(),
            saves: VecDeque::new(),
            unreachable: BTreeSet::new(),
            alarm_us: u64::MAX,
            idle_us: true_us,
            executed_us: true_us,
            sync_us: true_us,
            behind: None,
        });
        steps
    }
}
