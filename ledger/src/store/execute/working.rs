//! The state as an application sees it while it executes a block.

use std::borrow::Cow;
use std::cell::RefCell;

use fhs_consensus::Hash;

use crate::digest_map::{DigestMap, in_order};
use crate::state::{Leaf, tree};
use crate::store::disk::Change;
use crate::store::error::{Latch, Result};
use crate::store::tables::{RESERVED_PREFIX, StateVersion};
use crate::{State, StateRead};

/// A key that has been read or written.
struct Touched {
    old: Option<Leaf>,
    written: Option<Written>,
}

struct Written {
    key: Vec<u8>,
    /// `None` is a deletion.
    value: Option<Vec<u8>>,
}

/// Gathers writes over one version of the state. It looks each key up in the tree once.
pub(crate) struct WorkingState<'a, S> {
    source: &'a S,
    /// By the key's hash.
    slots: RefCell<DigestMap<Touched>>,
    latch: Latch,
}

impl<'a, S: StateVersion> WorkingState<'a, S> {
    pub(crate) fn new(source: &'a S) -> Self {
        Self { source, slots: RefCell::default(), latch: Latch::default() }
    }

    /// Starts with the keys that `foresee` names already looked up.
    pub(crate) fn foreseeing(
        source: &'a S,
        foresee: impl FnOnce(&mut dyn FnMut(&[u8])),
    ) -> Result<Self> {
        let mut key_hashes = Vec::new();
        foresee(&mut |key| key_hashes.push(Hash::of(key)));
        key_hashes.sort_unstable_by(in_order);
        let mut slots = DigestMap::with_capacity(key_hashes.len());
        for (key_hash, old) in key_hashes.iter().zip(tree::get_all(source, &key_hashes)?) {
            slots.insert(*key_hash, Touched { old, written: None });
        }
        Ok(Self { slots: slots.into(), ..Self::new(source) })
    }

    /// Sets one of the keys that applications may not.
    pub(crate) fn put_reserved(&mut self, key: &[u8], value: Vec<u8>) {
        self.with_slot(key, |slot| {
            slot.written = Some(Written { key: key.to_vec(), value: Some(value) })
        });
    }

    fn write(&mut self, key: &[u8], value: Option<&[u8]>) {
        if !key.starts_with(RESERVED_PREFIX) {
            let first = || Written { key: key.to_vec(), value: None };
            self.with_slot(key, |slot| {
                slot.written.get_or_insert_with(first).value = value.map(<[u8]>::to_vec)
            });
        }
    }

    fn with_slot<T>(&self, key: &[u8], visit: impl FnOnce(&mut Touched) -> T) -> T {
        let (key_hash, mut slots) = (Hash::of(key), self.slots.borrow_mut());
        if let Some(slot) = slots.get_mut(&key_hash) {
            return visit(slot);
        }
        let old = self.latch.note(tree::get(self.source, &key_hash));
        let mut slot = Touched { old, written: None };
        let answer = visit(&mut slot);
        slots.insert(key_hash, slot);
        answer
    }

    /// The writes that made a difference, in order of key hash.
    pub(crate) fn into_changes(self) -> Result<Vec<Change>> {
        let slots = self.latch.release(self.slots.into_inner())?;
        let mut changes = Vec::with_capacity(slots.len());
        changes.extend(slots.into_entries().filter_map(|(key_hash, Touched { old, written })| {
            let Written { key, value } = written?;
            let change = Change { key_hash, key, old: old.map(|it| it.content()), new: value };
            (change.new_leaf() != old).then_some(change)
        }));
        // Those that were foreseen are in order already.
        changes.sort_by(|a, b| in_order(&a.key_hash, &b.key_hash));
        Ok(changes)
    }
}

impl<S: StateVersion> StateRead for WorkingState<'_, S> {
    fn get(&self, key: &[u8]) -> Option<Cow<'_, [u8]>> {
        let value = self.with_slot(key, |slot| match &slot.written {
            Some(written) => Ok(written.value.clone()),
            None => slot.old.map(|leaf| self.source.value_of(&leaf)).transpose(),
        });
        self.latch.note(value).map(Cow::from)
    }
}

impl<S: StateVersion> State for WorkingState<'_, S> {
    fn put(&mut self, key: &[u8], value: &[u8]) {
        self.write(key, Some(value));
    }

    fn delete(&mut self, key: &[u8]) {
        self.write(key, None);
    }
}
