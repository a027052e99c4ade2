//! Picks transactions for our own block or batch, and tells the driver where each stands.

use std::collections::{HashSet, VecDeque};

use fhs_consensus::{Hash, Transaction};
use fhs_driver::{Fate, Pick};

use super::{Entry, Place, Pool};

/// How many entries are brought into the processor's cache together.
const LOOK_AHEAD: usize = 128;

impl Pool {
    /// The entry for a place from `ready` or `unsent`, if the next block could still hold it.
    ///
    /// Another transaction in flight with its nonce does not hold it back. That one may be forged,
    /// and a primary could censor a sender by forging one in each of its blocks.
    fn includable(&self, place: Place) -> Option<&Entry> {
        let entry = self.entries.at(place)?;
        (!entry.is_gapped && !self.flights.holds(&entry.transaction.hash())).then_some(entry)
    }

    /// [`Pool::includable`] for each place of a queue. Most walks end at once; longer ones look ahead.
    fn walk<'a>(&'a self, queue: &'a VecDeque<Place>) -> impl Iterator<Item = Option<&'a Entry>> {
        queue.iter().enumerate().map(|(position, place)| {
            if position % LOOK_AHEAD == 1 {
                let ahead =
                    queue.range(position..).take(LOOK_AHEAD).filter_map(|it| self.entries.at(*it));
                self.flights.warm(&Vec::from_iter(ahead.map(|entry| entry.transaction.hash())));
            }
            self.includable(*place)
        })
    }

    /// Whether the next block could hold anything.
    pub(crate) fn has_ready(&mut self) -> bool {
        let passed = |queue| self.walk(queue).take_while(Option::is_none).count();
        let (ready, unsent) = (passed(&self.ready), passed(&self.unsent));
        self.ready.drain(..ready);
        self.unsent.drain(..unsent);
        !self.ready.is_empty()
    }

    /// Offers `pick` what the next block could hold, oldest first, until that is `work_limit`'s worth.
    pub(crate) fn select(&self, work_limit: u64, pick: &mut dyn FnMut(&Transaction) -> Pick) {
        let (mut work, mut held_back) = (None::<u64>, HashSet::new());
        for entry in self.walk(&self.ready).flatten() {
            let sender = entry.envelope.sequence.map(|(sender, _)| sender);
            if sender.is_some_and(|sender| held_back.contains(&sender)) {
                continue;
            }
            let with_it = work.unwrap_or(0).saturating_add(entry.envelope.work);
            if with_it > work_limit && work.is_some() {
                return;
            }
            match pick(&entry.transaction) {
                Pick::Take => work = Some(with_it),
                Pick::Skip => held_back.extend(sender),
                Pick::Stop => return,
            }
        }
    }

    /// Offers `take` those that are in no batch, oldest first. Says whether it declined one.
    pub(crate) fn take_unsent(&mut self, take: &mut dyn FnMut(&Transaction) -> bool) -> bool {
        while let Some(&place) = self.unsent.front() {
            let is_unsent = self.includable(place).is_some_and(|entry| !entry.is_carried);
            if let Some(entry) = self.entries.at_mut(place).filter(|_| is_unsent) {
                if !take(&entry.transaction) {
                    return true;
                }
                entry.is_carried = true;
            }
            self.unsent.pop_front();
        }
        false
    }

    /// The position and fate of the last of `transactions` that has not gone.
    pub(crate) fn last_live(&self, transactions: &[Transaction]) -> Option<(usize, Fate)> {
        let is_live = |(_, fate): &(usize, Fate)| *fate != Fate::Gone;
        let (last, rest) = transactions.split_last()?;
        Some((rest.len(), self.fate(&last.hash()))).filter(is_live).or_else(|| {
            // Then the rest have probably gone too.
            let hashes = Vec::from_iter(rest.iter().map(Transaction::hash));
            self.warm(&hashes);
            hashes.iter().map(|hash| self.fate(hash)).enumerate().rfind(is_live)
        })
    }

    pub(crate) fn fate(&self, hash: &Hash) -> Fate {
        if self.flights.holds(hash) {
            return Fate::InFlight;
        }
        match self.entries.get(hash) {
            Some(entry) if entry.is_gapped => Fate::Gapped,
            Some(_) => Fate::Ready,
            None => Fate::Gone,
        }
    }
}
