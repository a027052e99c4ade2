//! The state as an application sees it while it executes a block.

use std::borrow::Cow;
use std::cell::OnceCell;

use fhs_consensus::Hash;
use foldhash::HashMap;

use super::index::RESERVED_PREFIX;
use super::layer::Source;
use super::records::Change;
use super::{Result, StoreError};
use crate::{State, StateRead};

/// Holds the first failure among reads that cannot report one.
#[derive(Default)]
pub(super) struct Latch(OnceCell<StoreError>);

impl Latch {
    pub(super) fn note<T>(&self, result: Result<Option<T>>) -> Option<T> {
        result.unwrap_or_else(|error| {
            self.0.get_or_init(|| error);
            None
        })
    }

    /// Passes `value` on only if every read behind it succeeded.
    pub(super) fn release<T>(self, value: T) -> Result<T> {
        self.0.into_inner().map_or(Ok(value), Err)
    }
}

/// Gathers writes over one version of the state.
pub(super) struct Scratch<'a, S> {
    source: &'a S,
    writes: HashMap<Vec<u8>, Option<Vec<u8>>>,
    latch: Latch,
}

impl<'a, S: Source> Scratch<'a, S> {
    pub(super) fn new(source: &'a S) -> Self {
        Self { source, writes: HashMap::default(), latch: Latch::default() }
    }

    /// Sets one of the keys that applications may not.
    pub(super) fn put_reserved(&mut self, key: Vec<u8>, value: Vec<u8>) {
        self.writes.insert(key, Some(value));
    }

    fn write(&mut self, key: &[u8], value: Option<&[u8]>) {
        if !key.starts_with(RESERVED_PREFIX) {
            self.writes.insert(key.to_vec(), value.map(<[u8]>::to_vec));
        }
    }

    /// The writes that made a difference, in order of key hash.
    pub(super) fn into_changes(self) -> Result<Vec<Change>> {
        let writes = self.latch.release(self.writes)?.into_iter();
        let change =
            |(key, new): (Vec<u8>, _)| Change { key_hash: Hash::of(&key), key, old: None, new };
        let mut changes = Vec::from_iter(writes.map(change));
        changes.sort_by_cached_key(|change| change.key_hash);
        for change in &mut changes {
            change.old = self.source.value(&change.key_hash)?;
        }
        changes.retain(|change| change.old != change.new);
        Ok(changes)
    }
}

impl<S: Source> StateRead for Scratch<'_, S> {
    fn get(&self, key: &[u8]) -> Option<Cow<'_, [u8]>> {
        match self.writes.get(key) {
            Some(value) => value.as_deref().map(Cow::from),
            None => self.latch.note(self.source.value(&Hash::of(key))).map(Cow::from),
        }
    }
}

impl<S: Source> State for Scratch<'_, S> {
    fn put(&mut self, key: &[u8], value: &[u8]) {
        self.write(key, Some(value));
    }

    fn delete(&mut self, key: &[u8]) {
        self.write(key, None);
    }
}
