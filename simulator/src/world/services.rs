//! What the node does around consensus: gossip, the mempool, range sync and watching its peers.

use fhs_consensus::{Block, Event, Hash, Height, NetworkKey, Recipient, Transaction};
use rand::seq::SliceRandom;

use super::node::Waiting;
use super::{Local, Packet, World};
use crate::network::NodeId;
use crate::timeline::SECOND;

const HOUSEKEEPING_US: u64 = SECOND;

/// How long a range request is given before another may follow.
const SYNC_PATIENCE_US: u64 = SECOND / 2;

/// How long the coming primary alone has a transaction, before all validators get it.
const FORWARD_AGAIN_US: u64 = SECOND / 4;

impl World {
    pub(super) fn receive(&mut self, from: NodeId, id: NodeId, packet: Packet) {
        let peer = self.nodes[from].identity;
        match packet {
            Packet::Proposal(block) => {
                self.charge_for_hashing(id);
                self.handle(id, Event::Proposal(block.clone()));
                self.react_to_proposal(id, &block);
            }
            Packet::Message(message) => self.on_message(from, id, message),
            Packet::Fetch(hash) => {
                if let Some(block) = self.nodes[id].database.find(hash) {
                    self.send(id, Recipient::Peer(peer), Packet::Fetched(block));
                }
            }
            Packet::Fetched(block) => self.handle(id, Event::Fetched(block)),
            Packet::Status(height) => self.on_status(id, peer, height),
            Packet::Sync(height) => {
                if let Some((blocks, proof)) = self.nodes[id].database.range(height) {
                    self.send(id, Recipient::Peer(peer), Packet::Range(blocks, Box::new(proof)));
                }
            }
            Packet::Range(blocks, proof) => {
                let before = self.height(id);
                // A range that does not join our chain is of no use, and no fault of the peer's.
                let _ = self.call(id, |replica, now| replica.finalize(blocks, *proof, now));
                if self.height(id) > before {
                    self.send(id, Recipient::Peer(peer), Packet::Sync(self.height(id)));
                }
            }
            Packet::Transaction(transaction) => self.admit(id, transaction, false),
        }
    }

    pub(super) fn relay(&mut self, id: NodeId, hash: Hash) {
        let fanout = self.setup.driver.relay_fanout;
        if fanout > 0
            && let Some(block) = self.nodes[id].database.find(hash)
        {
            let mut peers = self.recipients(id, Recipient::Everyone);
            peers.shuffle(&mut self.random);
            peers.truncate(fanout);
            self.send_each(id, peers, &Packet::Proposal(block));
        }
    }

    pub(super) fn keep_house(&mut self, id: NodeId) {
        self.schedule(id, self.now_us() + HOUSEKEEPING_US, Local::Housekeeping);
        if !self.setup.driver.no_status {
            self.send(id, Recipient::Everyone, Packet::Status(self.height(id)));
        }
        if !self.setup.driver.senses_absence {
            return;
        }
        for other in self.ids().filter(|&other| other != id) {
            let peer = self.nodes[other].identity;
            let is_heard = |&twin: &NodeId| self.is_up(twin) && self.network.connects(twin, id);
            let reachable = self.addresses[&peer].iter().any(is_heard);
            let Some(process) = &mut self.nodes[id].process else { return };
            let known = &mut process.unreachable;
            if if reachable { known.remove(&peer) } else { known.insert(peer) } {
                self.handle(id, Event::Reachable { peer, reachable });
            }
        }
    }

    /// Starts a range sync once a peer has been ahead for a while.
    fn on_status(&mut self, id: NodeId, peer: NetworkKey, theirs: Height) {
        let (ours, now_us) = (self.height(id), self.now_us());
        let Some(process) = self.nodes[id].process.as_mut().filter(|_| theirs > ours) else {
            return;
        };
        match process.behind {
            Some((height, since_us)) if height > ours => {
                if now_us >= since_us + HOUSEKEEPING_US {
                    self.request_range(id, peer);
                }
            }
            _ => process.behind = Some((theirs, now_us)),
        }
    }

    /// Asks `peer`, and one other node in case `peer` cannot or will not help.
    pub(super) fn request_range(&mut self, id: NodeId, peer: NetworkKey) {
        let now_us = self.now_us();
        let Some(process) = self.nodes[id].process.as_mut().filter(|p| p.sync_us <= now_us) else {
            return;
        };
        process.sync_us = now_us + SYNC_PATIENCE_US;
        let mut peers = self.recipients(id, Recipient::Everyone);
        peers.shuffle(&mut self.random);
        peers.sort_by_key(|&other| self.nodes[other].identity != peer);
        peers.truncate(2);
        self.send_each(id, peers, &Packet::Sync(self.height(id)));
    }

    /// Hands `id` a new transaction, as a client would.
    pub(crate) fn submit(&mut self, id: NodeId) -> Hash {
        let transaction = self.new_transaction();
        self.trace(id, format_args!("is given transaction {transaction:?}"));
        let coming = self.nodes[id].replica().and_then(|replica| replica.upcoming().next());
        if let Some((_, primary)) = coming {
            self.send(id, Recipient::Peer(primary), Packet::Transaction(transaction.clone()));
            self.schedule(id, self.now_us() + FORWARD_AGAIN_US, Local::ForwardAgain);
            self.admit(id, transaction.clone(), true);
        }
        transaction.hash()
    }

    pub(super) fn forward_again(&mut self, id: NodeId) {
        let waiting = self.includable(id).filter(|waiting| waiting.is_ours);
        let packets: Vec<_> = waiting.map(|w| Packet::Transaction(w.transaction.clone())).collect();
        packets.into_iter().for_each(|packet| self.send(id, Recipient::Validators, packet));
        let mempool = self.nodes[id].process.iter().flat_map(|process| &process.mempool);
        if mempool.into_iter().any(|waiting| waiting.is_ours) {
            self.schedule(id, self.now_us() + HOUSEKEEPING_US, Local::ForwardAgain);
        }
    }

    fn admit(&mut self, id: NodeId, transaction: Transaction, is_ours: bool) {
        let is_committed = self.has_committed(id, transaction.hash());
        let Some(process) = &mut self.nodes[id].process else { return };
        if !is_committed && process.mempool.iter().all(|w| w.transaction != transaction) {
            process.mempool.push(Waiting { transaction, is_ours });
            self.carry_out(id, Vec::new());
        }
    }

    pub(super) fn prune_mempool(&mut self, id: NodeId) {
        let (height, checker) = (self.height(id), &self.checker);
        if let Some(process) = &mut self.nodes[id].process {
            let committed_at = |waiting: &Waiting| checker.height_of(waiting.transaction.hash());
            process.mempool.retain(|waiting| committed_at(waiting).is_none_or(|at| at > height));
        }
    }

    /// What waits in the mempool and is in no block that the next proposal would extend.
    fn includable(&self, id: NodeId) -> impl Iterator<Item = &Waiting> {
        let process = self.nodes[id].process.iter().filter(|process| !process.mempool.is_empty());
        process.flat_map(|process| {
            let branch = process.replica.branch();
            process.mempool.iter().filter(move |waiting| {
                let holds =
                    |block: &Block| block.body().transactions.contains(&waiting.transaction);
                !branch.iter().any(|block| holds(block))
            })
        })
    }

    pub(super) fn assemble(&mut self, id: NodeId) -> Vec<Transaction> {
        let mut chosen: Vec<_> = self.includable(id).map(|w| w.transaction.clone()).collect();
        if self.setup.driver.saturated {
            chosen.push(self.new_transaction());
        }
        chosen
    }

    pub(super) fn report_work(&mut self, id: NodeId) {
        let has_work = self.setup.driver.saturated || self.includable(id).next().is_some();
        if let Some(process) = &mut self.nodes[id].process
            && std::mem::replace(&mut process.has_work, has_work) != has_work
        {
            self.handle(id, Event::Work(has_work));
        }
    }
}
