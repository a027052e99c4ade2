//! Calls a node's [`Driver`], charges for the work, and sets its alarm.

use fhs_consensus::{Action, ChainState, Invalid, Notice, Now, SystemTransaction};
use fhs_driver::{Driver, Effect, Host, Input, Pool};

use super::pool::Mempool;
use super::{Local, World};
use crate::keys::Usage;
use crate::network::NodeId;

/// What a driver has done in one call.
pub(super) enum Step {
    Notice(Notice),
    Effect(Effect),
}

/// The host of one call. The world carries out its steps afterwards.
pub(super) struct Recorder<'a> {
    pub(super) mempool: &'a mut Mempool,
    pub(super) steps: Vec<Step>,
}

impl Host for Recorder<'_> {
    fn pool(&mut self) -> &mut dyn Pool {
        self.mempool
    }

    fn observe(&mut self, action: &Action, _: &ChainState) {
        if let Action::Notice(notice) = action {
            self.steps.push(Step::Notice(notice.clone()));
        }
    }

    fn perform(&mut self, effect: Effect) {
        self.steps.push(Step::Effect(effect));
    }

    fn has_input(&mut self) -> bool {
        false
    }
}

impl World {
    /// Gives the replica an event directly, as only a script does.
    #[cfg(test)]
    pub(crate) fn handle(&mut self, id: NodeId, event: fhs_consensus::Event) {
        let _ = self.call(id, |driver, now, host| {
            driver.call(now, host, |replica| Ok(replica.handle(event, now)))
        });
    }

    pub(super) fn input(&mut self, id: NodeId, input: Input) {
        let _ = self.call(id, |driver, now, host| {
            driver.handle(input, now, host);
            Ok(())
        });
    }

    /// Hands `id` a system transaction, as a client would.
    pub(crate) fn submit_system(
        &mut self,
        id: NodeId,
        transaction: SystemTransaction,
    ) -> Result<(), Invalid> {
        self.trace(id, format_args!("is given system {:?}", transaction.hash()));
        self.call(id, |driver, now, host| {
            driver.call(now, host, |replica| replica.submit(transaction, now))
        })
    }

    /// Lets the driver see what has changed in its pool.
    pub(super) fn settle(&mut self, id: NodeId) {
        let _ = self.call(id, |_, _, _| Ok(()));
    }

    /// Calls the driver, charges for its signature work, and does what it asks.
    pub(super) fn call(
        &mut self,
        id: NodeId,
        call: impl FnOnce(&mut Driver, Now, &mut dyn Host) -> Result<(), Invalid>,
    ) -> Result<(), Invalid> {
        let (now_us, node) = (self.timeline.now_us(), &mut self.nodes[id]);
        let Some(process) = &mut node.process else { return Ok(()) };
        process.idle_us = process.idle_us.max(now_us);
        let mut host = Recorder { mempool: &mut process.mempool, steps: Vec::new() };
        let price = || self.setup.program.prices.as_ref().map_or(0, |it| it.of(Usage::take()));
        Usage::take();
        let outcome = call(&mut process.driver, node.clock.read(process.idle_us), &mut host);
        process.idle_us += price();
        process.driver.settle(node.clock.read(process.idle_us), &mut host);
        process.idle_us += price();
        let steps = host.steps;
        self.carry_out(id, steps);
        outcome
    }

    pub(super) fn carry_out(&mut self, id: NodeId, steps: Vec<Step>) {
        // Answers wait until all the steps are done.
        let (life, mut answers) = (self.nodes[id].life, Vec::new());
        for step in steps {
            match step {
                Step::Notice(notice) => self.note(id, notice),
                Step::Effect(effect) => answers.extend(self.perform(id, effect)),
            }
            if !self.is_up(id) || self.nodes[id].life != life {
                return;
            }
        }
        self.note_high_qc(id);
        answers.into_iter().for_each(|answer| self.input(id, answer));
        self.set_alarm(id);
    }

    /// A QC with a validator's own vote in it may die in its memory until that vote is on disk.
    pub(super) fn note_high_qc(&mut self, id: NodeId) {
        let node = &mut self.nodes[id];
        let Some(process) = node.process.as_mut().filter(|it| it.saves.is_empty()) else { return };
        let ballot = process.driver.replica().high_qc().ballot;
        if std::mem::replace(&mut process.noted_qc, ballot) != ballot && node.is_honest {
            self.checker.certified(ballot);
        }
    }

    fn set_alarm(&mut self, id: NodeId) {
        let node = &mut self.nodes[id];
        let Some(process) = &mut node.process else { return };
        let due_us = process.driver.deadline().map_or(u64::MAX, |due| node.clock.true_us(due));
        if due_us < process.alarm_us {
            process.alarm_us = due_us;
            self.schedule(id, due_us, Local::Alarm);
        }
    }

    pub(super) fn on_alarm(&mut self, id: NodeId) {
        let (now_us, node) = (self.timeline.now_us(), &mut self.nodes[id]);
        let Some(process) = node.process.as_mut().filter(|p| p.alarm_us <= now_us) else { return };
        process.alarm_us = u64::MAX;
        let steady_us = node.clock.read(now_us).steady_us;
        match process.driver.deadline() {
            Some(due_us) if due_us <= steady_us => self.input(id, Input::Tick),
            _ => self.set_alarm(id),
        }
    }
}
