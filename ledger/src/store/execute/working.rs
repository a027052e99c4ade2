//! The state as an application sees it while it executes a block.

use std::borrow::Cow;
use std::cell::RefCell;
use std::collections::HashMap;

use fhs_consensus::Hash;

use crate::state::{Leaf, tree};
use crate::store::disk::Change;
use crate::store::error::{Latch, Result};
use crate::store::tables::{RESERVED_PREFIX, StateVersion, lead};
use crate::{State, StateRead};

/// A key that has been read or written.
struct Touched {
    key_hash: Hash,
    old: Option<Leaf>,
    /// `Some(None)` is a deletion.
    written: Option<Option<Vec<u8>>>,
}

/// Gathers writes over one version of the state. It looks each key up in the tree once.
pub(crate) struct WorkingState<'a, S> {
    source: &'a S,
    /// Senders choose these keys, so unlike our other maps this needs a hash that resists them.
    slots: RefCell<HashMap<Vec<u8>, Touched>>,
    latch: Latch,
}

impl<'a, S: StateVersion> WorkingState<'a, S> {
    pub(crate) fn new(source: &'a S) -> Self {
        Self { source, slots: RefCell::default(), latch: Latch::default() }
    }

    /// Sets one of the keys that applications may not.
    pub(crate) fn put_reserved(&mut self, key: &[u8], value: Vec<u8>) {
        self.with_slot(key, |slot| slot.written = Some(Some(value)));
    }

    fn write(&mut self, key: &[u8], value: Option<&[u8]>) {
        if !key.starts_with(RESERVED_PREFIX) {
            self.with_slot(key, |slot| slot.written = Some(value.map(<[u8]>::to_vec)));
        }
    }

    fn with_slot<T>(&self, key: &[u8], visit: impl FnOnce(&mut Touched) -> T) -> T {
        let mut slots = self.slots.borrow_mut();
        if let Some(slot) = slots.get_mut(key) {
            return visit(slot);
        }
        let key_hash = Hash::of(key);
        let old = self.latch.note(tree::get(self.source, &key_hash));
        visit(slots.entry(key.to_vec()).or_insert(Touched { key_hash, old, written: None }))
    }

    /// The writes that made a difference, in order of key hash.
    pub(crate) fn into_changes(self) -> Result<Vec<Change>> {
        let slots = self.latch.release(self.slots.into_inner())?;
        let mut changes = Vec::with_capacity(slots.len());
        changes.extend(slots.into_iter().filter_map(
            |(key, Touched { key_hash, old, written })| {
                let change =
                    Change { key_hash, key, old: old.map(|it| it.content()), new: written? };
                (change.new_leaf() != old).then_some(change)
            },
        ));
        changes.sort_by_cached_key(|change| (lead(&change.key_hash), change.key_hash));
        Ok(changes)
    }
}

impl<S: StateVersion> StateRead for WorkingState<'_, S> {
    fn get(&self, key: &[u8]) -> Option<Cow<'_, [u8]>> {
        let value = self.with_slot(key, |slot| match &slot.written {
            Some(value) => Ok(value.clone()),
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
