//! Picks transactions for our own block or batch, and tells the driver where each stands.

use std::collections::HashSet;

use fhs_consensus::{Hash, Transaction};
use fhs_driver::{Fate, Pick};

use super::{Entry, Pool};

impl Pool {
    /// The entry for a hash from `ready` or `unsent`, if the next block could still hold it.
    ///
    /// Another transaction in flight with its nonce does not hold it back. That one may be forged,
    /// and a primary could censor a sender by forging one in each of its blocks.
    fn includable(&self, hash: &Hash) -> Option<&Entry> {
        self.entries.get(hash).filter(|entry| !entry.is_gapped && !self.flights.holds(hash))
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

    /// Offers `pick` what the next block could hold, oldest first, until that is `work_limit`'s worth.
    pub(crate) fn select(&self, work_limit: u64, pick: &mut dyn FnMut(&Transaction) -> Pick) {
        let (mut taken, mut held_back) = (foldhash::HashSet::default(), HashSet::new());
        let mut work = 0u64;
        for entry in self.ready.iter().filter_map(|hash| self.includable(hash)) {
            let (hash, sender) = (entry.transaction.hash(), entry.envelope.sequence.map(|it| it.0));
            if taken.contains(&hash) || sender.is_some_and(|sender| held_back.contains(&sender)) {
                continue;
            }
            let with_it = work.saturating_add(entry.envelope.work);
            if with_it > work_limit && !taken.is_empty() {
                return;
            }
            match pick(&entry.transaction) {
                Pick::Take => {
                    work = with_it;
                    taken.insert(hash);
                }
                Pick::Skip => held_back.extend(sender),
                Pick::Stop => return,
            }
        }
    }

    /// Offers `take` those that are in no batch, oldest first. Says whether it declined one.
    pub(crate) fn take_unsent(&mut self, take: &mut dyn FnMut(&Transaction) -> bool) -> bool {
        while let Some(hash) = self.unsent.front() {
            let entry = self.entries.get_mut(hash).filter(|entry| !entry.is_carried);
            if let Some(entry) = entry.filter(|it| !it.is_gapped && !self.flights.holds(hash)) {
                if !take(&entry.transaction) {
                    return true;
                }
                entry.is_carried = true;
            }
            self.unsent.pop_front();
        }
        false
    }

    pub(crate) fn fate(&self, hash: &Hash) -> Fate {
        match self.entries.get(hash) {
            _ if self.flights.holds(hash) => Fate::InFlight,
            Some(entry) if entry.is_gapped => Fate::Gapped,
            Some(_) => Fate::Ready,
            None => Fate::Gone,
        }
    }
}
