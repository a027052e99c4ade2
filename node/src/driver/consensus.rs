//! The thread that runs the driver. It does no I/O.

use std::sync::Arc;
use std::sync::mpsc::RecvTimeoutError;
use std::time::{Duration, Instant};

use fhs_consensus::{Action, Invalid, Now, Replica, Round};
use fhs_driver::{Driver, Input};
use fhs_monitoring::Pulse;

use super::effects::{NodeHost, Stop};
use super::fair::Payer;
use super::{Errand, Standing, notices};
use crate::Error;
use crate::clock::Clock;

/// How often waiting transactions are looked over.
const SWEEP_EVERY: Duration = Duration::from_secs(1);

pub(super) struct Consensus {
    driver: Driver,
    host: NodeHost,
    clock: Clock,
    silent_through: Option<Round>,
    sweep_at: Option<Instant>,
}

impl Consensus {
    pub(super) fn new(driver: Driver, host: NodeHost, clock: Clock) -> Self {
        Self { driver, host, clock, silent_through: None, sweep_at: None }
    }

    /// Runs until told to stop.
    pub(super) fn run(mut self, pulse: &Pulse) -> Result<(), Error> {
        self.settle();
        loop {
            match self.host.stop.take() {
                None => self.step(pulse),
                Some(Stop::Closed) => return Ok(()),
                Some(Stop::Failed(error)) => return Err(error),
            }
        }
    }

    fn step(&mut self, pulse: &Pulse) {
        pulse.rest();
        let next = self.next();
        pulse.beat();
        let (started, payer) = (Instant::now(), next.as_ref().map(|(payer, _)| *payer));
        next.into_iter().for_each(|(_, errand)| self.take(errand));
        // A stream of errands must not hold the replica's timers up.
        let replica = self.driver.replica();
        if replica.deadline().is_some_and(|due_us| due_us <= self.clock.now().steady_us) {
            // No primary is to be given up on for want of a transaction that has expired.
            if payer.is_none() && replica.uncommitted().all(|block| block.body().is_empty()) {
                self.sweep_at = self.sweep_at.map(|_| started);
                self.settle();
            }
            self.take(Errand::local(Input::Tick));
        }
        self.settle();
        // Our own errands are few and others wait for them, so they always go first.
        if let Some(payer) = payer.filter(|payer| *payer != Payer::Local) {
            self.host.queue.charge(payer, started.elapsed());
        }
    }

    /// The errand whose turn it is, or nothing once a deadline has come.
    fn next(&mut self) -> Option<(Payer, Errand)> {
        self.host.collect_errands();
        if let Some(next) = self.host.queue.pop() {
            return Some(next);
        }
        let timer = self.driver.deadline().and_then(|due_us| self.clock.instant(due_us));
        let errand = match timer.into_iter().chain(self.sweep_at).min() {
            Some(due) => {
                self.host.errands.recv_timeout(due.saturating_duration_since(Instant::now()))
            }
            None => self.host.errands.recv().map_err(RecvTimeoutError::from),
        };
        match errand {
            Ok(errand) => Some((errand.payer(), errand)),
            Err(RecvTimeoutError::Timeout) => None,
            Err(RecvTimeoutError::Disconnected) => Some((Payer::Local, Errand::Stop)),
        }
    }

    fn take(&mut self, errand: Errand) {
        self.driver.saved(self.host.writer.take_finished());
        match errand {
            Errand::Input { input, .. } => {
                self.driver.handle(input, self.clock.now(), &mut self.host)
            }
            Errand::Finalize { blocks, proof, reply } => {
                let _ = reply.send(self.call(|replica, now| replica.finalize(blocks, proof, now)));
            }
            Errand::Submit { transaction, reply } => {
                let _ = reply.send(self.call(|replica, now| replica.submit(transaction, now)));
            }
            Errand::Signers(signers) => {
                self.driver.set_signers(signers, self.clock.now(), &mut self.host);
            }
            Errand::Wake => {}
            Errand::Stop => drop(self.host.stop.get_or_insert(Stop::Closed)),
        }
    }

    fn call(
        &mut self,
        call: impl FnOnce(&mut Replica, Now) -> Result<Vec<Action>, Invalid>,
    ) -> Result<(), Invalid> {
        let now = self.clock.now();
        self.driver.call(now, &mut self.host, |replica| call(replica, now))
    }

    /// Brings the driver, the mempool and the RPC server up to date with each other.
    fn settle(&mut self) {
        let (hub, now) = (Arc::clone(&self.host.hub), Instant::now());
        hub.alarm.arm();
        if self.sweep_at.take_if(|due| *due <= now).is_some() {
            hub.mempool.sweep(self.driver.replica().committed());
            hub.announce_drops();
        }
        self.driver.saved(self.host.writer.take_finished());
        self.driver.settle(self.clock.now(), &mut self.host);
        if self.driver.is_sealing_later() {
            hub.alarm.disarm();
        }
        if self.sweep_at.is_none() && !hub.mempool.is_empty() {
            self.sweep_at = Some(now + SWEEP_EVERY);
        }

        let (replica, readings) = (self.driver.replica(), self.driver.readings());
        let gauges = &hub.metrics.transfer;
        gauges.backlog_bytes.set(readings.backlog_bytes as i64);
        gauges.drain_seconds.set(Duration::from_micros(readings.drain_us).as_secs_f64());
        gauges.batch_bytes.set(readings.batch_bytes as i64);
        gauges.block_limit_bytes.set(readings.block_limit_bytes as i64);
        gauges.too_slow.set(readings.is_too_slow.into());
        hub.metrics.set_work_waiting(replica.has_work());
        let silent_through = replica.silent_through();
        if std::mem::replace(&mut self.silent_through, silent_through) != silent_through {
            notices::log_silence(silent_through, hub.signer.is_some());
        }
        hub.standing.send_if_modified(|standing| standing.refresh(replica));
    }
}

impl Standing {
    pub(super) fn of(replica: &Replica) -> Self {
        Self {
            view: replica.view(),
            high_qc: replica.high_qc().clone(),
            committed: replica.committed().clone(),
            uncommitted: replica.uncommitted().cloned().collect(),
            is_seated: replica.seat().is_some(),
            silent_through: replica.silent_through(),
        }
    }

    /// Says whether the epoch or our seat changed, which is all that anyone waits for.
    fn refresh(&mut self, replica: &Replica) -> bool {
        let seat = |standing: &Self| {
            (standing.committed.epoch().number(), standing.is_seated, standing.silent_through)
        };
        let before = std::mem::replace(self, Self::of(replica));
        seat(&before) != seat(self)
    }
}
