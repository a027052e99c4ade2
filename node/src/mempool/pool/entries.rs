//! The pool's entries, by hash and by place.

use std::time::Instant;

use fhs_consensus::{Hash, Transaction};
use fhs_ledger::{DigestMap, Envelope};

/// Where a transaction came from, which decides the limits that it counts against.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Provenance {
    /// From a client.
    Client,
    /// Accepted before: by a peer that has handed it over, or by us in an earlier run.
    Handed,
    /// From a validator's batch. The driver bounds those, and keeps the batch while this waits.
    Carried,
}

pub(crate) struct Entry {
    pub(crate) transaction: Transaction,
    pub(crate) envelope: Envelope,
    pub(crate) admitted: Instant,
    /// Rises with each admission.
    pub(crate) number: u64,
    pub(super) provenance: Provenance,
    /// Whether it is in a batch.
    pub(super) is_carried: bool,
    /// Whether it waits behind a nonce gap.
    pub(crate) is_gapped: bool,
}

impl Entry {
    /// Whether it counts against our own limits.
    pub(super) fn is_ours(&self) -> bool {
        self.provenance != Provenance::Carried
    }
}

/// Finds an entry for as long as that is in the pool, and nothing afterwards.
#[derive(Clone, Copy)]
pub(super) struct Place {
    slot: usize,
    number: u64,
}

#[derive(Default)]
pub(super) struct Entries(DigestMap<Entry>);

impl Entries {
    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Entry> {
        self.0.iter().map(|(_, entry)| entry)
    }

    pub(super) fn iter_mut(&mut self) -> impl Iterator<Item = &mut Entry> {
        self.0.values_mut()
    }

    pub(super) fn warm(&self, hashes: &[Hash]) {
        self.0.warm(hashes);
    }

    pub(super) fn warm_values(&self, hashes: &[Hash]) {
        self.0.warm_values(hashes);
    }

    pub(super) fn get(&self, hash: &Hash) -> Option<&Entry> {
        self.0.get(hash)
    }

    pub(super) fn get_mut(&mut self, hash: &Hash) -> Option<(Place, &mut Entry)> {
        let slot = self.0.place(hash)?;
        self.0.at_mut(slot).map(|entry| (Place { slot, number: entry.number }, entry))
    }

    pub(super) fn at(&self, Place { slot, number }: Place) -> Option<&Entry> {
        self.0.at(slot).filter(|entry| entry.number == number)
    }

    pub(super) fn at_mut(&mut self, Place { slot, number }: Place) -> Option<&mut Entry> {
        self.0.at_mut(slot).filter(|entry| entry.number == number)
    }

    /// Its transaction must not be here already.
    pub(super) fn insert(&mut self, entry: Entry) {
        self.0.insert(entry.transaction.hash(), entry);
    }

    pub(super) fn remove(&mut self, hash: &Hash) -> Option<Entry> {
        self.0.remove(hash)
    }
}
