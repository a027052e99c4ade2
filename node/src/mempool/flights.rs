//! The blocks on the current branch that have not been executed yet, and what they hold.

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;

use fhs_consensus::{Block, Hash, Transaction};
use fhs_genesis::Address;
use fhs_ledger::{DigestMap, to_warm};

/// A block on its way to execution.
pub(super) struct Flight {
    pub(super) block: Arc<Block>,
    /// Of all its transactions.
    pub(super) hashes: Vec<Hash>,
    /// The sender and nonce of each transaction that has them, with its position in the body.
    pub(super) sequences: Vec<(usize, Address, u64)>,
}

impl Flight {
    pub(super) fn new(block: &Arc<Block>, sequences: Vec<(usize, Address, u64)>) -> Self {
        let hashes = block.body().all().map(Transaction::hash).collect();
        Self { block: block.clone(), hashes, sequences }
    }
}

/// Oldest first; the committed ones lead.
#[derive(Default)]
pub(super) struct Flights {
    flights: VecDeque<Flight>,
    committed: usize,
    hashes: DigestMap<()>,
    /// Senders and nonces as the blocks claim them: their signatures may not have been checked.
    /// Anyone can choose these keys, so they need the standard hasher.
    nonces: HashSet<(Address, u64)>,
}

impl Flights {
    pub(super) fn holds(&self, hash: &Hash) -> bool {
        self.hashes.holds(hash)
    }

    pub(super) fn warm(&self, hashes: &[Hash]) {
        self.hashes.warm(hashes);
    }

    /// The first of `sender`'s nonces, from `nonce` on, that no block in flight claims.
    pub(super) fn skip(&self, sender: &Address, mut nonce: u64) -> u64 {
        while nonce < u64::MAX && self.nonces.contains(&(*sender, nonce)) {
            nonce += 1;
        }
        nonce
    }

    /// How many of `blocks` lead the uncommitted flights.
    pub(super) fn shared_with(&self, blocks: &[Arc<Block>]) -> usize {
        let uncommitted = self.flights.range(self.committed..);
        uncommitted
            .zip(blocks)
            .take_while(|(ours, theirs)| ours.block.hash() == theirs.hash())
            .count()
    }

    pub(super) fn push(&mut self, flight: Flight) {
        for (position, hash) in flight.hashes.iter().enumerate() {
            self.warm(to_warm(&flight.hashes, position));
            self.hashes.insert(*hash, ());
        }
        self.nonces.extend(flight.sequences.iter().map(|&(_, sender, nonce)| (sender, nonce)));
        self.flights.push_back(flight);
    }

    /// Gives up on the uncommitted flights after the first `kept`, and returns those that held
    /// any transaction.
    pub(super) fn abandon_after(&mut self, kept: usize) -> Vec<Arc<Block>> {
        let abandoned = self.flights.drain(self.committed + kept..).map(|flight| flight.block);
        let abandoned: Vec<_> = abandoned.filter(|b| !b.body().is_empty()).collect();
        if !abandoned.is_empty() {
            self.reindex();
        }
        abandoned
    }

    /// Marks the oldest `count` uncommitted flights as committed.
    pub(super) fn commit(&mut self, count: usize) {
        self.committed += count;
    }

    /// Takes out the oldest committed flight, which has been executed.
    pub(super) fn land(&mut self) -> Option<Flight> {
        self.committed = self.committed.checked_sub(1)?;
        let flight = self.flights.pop_front()?;
        for (position, hash) in flight.hashes.iter().enumerate() {
            self.warm(to_warm(&flight.hashes, position));
            self.hashes.remove(hash);
        }
        for &(_, sender, nonce) in &flight.sequences {
            self.nonces.remove(&(sender, nonce));
        }
        Some(flight)
    }

    /// Derives the indexes anew, since [`Flights::land`] also clears what a later block repeats.
    pub(super) fn reindex(&mut self) {
        self.hashes = DigestMap::default();
        self.nonces.clear();
        for flight in std::mem::take(&mut self.flights) {
            self.push(flight);
        }
    }
}
