//! The pool's entries, by hash and by place.
//!
//! They lie side by side in about the order of arrival, behind a small index. In one large map,
//! each step through a queue would miss the processor's cache.

use std::time::Instant;

use fhs_consensus::{Hash, Transaction};
use fhs_ledger::Envelope;
use foldhash::HashMap;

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
pub(super) struct Entries {
    index: HashMap<Hash, u32>,
    slots: Vec<Option<Entry>>,
    free: Vec<u32>,
}

impl Entries {
    pub(super) fn len(&self) -> usize {
        self.index.len()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Entry> {
        self.slots.iter().flatten()
    }

    pub(super) fn iter_mut(&mut self) -> impl Iterator<Item = &mut Entry> {
        self.slots.iter_mut().flatten()
    }

    pub(super) fn holds(&self, hash: &Hash) -> bool {
        self.index.contains_key(hash)
    }

    pub(super) fn get(&self, hash: &Hash) -> Option<&Entry> {
        self.slots[*self.index.get(hash)? as usize].as_ref()
    }

    pub(super) fn get_mut(&mut self, hash: &Hash) -> Option<(Place, &mut Entry)> {
        let slot = *self.index.get(hash)? as usize;
        self.slots[slot].as_mut().map(|entry| (Place { slot, number: entry.number }, entry))
    }

    pub(super) fn at(&self, Place { slot, number }: Place) -> Option<&Entry> {
        self.slots.get(slot)?.as_ref().filter(|entry| entry.number == number)
    }

    pub(super) fn at_mut(&mut self, Place { slot, number }: Place) -> Option<&mut Entry> {
        self.slots.get_mut(slot)?.as_mut().filter(|entry| entry.number == number)
    }

    /// Its transaction must not be here already.
    pub(super) fn insert(&mut self, entry: Entry) {
        let slot = self.free.pop().unwrap_or_else(|| {
            self.slots.push(None);
            self.slots.len() as u32 - 1
        });
        self.index.insert(entry.transaction.hash(), slot);
        self.slots[slot as usize] = Some(entry);
    }

    pub(super) fn remove(&mut self, hash: &Hash) -> Option<Entry> {
        let slot = self.index.remove(hash)?;
        self.free.push(slot);
        let entry = self.slots[slot as usize].take();
        if self.index.is_empty() {
            self.slots.clear();
            self.free.clear();
        }
        entry
    }
}
