//! Whether a node is live, and whether it is ready.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::Serialize;

use crate::Metrics;

/// A task that has been at one step for longer is stuck.
const LONGEST_STEP: Duration = Duration::from_secs(30);

/// Values of a pulse besides the time of its last beat.
const RESTING: u64 = u64::MAX;
const STOPPED: u64 = u64::MAX - 1;

/// Judges a node by its [`Metrics`] and by the [`Pulse`]s of its core tasks.
///
/// A node is *live* while its tasks run; if not, a restart is the cure. It is *ready* while it also
/// keeps up with a chain that commits; if not, clients are better served elsewhere.
#[derive(Debug)]
pub struct Health {
    metrics: Arc<Metrics>,
    started: Instant,
    tasks: Mutex<Vec<(&'static str, Arc<AtomicU64>)>>,
}

/// A core task's sign of life. Dropping it, as a panic does, marks the task as stopped.
#[derive(Debug)]
pub struct Pulse {
    started: Instant,
    beat_ms: Arc<AtomicU64>,
}

impl Pulse {
    /// The task is at work, and will beat again or rest within 30 seconds.
    pub fn beat(&self) {
        self.beat_ms.store(self.started.elapsed().as_millis() as u64, Ordering::Relaxed);
    }

    /// The task waits for work, which may take any time. An idle node thus needs no timer.
    pub fn rest(&self) {
        self.beat_ms.store(RESTING, Ordering::Relaxed);
    }
}

impl Drop for Pulse {
    fn drop(&mut self) {
        self.beat_ms.store(STOPPED, Ordering::Relaxed);
    }
}

/// The body of `/health`.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct Report {
    /// Whether every core task runs.
    pub(crate) live: bool,
    /// Whether there is no problem at all.
    pub(crate) ready: bool,
    /// The last committed height.
    pub(crate) height: u64,
    /// Why the node is not ready.
    pub(crate) reasons: Vec<Problem>,
}

/// One reason why a node is not ready.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct Problem {
    /// For programs: `task_stopped`, `task_stuck`, `starting`, `syncing`, `no_quorum`, `no_peers`
    /// or `stalled`.
    pub(crate) code: &'static str,
    /// For people.
    pub(crate) message: String,
}

impl Health {
    /// Not ready until [`Metrics::follow`] has been called.
    pub fn new(metrics: Arc<Metrics>) -> Arc<Self> {
        Arc::new(Self { metrics, started: Instant::now(), tasks: Mutex::default() })
    }

    /// Registers a task that the node cannot do without. It starts out at rest.
    pub fn pulse(&self, task: &'static str) -> Pulse {
        let beat_ms = Arc::new(AtomicU64::new(RESTING));
        self.tasks.lock().push((task, beat_ms.clone()));
        Pulse { started: self.started, beat_ms }
    }

    /// The verdict as of now.
    pub(crate) fn report(&self) -> Report {
        self.report_at(Instant::now())
    }

    pub(crate) fn report_at(&self, now: Instant) -> Report {
        let mut reasons = self.task_problems(now);
        let live = reasons.is_empty();
        let mut add = |code, message| reasons.push(Problem { code, message });
        let chain = self.metrics.standing(now);
        let height = chain.as_ref().map_or(0, |chain| chain.height);
        if self.metrics.sync.syncing.get() != 0 {
            let target = self.metrics.sync.target_height.get();
            add("syncing", format!("catching up: at height {height}, with peers at {target}"));
        }
        let Some(chain) = chain else {
            add("starting", "the node has not loaded its chain yet".to_owned());
            return Report { live, ready: false, height, reasons };
        };
        // A follower may hear of the chain through a single peer that is no validator.
        if chain.is_validator && chain.reachable_weight < chain.quorum_weight {
            let (reachable, quorum) = (chain.reachable_weight, chain.quorum_weight);
            add("no_quorum", format!("can reach a weight of {reachable}; a quorum is {quorum}"));
        } else if !chain.is_validator && !chain.has_peers {
            add("no_peers", "not connected to any peer".to_owned());
        }
        if chain.is_overdue {
            let seconds = chain.since_commit.as_secs();
            add("stalled", format!("no commit for {seconds} s, although one is due"));
        }
        Report { live, ready: reasons.is_empty(), height, reasons }
    }

    fn task_problems(&self, now: Instant) -> Vec<Problem> {
        let problem = |(task, beat_ms): &(&str, Arc<AtomicU64>)| {
            let (code, message) = match beat_ms.load(Ordering::Relaxed) {
                RESTING => return None,
                STOPPED => ("task_stopped", format!("the {task} task has stopped")),
                beat_ms => {
                    let silence = now - (self.started + Duration::from_millis(beat_ms));
                    if silence <= LONGEST_STEP {
                        return None;
                    }
                    let seconds = silence.as_secs();
                    ("task_stuck", format!("the {task} task has been stuck for {seconds} s"))
                }
            };
            Some(Problem { code, message })
        };
        self.tasks.lock().iter().filter_map(problem).collect()
    }

    /// All metrics, with this verdict among them.
    pub(crate) fn render_metrics(&self) -> String {
        self.metrics.ready.set(self.report().ready.into());
        self.metrics.render()
    }
}
