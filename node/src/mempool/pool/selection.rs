//! Picks transactions for our own block, or to send to a primary.

use fhs_consensus::{Hash, Transaction};

use super::{Entry, Pool};

/// Space for transactions in a block or a batch.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Room {
    pub(crate) bytes: usize,
    pub(crate) transactions: usize,
}

impl Room {
    fn take(&mut self, transaction: &Transaction) -> bool {
        let fits = self.transactions > 0 && transaction.block_bytes() <= self.bytes;
        if fits {
            self.transactions -= 1;
            self.bytes -= transaction.block_bytes();
        }
        fits
    }
}

impl Pool {
    /// The entry for a hash from `ready` or `unsent`, if the next block could still hold it.
    ///
    /// Another transaction in flight with its nonce does not hold it back. That one may be forged,
    /// and a primary could censor a sender by forging one in each of its blocks.
    fn includable(&self, hash: &Hash) -> Option<&Entry> {
        self.entries.get(hash).filter(|_| !self.flights.holds(hash))
    }

    /// Whether the next block could hold anything.
    pub(crate) fn has_ready(&mut self) -> bool {
        while self.ready.front().is_some_and(|hash| self.includable(hash).is_none()) {
            self.ready.pop_front();
        }
        while self.unsent.front().is_some_and(|hash| self.includable(hash).is_none()) {
            self.unsent.pop_front();
        }
        !self.ready.is_empty()
    }

    /// The oldest transactions that the next block could hold, as far as `room` goes.
    pub(crate) fn select(&self, mut room: Room) -> Vec<Transaction> {
        let mut seen = foldhash::HashSet::default();
        let entries = self.ready.iter().filter_map(|hash| self.includable(hash));
        let transactions =
            entries.map(|entry| &entry.transaction).filter(|tx| seen.insert(tx.hash()));
        transactions.take_while(|transaction| room.take(transaction)).cloned().collect()
    }

    /// Takes the oldest of our transactions that no coming primary has, as far as `room` goes.
    pub(crate) fn take_unsent(&mut self, room: &mut Room) -> Vec<Transaction> {
        let mut taken = Vec::new();
        while let Some(hash) = self.unsent.front() {
            match self.includable(hash) {
                Some(entry) if !room.take(&entry.transaction) => break,
                entry => taken.extend(entry.map(|entry| entry.transaction.clone())),
            }
            self.unsent.pop_front();
        }
        taken
    }

    /// Puts back what was sent to a primary whose turn has passed.
    pub(crate) fn unsend(&mut self, hashes: Vec<Hash>) {
        for hash in hashes.into_iter().rev() {
            if self.includable(&hash).is_some() {
                self.unsent.push_front(hash);
            }
        }
    }
}
