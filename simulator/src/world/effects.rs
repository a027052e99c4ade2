//! Carries out a driver's effects, as the real node does.

use std::sync::Arc;

use fhs_consensus::{Block, Commit, Invalid, Message, NetworkKey, Notice, Recipient};
use fhs_driver::{Effect, Input, Offer, Purpose, Release, Save};
use rand::RngExt;

use super::{Envelope, Local, Packet, UNSYNCED_COMMITS, World};
use crate::checker::Violation;
use crate::network::NodeId;

impl World {
    pub(super) fn perform(&mut self, id: NodeId, effect: Effect) -> Option<Input> {
        match effect {
            Effect::Save(save) => self.queue_save(id, save),
            Effect::Release(release) => self.release(id, release),
            Effect::Note(peer, note) => self.send_bulk(id, peer, Packet::Note(note)),
            Effect::Piece(peer, piece) => self.send_bulk(id, peer, Packet::Piece(piece)),
            Effect::Forward(peer, sent) => self.send_bulk(id, peer, Packet::Transactions(sent)),
            Effect::Relay { block, outline: None, .. } => self.relay(id, block),
            Effect::Gossip(outline) => {
                let block = self.outlined.get(&outline.signed_header().header.hash())?.0.clone();
                self.relay(id, block);
            }
            Effect::Admit(offer) => return self.admit_offer(id, offer),
            Effect::Fetch { block, from } => match self.nodes[id].database.find(block) {
                Some(block) => return Some(Input::Fetched(block)),
                None => self.send(id, Recipient::Peer(from), Packet::Fetch(block)),
            },
            Effect::Sync(peer) => self.request_range(id, peer),
            Effect::Punish(peer, cause) => {
                self.trace(id, format_args!("drops {peer:?}: {cause}"));
                self.note_blame(peer);
            }
            Effect::Halt { .. } => {
                let is_honest = self.nodes[id].is_honest;
                self.checker.require(!is_honest, || Violation::Halted { node: id });
                self.crash(id, 0);
            }
            Effect::Omitted { primary, left_out } => {
                let (judged, bad) = self.omissions.entry(primary).or_default();
                (*judged, *bad) = (*judged + 1, *bad + u64::from(left_out > 0));
            }
            Effect::Relay { .. } | Effect::Ration(_) => {}
        }
        None
    }

    fn admit_offer(&mut self, id: NodeId, offer: Offer) -> Option<Input> {
        let is_ours = offer.purpose == Purpose::Handover;
        if !(is_ours && self.swallows_handovers(id)) {
            self.admit(id, offer.batch.transactions(), is_ours);
        }
        Some(Input::Admitted(offer))
    }

    fn queue_save(&mut self, id: NodeId, save: Save) {
        let (sync_us, idle_us) = (self.setup.program.sync_us, self.idle_us(id));
        let Some(process) = &mut self.nodes[id].process else { return };
        // The first is being written, but later ones can share a sync.
        if process.saves.len() > 1
            && let Some((last, count)) = process.saves.back_mut().filter(|(it, _)| it.is_open())
        {
            *count += 1;
            return last.join(save);
        }
        process.saves.push_back((save, 1));
        match process.saves.len() {
            1 if sync_us == 0 => self.finish_save(id),
            1 => self.schedule(id, idle_us + sync_us, Local::Synced),
            _ => {}
        }
    }

    pub(super) fn finish_save(&mut self, id: NodeId) {
        let next = self.nodes[id].process.as_mut().and_then(|process| process.saves.pop_front());
        let Some((Save { mut blocks, pending, safety, is_synced, then }, count)) = next else {
            return;
        };
        blocks.iter_mut().for_each(|block| self.share(block));
        let database = &mut self.nodes[id].database;
        database.tree.extend(blocks);
        database.pending = pending.unwrap_or_else(|| std::mem::take(&mut database.pending));
        if let Some(record) = safety {
            let mark = record.mark();
            if is_synced && self.survives_step(id) {
                self.nodes[id].database.persist(*record);
            }
            if self.survives_step(id) {
                self.nodes[id].mark = mark;
            }
        }
        for release in then {
            if self.is_up(id) {
                self.release(id, release);
            }
        }
        let Some(process) = &mut self.nodes[id].process else { return };
        process.driver.saved(count);
        if !process.saves.is_empty() {
            self.schedule(id, self.now_us() + self.setup.program.sync_us, Local::Synced);
        }
    }

    fn release(&mut self, id: NodeId, release: Release) {
        // A standby's signatures count as its validator's.
        let owner = self.addresses[&self.nodes[id].identity][0];
        match release {
            Release::Propose { block, outline } => {
                if self.nodes[id].is_honest {
                    let (at_us, node) = (self.idle_us(id), &self.nodes[id]);
                    self.checker.proposed(owner, at_us, &block, node.database.last().state.epoch());
                }
                if let Some(outline) = outline.filter(|outline| outline.names_batches()) {
                    self.outlined.insert(block.hash(), (block.clone(), outline));
                }
                self.charge_for_hashing(id);
                self.send(id, Recipient::Everyone, Packet::Proposal(block));
            }
            Release::Send(to, message) => {
                if let (Message::Vote(vote), true) = (&message, self.nodes[id].is_honest) {
                    self.checker.voted(owner, vote.ballot);
                }
                self.send(id, to, Packet::Message(message));
            }
            Release::Commit(commit) => self.commit(id, commit),
            Release::Sign(request) => self.call_signer(id, Some(request)),
        }
    }

    /// Swaps a rebuilt block for its author's copy, or a large run would keep one for each node.
    fn share(&self, block: &mut Arc<Block>) {
        if let Some((original, _)) = self.outlined.get(&block.hash()) {
            *block = original.clone();
        }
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

    fn commit(&mut self, id: NodeId, mut commit: Commit) {
        commit.blocks.iter_mut().for_each(|committed| self.share(&mut committed.block));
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

        let entries = self.nodes[id].database.since(before.height() + 1);
        let results: Vec<_> = entries.iter().map(|entry| entry.result).collect();
        let longest_us = self.setup.program.execution_us;
        for result in results {
            let Some(process) = &mut self.nodes[id].process else { break };
            let due_us = process.executed_us.max(now_us) + self.random.random_range(0..=longest_us);
            process.executed_us = due_us;
            self.schedule(id, due_us, Local::Executed(result));
        }
    }

    /// No honest node may be dropped or discredited.
    fn note_blame(&mut self, peer: NetworkKey) {
        if let Some(node) = self.nodes.iter().position(|n| n.is_honest && n.identity == peer) {
            self.checker.accused(&format!("node{node}"));
        }
    }

    pub(super) fn note(&mut self, id: NodeId, notice: Notice) {
        match &notice {
            Notice::Accused { validator, .. } => {
                self.trace(id, format_args!("accuses {validator}"));
                self.checker.accused(validator);
            }
            Notice::Discredited { peer, .. } => {
                self.trace(id, format_args!("{notice:?}"));
                self.note_blame(*peer);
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
        let (program, idle_us) = (&self.setup.program, self.idle_us(id));
        if let (Some(prices), Some(process)) = (&program.prices, &mut self.nodes[id].process) {
            process.idle_us = idle_us + prices.of_hashing(program.ballast_bytes);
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
}
