//! The one judgement of whether a node is live, and whether it is ready.

mod chain;
mod code;
mod gauges;
mod pulse;
mod verdict;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use prometheus::IntCounter;

use self::chain::ChainJudge;
pub use self::code::Code;
use self::code::Severity;
pub(crate) use self::gauges::VerdictGauges;
pub use self::pulse::Pulse;
use self::pulse::Pulses;
pub use self::verdict::{Findings, Reason, Verdict, some_of};
use crate::Metrics;

/// How old [`Health::recent_verdict`] may be.
const RECENT: Duration = Duration::from_millis(50);

type Examiner = Box<dyn Fn(&mut Findings) + Send>;

/// Judges a node by its [`Metrics`], the [`Pulse`]s of its core tasks, and what its parts report.
///
/// A node is *live* while its tasks make progress; if not, a restart is the cure. It is *ready*
/// while it is on the validators' chain, is current, and can do its job: a validator can vote, and
/// any node can get a transaction to a primary.
pub struct Health {
    metrics: Arc<Metrics>,
    pulses: Pulses,
    chain: Mutex<ChainJudge>,
    held: Mutex<BTreeMap<Code, String>>,
    examiners: Mutex<Vec<Examiner>>,
    recent: Mutex<Option<(Instant, Verdict)>>,
    gauges: VerdictGauges,
    dropped_log_lines: Mutex<IntCounter>,
}

impl Health {
    /// Not ready until [`Metrics::follow`] has been called. Make one for each `metrics`.
    pub fn new(metrics: Arc<Metrics>) -> Arc<Self> {
        let registrar = metrics.registrar();
        Arc::new(Self {
            pulses: Pulses::new(),
            chain: Mutex::default(),
            held: Mutex::default(),
            examiners: Mutex::default(),
            recent: Mutex::default(),
            gauges: VerdictGauges::new(
                registrar,
                "1 if /health says that the node is ready.",
                "1 if every core task makes progress.",
            ),
            dropped_log_lines: Mutex::new(registrar.counter(
                "fhs_log_dropped_lines_total",
                "Log lines that standard error did not take.",
            )),
            metrics,
        })
    }

    /// Registers a task that the node cannot do without. It starts out at rest.
    pub fn pulse(&self, task: &'static str) -> Pulse {
        self.pulses.add(task)
    }

    /// Has every verdict list `code` with this message, until it is called with `None`.
    pub fn hold(&self, code: Code, message: Option<String>) {
        let mut held = self.held.lock();
        match message {
            Some(message) => held.insert(code, message),
            None => held.remove(&code),
        };
    }

    /// Runs `examiner` for every verdict. It must be quick, and do no I/O.
    pub fn examine(&self, examiner: impl Fn(&mut Findings) + Send + 'static) {
        self.examiners.lock().push(Box::new(examiner));
    }

    /// The verdict as of now.
    pub fn verdict(&self) -> Verdict {
        self.verdict_in(Duration::ZERO)
    }

    /// The verdict as of a moment ago. However often clients ask, consensus hardly notices.
    pub fn recent_verdict(&self) -> Verdict {
        let mut recent = self.recent.lock();
        recent.take_if(|(at, _)| at.elapsed() > RECENT);
        recent.get_or_insert_with(|| (Instant::now(), self.verdict())).1.clone()
    }

    /// The verdict that would be given after `later`, if nothing happened meanwhile.
    pub(crate) fn verdict_in(&self, later: Duration) -> Verdict {
        let mut findings = Findings::default();
        self.held.lock().iter().for_each(|(code, message)| findings.add(*code, message));
        self.examiners.lock().iter().for_each(|examiner| examiner(&mut findings));
        let now = Instant::now() + later;
        let wall = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default() + later;
        self.pulses.examine(now, &mut findings);
        if let Some(trouble) = crate::log::trouble(now) {
            findings.add(Code::LogStuck, trouble);
        }

        let (standing, sync) = (self.metrics.standing(now), &self.metrics.sync);
        let height = standing.as_ref().map_or(0, |standing| standing.chain.height().0);
        let target = sync.target_height.get().max(0).unsigned_abs();
        if sync.syncing.get() != 0 {
            let message = format!("catching up: at height {height}, with peers at {target}");
            findings.add(Code::Syncing, message);
        }
        match &standing {
            Some(standing) => {
                let now = (now, wall.as_micros() as u64);
                self.chain.lock().examine(standing, target, now, &mut findings);
            }
            None if findings.has(Code::Starting) => {}
            None => findings.add(Code::Starting, "the node has not loaded its chain yet"),
        }
        // A fast clock makes blocks miss their views too.
        if self.metrics.transfer.too_slow.get() != 0 && !findings.has(Code::ClockSkewed) {
            let message = "even its smallest blocks miss their views, though a quorum is connected";
            findings.add(Code::LinkTooSlow, message);
        }
        let missing = standing.map(|it| it.peers.missing_validators(it.chain.epoch()));
        findings.into_verdict(height, self.metrics.identity(), missing.unwrap_or_default())
    }

    /// All metrics, with the verdict among them.
    pub(crate) fn render_metrics(&self) -> String {
        self.gauges.set(&self.verdict());
        let counter = self.dropped_log_lines.lock();
        counter.inc_by(crate::log::dropped_lines() - counter.get());
        drop(counter);
        self.metrics.render()
    }
}

impl std::fmt::Debug for Health {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_struct("Health").finish_non_exhaustive()
    }
}
