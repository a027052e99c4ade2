//! What the node does around its driver: gossip, admission, range sync and watching its peers.

use std::sync::Arc;

use fhs_consensus::{Block, Hash, Height, NetworkKey, Recipient, SystemTransaction, Transaction};
use fhs_driver::{Dialect, Input, Link, Outline};
use rand::seq::SliceRandom;

use super::{Local, Packet, World};
use crate::network::NodeId;
use crate::timeline::SECOND;

const HOUSEKEEPING_US: u64 = SECOND;

/// How long a range request is given before another may follow.
const SYNC_PATIENCE_US: u64 = SECOND / 2;

impl World {
    pub(super) fn receive(&mut self, from: NodeId, id: NodeId, packet: Packet) {
        let peer = self.nodes[from].identity;
        match packet {
            Packet::Proposal(block) => {
                self.charge_for_hashing(id);
                let input = match self.outline_for(from, id, &block) {
                    Some(outline) => Input::Outline { from: peer, outline: outline.clone() },
                    None => Input::Block { from: peer, block: block.clone() },
                };
                self.input(id, input);
                self.react_to_proposal(id, &block);
            }
            Packet::Message(message) => self.input(id, Input::Message { from: peer, message }),
            Packet::Note(note) => self.input(id, Input::Note { from: peer, note }),
            Packet::Piece(piece) => {
                let arrived_us = self.nodes[id].clock.read(self.now_us()).steady_us;
                self.input(id, Input::Piece { from: peer, piece, arrived_us });
            }
            Packet::Fetch(hash) => {
                if let Some(block) = self.nodes[id].database.find(hash) {
                    self.send(id, Recipient::Peer(peer), Packet::Fetched(block));
                }
            }
            Packet::Fetched(block) => self.input(id, Input::Fetched(block)),
            Packet::Status(height) => self.on_status(id, peer, height),
            Packet::Sync(height) => {
                if let Some((blocks, proof)) = self.nodes[id].database.range(height) {
                    self.send(id, Recipient::Peer(peer), Packet::Range(blocks, Box::new(proof)));
                }
            }
            Packet::Range(blocks, proof) => {
                let before = self.height(id);
                // A range that does not join our chain is of no use, and no fault of the peer's.
                let _ = self.call(id, |driver, now, host| {
                    driver.call(now, host, |replica| replica.finalize(blocks, *proof, now))
                });
                if self.height(id) > before {
                    self.send(id, Recipient::Peer(peer), Packet::Sync(self.height(id)));
                }
            }
            Packet::Transactions(transactions) => {
                let (system, plain): (Vec<_>, _) = transactions
                    .into_iter()
                    .partition(|it| SystemTransaction::is_system(it.bytes()));
                for transaction in system.iter().flat_map(SystemTransaction::parse) {
                    // It may have committed, or been overtaken, on its way here.
                    let _ = self.submit_system(id, transaction);
                }
                self.admit(id, &plain, true);
                self.settle(id);
            }
        }
    }

    /// What two nodes speak with each other.
    pub(super) fn link(&self, one: NodeId, other: NodeId) -> Link {
        let is_legacy = [one, other].iter().any(|id| self.setup.legacy.contains(id));
        let dialect = if is_legacy { Dialect::Blocks } else { Dialect::Batches };
        Link { dialect, takes_transactions: true }
    }

    /// The outline that `block` travels as between two nodes, unless it travels whole.
    pub(super) fn outline_for(
        &self,
        from: NodeId,
        to: NodeId,
        block: &Block,
    ) -> Option<&Arc<Outline>> {
        let (_, outline) = self.outlined.get(&block.hash())?;
        let epoch = self.nodes[from].database.last().state.epoch();
        let is_validator = |id: NodeId| epoch.index_of(&self.nodes[id].identity).is_some();
        let is_taken = self.link(from, to).dialect == Dialect::Batches;
        (is_taken && is_validator(from) && is_validator(to)).then_some(outline)
    }

    pub(super) fn relay(&mut self, id: NodeId, block: Arc<Block>) {
        let fanout = self.setup.program.relay_fanout;
        if fanout > 0 {
            let mut peers = self.recipients(id, Recipient::Everyone);
            peers.shuffle(&mut self.random);
            peers.truncate(fanout);
            self.send_each(id, peers, &Packet::Proposal(block));
        }
    }

    pub(super) fn keep_house(&mut self, id: NodeId) {
        self.schedule(id, self.now_us() + HOUSEKEEPING_US, Local::Housekeeping);
        self.call_signer(id, None);
        if !self.setup.program.no_status {
            self.send(id, Recipient::Everyone, Packet::Status(self.height(id)));
        }
        if !self.setup.program.senses_absence {
            return;
        }
        for other in self.ids().filter(|&other| other != id) {
            let peer = self.nodes[other].identity;
            let is_heard = |&twin: &NodeId| self.is_up(twin) && self.network.connects(twin, id);
            let reachable = self.addresses[&peer].iter().any(is_heard);
            let Some(process) = &mut self.nodes[id].process else { return };
            let known = &mut process.unreachable;
            if if reachable { known.remove(&peer) } else { known.insert(peer) } {
                self.input(id, Input::Peer { peer, link: reachable.then(|| self.link(id, other)) });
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
        self.admit(id, std::slice::from_ref(&transaction), true);
        self.settle(id);
        transaction.hash()
    }

    /// Offers `id` new transactions of `bytes` each, and gives those that it accepts.
    pub(crate) fn offer(&mut self, id: NodeId, count: usize, bytes: usize) -> Vec<Hash> {
        let mut accepted = Vec::new();
        while accepted.len() < count
            && self.nodes[id].process.as_ref().is_some_and(|it| !it.mempool.is_full())
        {
            let mut padded = self.new_transaction().bytes().to_vec();
            padded.resize(bytes, 0);
            let transaction = Transaction::new(padded);
            accepted.push(transaction.hash());
            self.admit(id, &[transaction], true);
        }
        self.settle(id);
        accepted
    }

    pub(super) fn admit(&mut self, id: NodeId, transactions: &[Transaction], is_ours: bool) {
        let height = self.height(id);
        let Some(process) = &mut self.nodes[id].process else { return };
        for transaction in transactions {
            if self.checker.height_of(transaction.hash()).is_none_or(|at| at > height) {
                process.mempool.insert(transaction, is_ours);
            }
        }
    }
}
