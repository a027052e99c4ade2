//! The threads that a node cannot do without. When one ends early, the node ends.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use fhs_monitoring::{Health, Pulse};
use tokio::sync::mpsc;

use crate::Error;

pub(crate) struct Threads {
    health: Arc<Health>,
    running: usize,
    ended: mpsc::UnboundedSender<Result<(), Error>>,
    endings: mpsc::UnboundedReceiver<Result<(), Error>>,
}

impl Threads {
    pub(crate) fn new(health: Arc<Health>) -> Self {
        let (ended, endings) = mpsc::unbounded_channel();
        Self { health, running: 0, ended, endings }
    }

    /// Runs `work`, which returns `Ok` only once those who feed it have gone.
    pub(crate) fn spawn(
        &mut self,
        task: &'static str,
        work: impl FnOnce(&Pulse) -> Result<(), Error> + Send + 'static,
    ) -> Result<(), Error> {
        let (pulse, ended) = (self.health.pulse(task), self.ended.clone());
        let run = move || {
            let outcome = catch_unwind(AssertUnwindSafe(|| work(&pulse)));
            drop(ended.send(outcome.unwrap_or(Err(Error::Panicked { task }))));
        };
        let thread = std::thread::Builder::new().name(task.to_owned()).spawn(run);
        thread.map_err(|cause| Error::Thread { task, cause })?;
        self.running += 1;
        Ok(())
    }

    /// Waits for a thread to fail, or for all to end. Safe to cancel.
    pub(crate) async fn join(&mut self) -> Result<(), Error> {
        while self.running > 0 {
            let ending = self.endings.recv().await;
            self.running -= 1;
            ending.unwrap_or(Ok(()))?;
        }
        Ok(())
    }

    /// Waits for all to end, and gives the first failure.
    pub(crate) async fn join_all(&mut self) -> Result<(), Error> {
        let mut outcome = Ok(());
        while self.running > 0 {
            outcome = outcome.and(self.join().await);
        }
        outcome
    }
}
