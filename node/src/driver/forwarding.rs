//! Gets waiting transactions to a primary.
//!
//! A transaction goes to the primary that proposes next, and on to the following one if it misses
//! that block. On a busy chain a validator whose own turn is near keeps its transactions instead, so
//! that each crosses the wire once, in a block. If a view stalls, the oldest go to all validators:
//! that starts their timers, so that they give up on a dead primary together.

use std::time::{Duration, Instant};

use fhs_consensus::limits::MAX_BLOCK_TRANSACTIONS;
use fhs_consensus::{Block, Hash, NetworkKey, Replica, Round, Transaction};

use crate::mempool::{Mempool, Room};
use crate::network::Network;

/// A block with this many transactions, or bytes, makes the chain count as busy.
const BUSY_TRANSACTIONS: usize = 512;
const BUSY_BYTES: usize = 256 << 10;

/// A smaller one does if it follows the last this soon, since our own turn is then not long in coming.
const BRISK_TRANSACTIONS: usize = 128;
const BRISK_US: u64 = 30_000;

/// How many views a busy block counts for, and how near our own turn must be.
const NEAR_VIEWS: usize = 8;

/// When a view stalls, all send to all. They share this many copies, or a slow view would be slowed
/// further in a large set.
const STALL_COPIES: usize = 1024;

pub(super) struct Forwarder {
    identity: NetworkKey,
    /// The turn that transactions are being sent for.
    turn: Round,
    sent: Vec<Hash>,
    /// What more may be sent for that turn.
    room: Room,
    /// Turns left before the chain counts as quiet again.
    busy_turns: usize,
    last_block_us: u64,
    /// Whether our transactions wait for our own turn, which is this one or near.
    is_keeping: bool,
    stall_at: Option<Instant>,
}

impl Forwarder {
    pub(super) fn new(identity: NetworkKey) -> Self {
        Self {
            identity,
            turn: Round::default(),
            sent: Vec::new(),
            room: Room::default(),
            busy_turns: 0,
            last_block_us: 0,
            is_keeping: false,
            stall_at: None,
        }
    }

    /// When to call [`Forwarder::run`] again.
    pub(super) fn deadline(&self) -> Option<Instant> {
        self.stall_at
    }

    pub(super) fn is_keeping(&self) -> bool {
        self.is_keeping
    }

    pub(super) fn note_block(&mut self, block: &Block) {
        let time_us = block.header().time_us;
        let gap_us = time_us.abs_diff(std::mem::replace(&mut self.last_block_us, time_us));
        let many = if gap_us < BRISK_US { BRISK_TRANSACTIONS } else { BUSY_TRANSACTIONS };
        if block.body().transactions.len() >= many || block.encoded().len() >= BUSY_BYTES {
            self.busy_turns = NEAR_VIEWS;
        }
    }

    /// Has this turn's transactions sent again if `peer`, which has just connected, is its primary.
    pub(super) fn note_connection(
        &mut self,
        replica: &Replica,
        mempool: &Mempool,
        peer: NetworkKey,
    ) {
        if replica.upcoming().next().is_some_and(|(_, primary)| primary == peer) {
            self.begin_turn(replica);
            mempool.lock().unsend(std::mem::take(&mut self.sent));
        }
    }

    pub(super) fn run(
        &mut self,
        replica: &Replica,
        mempool: &Mempool,
        network: &Network,
        has_ready: bool,
    ) {
        let Some((view, primary)) = replica.upcoming().next() else { return };
        let epoch = replica.committed().epoch();
        let is_validator = epoch.index_of(&self.identity).is_some();
        let timeout = Duration::from_millis(epoch.params().timeout_ms);
        let now = Instant::now();
        let turn = Round { epoch: epoch.number(), view };
        if turn != self.turn {
            self.turn = turn;
            self.begin_turn(replica);
            // A validator passes on what a follower sends it, so a follower repeats only on a stall.
            if is_validator {
                mempool.lock().unsend(std::mem::take(&mut self.sent));
                self.stall_at = None;
            }
        }
        if !has_ready {
            self.sent.clear();
            self.stall_at = None;
            return;
        }

        let is_absent = is_validator && primary != self.identity && !network.is_reachable(&primary);
        let patience = if is_absent { Duration::ZERO } else { timeout / 4 };
        if *self.stall_at.get_or_insert(now + patience) <= now {
            self.stall_at = Some(now + timeout);
            self.begin_turn(replica);
            mempool.lock().unsend(std::mem::take(&mut self.sent));
            let bytes = epoch.params().max_block_bytes as usize;
            let transactions = (STALL_COPIES / epoch.validators().len().pow(2)).max(1);
            let oldest = mempool.lock().select(Room { bytes, transactions });
            for validator in epoch.validators().iter().filter(|_| is_validator) {
                network.send_transactions(validator.network_key, &oldest);
            }
        }
        // An absent primary is sent its share if it comes back in time.
        if self.is_keeping || is_absent {
            return;
        }
        let batch = mempool.lock().take_unsent(&mut self.room);
        self.sent.extend(batch.iter().map(Transaction::hash));
        if is_validator || network.is_reachable(&primary) {
            network.send_transactions(primary, &batch);
        } else {
            send_onward(network, &batch);
        }
    }

    fn begin_turn(&mut self, replica: &Replica) {
        let epoch = replica.committed().epoch();
        let is_busy = self.busy_turns > 0 && epoch.index_of(&self.identity).is_some();
        self.busy_turns = self.busy_turns.saturating_sub(1);
        let mut near = replica.upcoming().take(if is_busy { NEAR_VIEWS } else { 1 });
        self.is_keeping = replica.seat().is_some()
            && replica.silent_through().is_none()
            && near.any(|(_, primary)| primary == self.identity);
        // When all are busy, all together should send a primary about one block.
        let (params, share) = (epoch.params(), if is_busy { epoch.validators().len() } else { 1 });
        let bytes = (params.max_block_bytes as usize / share)
            .max(params.max_transaction_bytes as usize + 4);
        self.room = Room { bytes, transactions: MAX_BLOCK_TRANSACTIONS / share };
    }
}

/// A follower's way to a primary: through one validator, or else through all its peers.
pub(super) fn send_onward(network: &Network, batch: &[Transaction]) {
    if batch.is_empty() {
        return;
    }
    let mut peers = network.peers();
    peers.retain(|peer| network.is_reachable(&peer.key));
    let validators = peers.iter().filter(|peer| peer.validator.is_some()).count();
    if validators > 0 {
        peers.retain(|peer| peer.validator.is_some());
        peers = vec![peers.swap_remove(rand::random_range(0..validators))];
    }
    for peer in peers {
        network.send_transactions(peer.key, batch);
    }
}
