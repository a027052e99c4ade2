//! Carries out a replica's actions, under the same contract as the real node's driver.

use fhs_consensus::{
    Action, Commit, Event, Invalid, Message, NetworkKey, Notice, Now, Recipient, Replica,
    SystemTransaction,
};
use rand::RngExt;

use super::{Envelope, Local, Packet, UNSYNCED_COMMITS, World};
use crate::checker::Violation;
use crate::keys::Usage;
use crate::network::NodeId;

impl World {
    pub(crate) fn handle(&mut self, id: NodeId, event: Event) {
        let _ = self.call(id, |replica, now| Ok(replica.handle(event, now)));
    }

    /// The node drops a peer whose message is refused as forged, so no honest one's may be.
    pub(super) fn on_message(&mut self, from: NodeId, id: NodeId, message: Message) {
        let (event, mut is_forged) =
            (Event::Message { from: self.nodes[from].identity, message }, false);
        let _ = self.call(id, |replica, now| {
            let actions = replica.handle(event, now);
            if let Some(Action::Notice(Notice::Refused { reason, .. })) = actions.first() {
                is_forged = matches!(reason, Invalid::Signature { .. });
            }
            Ok(actions)
        });
        let is_framed = is_forged && self.nodes[from].is_honest;
        self.checker.require(!is_framed, || Violation::Framed { name: format!("node{from}") });
    }

    /// Hands `id` a system transaction, as a client would.
    pub(crate) fn submit_system(
        &mut self,
        id: NodeId,
        transaction: SystemTransaction,
    ) -> Result<(), Invalid> {
        self.trace(id, format_args!("is given system {:?}", transaction.hash()));
        self.call(id, |replica, now| replica.submit(transaction, now))
    }

    /// Calls the replica, charges for its signature work, and does what it asks.
    pub(super) fn call(
        &mut self,
        id: NodeId,
        call: impl FnOnce(&mut Replica, Now) -> Result<Vec<Action>, Invalid>,
    ) -> Result<(), Invalid> {
        let (now_us, node) = (self.timeline.now_us(), &mut self.nodes[id]);
        let Some(process) = &mut node.process else { return Ok(()) };
        let before = process.replica.high_qc().ballot;
        process.idle_us = process.idle_us.max(now_us);
        Usage::take();
        let actions = call(&mut process.replica, node.clock.read(process.idle_us))?;
        if let Some(prices) = &self.setup.driver.prices {
            process.idle_us += prices.of(Usage::take());
        }
        let after = process.replica.high_qc().ballot;
        self.carry_out(id, actions);
        // A validator that is a quorum by itself may crash before anything of its QC leaves memory.
        if after != before && self.nodes[id].is_honest && self.is_up(id) {
            self.checker.certified(after);
        }
        Ok(())
    }

    pub(super) fn carry_out(&mut self, id: NodeId, actions: Vec<Action>) {
        // Answers wait until all the actions are done; that to `Assemble` must come first.
        let mut answers = Vec::new();
        for action in actions {
            match action {
                Action::Assemble(view) => {
                    answers.insert(0, Event::Assembled { view, transactions: self.assemble(id) });
                }
                action => answers.extend(self.act(id, action)),
            }
            if !self.is_up(id) {
                return;
            }
        }
        answers.into_iter().for_each(|event| self.handle(id, event));
        self.report_work(id);
        self.set_alarm(id);
    }

    fn act(&mut self, id: NodeId, action: Action) -> Option<Event> {
        match action {
            Action::Store(block) => self.nodes[id].database.tree.push(block),
            Action::StorePending(pending) => self.nodes[id].database.pending = pending,
            Action::Persist(record) => {
                let mark = record.mark();
                if self.survives_step(id) {
                    self.nodes[id].database.persist(*record);
                }
                if self.survives_step(id) {
                    self.nodes[id].mark = mark;
                }
            }
            Action::Propose(block) => {
                if self.nodes[id].is_honest {
                    let (at_us, node) = (self.idle_us(id), &self.nodes[id]);
                    self.checker.proposed(id, at_us, &block, node.database.last().state.epoch());
                }
                self.charge_for_hashing(id);
                self.send(id, Recipient::Everyone, Packet::Proposal(block));
            }
            Action::Relay(hash) => self.relay(id, hash),
            Action::Send(to, message) => {
                if let (Message::Vote(vote), true) = (&message, self.nodes[id].is_honest) {
                    self.checker.voted(id, vote.ballot);
                }
                self.send(id, to, Packet::Message(message));
            }
            Action::Commit(commit) => self.commit(id, commit),
            Action::Fetch { block, from } => match self.nodes[id].database.find(block) {
                Some(block) => return Some(Event::Fetched(block)),
                None => self.send(id, Recipient::Peer(from), Packet::Fetch(block)),
            },
            Action::Sync(peer) => self.request_range(id, peer),
            Action::Halt { .. } => {
                let is_honest = self.nodes[id].is_honest;
                self.checker.require(!is_honest, || Violation::Halted { node: id });
                self.crash(id, 0);
            }
            Action::Notice(notice) => self.note(id, notice),
            Action::Assemble(_) => unreachable!("the caller answers this"),
        }
        None
    }

    /// Burns one step of the node's fuse, and says whether the node is still up to take it.
    fn survives_step(&mut self, id: NodeId) -> bool {
        match &mut self.nodes[id].fuse {
            Some(0) => self.crash(id, UNSYNCED_COMMITS),
            Some(steps) => *steps -= 1,
            None => {}
        }
        self.is_up(id)
    }

    fn commit(&mut self, id: NodeId, commit: Commit) {
        let (before, now_us) = (self.nodes[id].database.last().state.clone(), self.idle_us(id));
        if self.nodes[id].is_honest {
            let mut last = before.summary();
            for committed in &commit.blocks {
                self.checker.committed(id, last.height, committed);
                last = committed.state.summary();
            }
            // Each commit's proof is checked where it is new, not at every node.
            let is_new = self.latest().height() == last.height;
            let is_proved = !is_new
                || commit.proof.verify(before.epoch()).is_ok_and(|h| h.hash() == last.block);
            let height = last.height;
            self.checker.require(is_proved, || Violation::BadCommit { node: id, height });
        }
        self.nodes[id].database.commit(commit, now_us);
        self.trace(id, format_args!("commits through height {}", self.height(id)));
        self.adversary.learn_epoch(self.nodes[id].database.last().state.epoch());
        self.prune_mempool(id);

        let entries = self.nodes[id].database.since(before.height() + 1);
        let results: Vec<_> = entries.iter().map(|entry| entry.result).collect();
        let longest_us = self.setup.driver.execution_us;
        for result in results {
            let Some(process) = &mut self.nodes[id].process else { break };
            let due_us = process.executed_us.max(now_us) + self.random.random_range(0..=longest_us);
            process.executed_us = due_us;
            self.schedule(id, due_us, Local::Executed(result));
        }
    }

    fn note(&mut self, id: NodeId, notice: Notice) {
        match &notice {
            Notice::Accused { validator, .. } => {
                self.trace(id, format_args!("accuses {validator}"));
                self.checker.accused(validator);
            }
            Notice::Discredited { peer, .. } => {
                self.trace(id, format_args!("{notice:?}"));
                let framed = self.nodes.iter().position(|n| n.is_honest && n.identity == *peer);
                framed.inspect(|node| self.checker.accused(&format!("node{node}")));
            }
            other => self.trace(id, format_args!("{other:?}")),
        }
        if let Notice::Refused { view, reason } = notice {
            let epoch = self.nodes[id].database.last().state.epoch();
            // A proposal of the last epoch's may be shown around after it has ended.
            let is_wrong = match reason {
                Invalid::NotPrimary { author, .. } => {
                    epoch.validator(author).is_ok_and(|v| self.checker.is_honest(&v.name))
                }
                Invalid::Epoch { .. } => false,
                _ => self.nodes.iter().all(|node| node.is_honest),
            };
            let violation = || Violation::Refused { node: id, view, reason: reason.to_string() };
            self.checker.require(!is_wrong, violation);
        }
    }

    /// When `id` will have done its work so far, and so can send the outcome.
    pub(crate) fn idle_us(&self, id: NodeId) -> u64 {
        self.nodes[id].process.as_ref().map_or(0, |process| process.idle_us).max(self.now_us())
    }

    pub(super) fn charge_for_hashing(&mut self, id: NodeId) {
        let (driver, idle_us) = (&self.setup.driver, self.idle_us(id));
        if let (Some(prices), Some(process)) = (&driver.prices, &mut self.nodes[id].process) {
            process.idle_us = idle_us + prices.of_hashing(driver.ballast_bytes);
        }
    }

    /// The nodes that `id` means by `to`, starting with the one after it.
    pub(crate) fn recipients(&self, id: NodeId, to: Recipient) -> Vec<NodeId> {
        let epoch = self.nodes[id].database.last().state.epoch();
        let nodes = |key: &NetworkKey| self.addresses.get(key).into_iter().flatten().copied();
        let mut ids: Vec<_> = match to {
            Recipient::Peer(peer) => nodes(&peer).collect(),
            Recipient::Validators => {
                epoch.validators().iter().flat_map(|v| nodes(&v.network_key)).collect()
            }
            Recipient::Everyone => self.ids().collect(),
        };
        ids.retain(|&other| self.nodes[other].identity != self.nodes[id].identity);
        ids.sort_by_key(|&other| (other < id, other));
        ids
    }

    pub(super) fn send(&mut self, id: NodeId, to: Recipient, packet: Packet) {
        let recipients = self.recipients(id, to);
        if self.setup.byzantine.contains(&id) && !self.setup.tactics.is_empty() {
            return self.misbehave(id, recipients, packet);
        }
        self.send_each(id, recipients, &packet);
    }

    pub(crate) fn send_each(&mut self, from: NodeId, recipients: Vec<NodeId>, packet: &Packet) {
        self.adversary.overhear(self.nodes[from].identity, packet);
        for to in recipients {
            if self.survives_step(from) {
                self.post(Envelope { from, to, packet: packet.clone() }, self.idle_us(from));
            }
        }
    }

    fn set_alarm(&mut self, id: NodeId) {
        let node = &mut self.nodes[id];
        let Some(process) = &mut node.process else { return };
        let due_us = process.replica.deadline().map_or(u64::MAX, |due| node.clock.true_us(due));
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
        match process.replica.deadline() {
            Some(due_us) if due_us <= steady_us => self.handle(id, Event::Tick),
            _ => self.set_alarm(id),
        }
    }
}
