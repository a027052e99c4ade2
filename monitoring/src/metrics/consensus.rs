//! The chain and consensus metrics, derived from a replica's actions.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use fhs_consensus::{Action, ChainState, Committed, Notice, View};
use prometheus::{Gauge, Histogram, IntCounter, IntGauge};

use super::labels::{By, Objection, Path, Stage};
use super::peers::Peers;
use super::primaries::Primaries;
use super::registrar::{Registrar, SECONDS, signed};
use super::validators::Validators;

/// How many uncommitted blocks are timed at once.
const MAX_TIMED_BLOCKS: usize = 256;

const BLOCK_BYTES: &[f64] = &[
    1024.0,
    4096.0,
    16_384.0,
    65_536.0,
    262_144.0,
    524_288.0,
    1_048_576.0,
    2_097_152.0,
    4_194_304.0,
    16_777_216.0,
];
const BLOCK_TRANSACTIONS: &[f64] = &[0.0, 1.0, 4.0, 16.0, 64.0, 256.0, 1024.0, 4096.0, 16_384.0];

/// What [`Health`](crate::Health) needs to know of the chain.
pub(crate) struct ChainFacts {
    pub(crate) chain: ChainState,
    pub(crate) peers: Peers,
    /// When the latest block arrived, committed or not, and the time in its header.
    pub(crate) newest_block: Option<(Instant, u64)>,
    /// How long work may wait for a commit.
    pub(crate) patience: Duration,
    pub(crate) since_commit: Duration,
    /// Whether a working chain would have committed by now.
    pub(crate) is_overdue: bool,
}

struct Timing {
    arrived: Instant,
    certified: Option<Instant>,
}

pub(super) struct Consensus {
    pub(super) peers: Peers,
    validators: Validators,
    pub(super) primaries: Primaries,
    newest_block: Option<(Instant, u64)>,
    state: Option<ChainState>,
    timings: BTreeMap<View, Timing>,
    /// The view that we last learnt to have a QC.
    certified: View,
    /// Start-up counts as a commit. The steady clock keeps a skewed wall clock out of the verdict.
    committed_at: Instant,
    /// Since when work has waited with no commit.
    waiting_since: Option<Instant>,

    stage: By<Stage, Histogram>,
    height: IntGauge,
    view: IntGauge,
    epoch: IntGauge,
    block_time: Gauge,
    commit_age: Gauge,
    work_waiting: IntGauge,
    overdue: IntGauge,
    blocks: IntCounter,
    transactions: IntCounter,
    block_bytes: Histogram,
    block_transactions: Histogram,
    latency: Histogram,
    views: By<Path, IntCounter>,
    timeouts: IntCounter,
    objections: By<Objection, IntCounter>,
    offences: IntCounter,
}

impl Consensus {
    pub(super) fn new(registrar: &Registrar, stage: By<Stage, Histogram>) -> Self {
        Self {
            peers: Peers::default(),
            validators: Validators::new(registrar),
            primaries: Primaries::new(registrar),
            newest_block: None,
            state: None,
            timings: BTreeMap::new(),
            certified: View(0),
            committed_at: Instant::now(),
            waiting_since: None,
            stage,
            height: registrar.gauge("fhs_height", "The last committed height."),
            view: registrar.gauge("fhs_view", "The current view."),
            epoch: registrar.gauge("fhs_epoch", "The current epoch."),
            block_time: registrar.float(
                "fhs_last_block_timestamp_seconds",
                "The time in the last committed block's header.",
            ),
            commit_age: registrar.float(
                "fhs_last_commit_age_seconds",
                "Time since this node last committed a block, or else since it started.",
            ),
            work_waiting: registrar
                .gauge("fhs_work_waiting", "1 while a transaction waits for a commit."),
            overdue: registrar
                .gauge("fhs_commit_overdue", "1 if a working chain would have committed by now."),
            blocks: registrar.counter("fhs_committed_blocks_total", "Blocks committed."),
            transactions: registrar
                .counter("fhs_committed_transactions_total", "Transactions in committed blocks."),
            block_bytes: registrar.histogram(
                "fhs_block_size_bytes",
                "The size of committed blocks.",
                BLOCK_BYTES,
            ),
            block_transactions: registrar.histogram(
                "fhs_block_transactions",
                "Transactions in each committed block.",
                BLOCK_TRANSACTIONS,
            ),
            latency: registrar.histogram(
                "fhs_commit_latency_seconds",
                "From the arrival of a block that holds transactions until it is final.",
                SECONDS,
            ),
            views: registrar.counter_by(
                "fhs_views_total",
                "Views that ended, with a QC or with only an AggQC.",
            ),
            timeouts: registrar.counter("fhs_timeouts_total", "Views that this node gave up on."),
            objections: registrar.counter_by(
                "fhs_objections_total",
                "Proposals and certificates that this node refused or held back its vote on.",
            ),
            offences: registrar.counter(
                "fhs_offences_total",
                "Proofs of misbehaviour that this node came to hold.",
            ),
        }
    }

    pub(super) fn follow(&mut self, state: &ChainState) {
        let summary = state.summary();
        self.height.set(signed(summary.height.0));
        self.view.set(self.view.get().max(signed(summary.view.0)));
        self.epoch.set(signed(state.epoch().number()));
        self.block_time.set(summary.time_us as f64 / 1e6);
        self.validators.follow(state.epoch());
        self.primaries.follow(state.epoch());
        if self.state.as_ref().is_some_and(|last| last.epoch().number() != state.epoch().number()) {
            self.peers.forget_failures();
        }
        self.state = Some(state.clone());
    }

    pub(super) fn observe(&mut self, action: &Action, now: Instant) {
        if let Action::Store(block) = action {
            self.newest_block = Some((now, block.header().time_us));
        }
        match action {
            // An idle chain leaves its last, empty blocks uncommitted until the next heartbeat.
            // Timing those would bury the latency that clients see.
            Action::Store(block) if !block.body().is_empty() => {
                let timing = Timing { arrived: now, certified: None };
                self.timings.entry(block.header().view).or_insert(timing);
                if self.timings.len() > MAX_TIMED_BLOCKS {
                    self.timings.pop_first();
                }
            }
            // The basic variant stays in its view on a QC, so only the vote that follows shows one.
            Action::Persist(record) | Action::Witness(record) => {
                if let Some(qc) = &record.high_qc {
                    self.certify(qc.view(), now);
                }
            }
            Action::Commit(commit) => commit.blocks.iter().for_each(|one| self.commit(one, now)),
            Action::Notice(notice) => self.notice(notice, now),
            _ => {}
        }
    }

    fn certify(&mut self, view: View, now: Instant) {
        self.certified = view;
        if let Some(timing) = self.timings.get_mut(&view) {
            timing.certified.get_or_insert(now);
        }
    }

    fn commit(&mut self, Committed { block, state }: &Committed, now: Instant) {
        let header = block.header();
        if let Some(Timing { arrived, certified }) = self.timings.remove(&header.view) {
            self.latency.observe((now - arrived).as_secs_f64());
            if let Some(certified) = certified {
                self.stage[Stage::Certify].observe((certified - arrived).as_secs_f64());
                self.stage[Stage::Finalize].observe((now - certified).as_secs_f64());
            }
        }
        let transactions = block.body().all().count();
        self.blocks.inc();
        self.transactions.inc_by(transactions as u64);
        self.block_transactions.observe(transactions as f64);
        self.block_bytes.observe(block.encoded().len() as f64);
        if let Some(parent) = self.state.as_ref().filter(|last| last.height() + 1 == header.height)
        {
            self.validators.count(parent, header);
        }
        self.follow(state);
        self.certified = header.view;
        self.committed_at = now;
        if self.newest_block.is_none_or(|(_, time_us)| time_us < header.time_us) {
            self.newest_block = Some((now, header.time_us));
        }
        self.waiting_since = self.waiting_since.map(|_| now);
    }

    fn notice(&mut self, notice: &Notice, now: Instant) {
        match *notice {
            Notice::Entered { view, by_agg_qc } => {
                self.view.set(signed(view.0));
                let ended = View(view.0.saturating_sub(1));
                if !by_agg_qc {
                    self.certify(ended, now);
                }
                // The basic variant leaves every view by an AggQC, even one that succeeded.
                let has_failed = by_agg_qc && self.certified != ended;
                self.views[if has_failed { Path::AggQc } else { Path::Qc }].inc();
            }
            Notice::GaveUp { .. } => self.timeouts.inc(),
            Notice::Refused { .. } => self.objections[Objection::Invalid].inc(),
            Notice::AheadOfClock { .. } => self.objections[Objection::AheadOfClock].inc(),
            Notice::ResultDiffers { .. } => self.objections[Objection::ResultDiffers].inc(),
            Notice::Accused { .. } => self.offences.inc(),
            Notice::Turn { primary, took_us, .. } => {
                self.primaries.observe_turn(primary, Duration::from_micros(took_us));
            }
            Notice::Discredited { .. } | Notice::Unsigned { .. } => {}
        }
    }

    pub(super) fn set_work_waiting(&mut self, waiting: bool, now: Instant) {
        self.waiting_since = waiting.then(|| self.waiting_since.unwrap_or(now));
    }

    pub(super) fn standing(&self, now: Instant) -> Option<ChainFacts> {
        let state = self.state.as_ref()?;
        let params = state.epoch().params();
        // Two views may fail at the longest timeout. On an idle chain a failed view can put the
        // commit off by two more heartbeats, since it takes blocks in consecutive views.
        let patience = Duration::from_millis(2 * params.max_timeout_ms).max(Duration::from_secs(5));
        let idle_patience = Duration::from_millis(3 * params.heartbeat_ms) + patience;
        let since_commit = now - self.committed_at;
        Some(ChainFacts {
            chain: state.clone(),
            peers: self.peers.clone(),
            newest_block: self.newest_block,
            patience,
            since_commit,
            is_overdue: since_commit > idle_patience
                || self.waiting_since.is_some_and(|since| now - since > patience),
        })
    }

    /// Sets the gauges that are not worth setting on every block, and gives the height.
    pub(super) fn poll(&self, now: Instant) -> i64 {
        self.commit_age.set((now - self.committed_at).as_secs_f64());
        self.work_waiting.set(self.waiting_since.is_some().into());
        self.overdue.set(self.standing(now).is_some_and(|standing| standing.is_overdue).into());
        if let Some(state) = &self.state {
            self.validators.poll(state, &self.peers);
            self.primaries.poll(now);
        }
        self.height.get()
    }
}
