//! Signs of life from the tasks that a node cannot do without.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::{Code, Findings};

/// A task that has been at one step for longer is stuck.
const LONGEST_STEP: Duration = Duration::from_secs(30);

/// Values of a pulse besides the time of its last beat.
const RESTING: u64 = u64::MAX;
const STOPPED: u64 = u64::MAX - 1;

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

    /// The task waits for work, which may take any time. An idle task thus needs no timer.
    pub fn rest(&self) {
        self.beat_ms.store(RESTING, Ordering::Relaxed);
    }
}

impl Drop for Pulse {
    fn drop(&mut self) {
        self.beat_ms.store(STOPPED, Ordering::Relaxed);
    }
}

pub(super) struct Pulses {
    started: Instant,
    tasks: Mutex<Vec<(&'static str, Arc<AtomicU64>)>>,
}

impl Pulses {
    pub(super) fn new() -> Self {
        Self { started: Instant::now(), tasks: Mutex::default() }
    }

    pub(super) fn add(&self, task: &'static str) -> Pulse {
        let beat_ms = Arc::new(AtomicU64::new(RESTING));
        self.tasks.lock().push((task, beat_ms.clone()));
        Pulse { started: self.started, beat_ms }
    }

    pub(super) fn examine(&self, now: Instant, findings: &mut Findings) {
        let is_stopping = findings.has(Code::Stopping);
        for (task, beat_ms) in self.tasks.lock().iter() {
            match beat_ms.load(Ordering::Relaxed) {
                RESTING => {}
                STOPPED if is_stopping => {}
                STOPPED => findings.add(Code::TaskStopped, format!("the {task} task has stopped")),
                beat_ms => {
                    let silence = now - (self.started + Duration::from_millis(beat_ms));
                    if silence > LONGEST_STEP {
                        let seconds = silence.as_secs();
                        let message = format!("the {task} task has been stuck for {seconds} s");
                        findings.add(Code::TaskStuck, message);
                    }
                }
            }
        }
    }
}
