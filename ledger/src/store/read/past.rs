//! Reads an account's history, past outputs, and the state as it was.

use std::borrow::Cow;
use std::ops::RangeInclusive;

use fhs_consensus::{Hash, Height};
use fhs_genesis::Address;

use crate::store::disk::{Change, Part};
use crate::store::error::{Latch, Result, StoreError};
use crate::store::handle::Store;
use crate::store::tables::{Backwards, StateVersion, Subject, first_above};
use crate::{Output, StateRead};

struct Past<'a> {
    store: &'a Store,
    height: Height,
    latch: Latch,
}

impl StateRead for Past<'_> {
    fn get(&self, key: &[u8]) -> Option<Cow<'_, [u8]>> {
        self.latch.note(self.store.value_at(self.height, key)).map(Cow::from)
    }
}

impl Store {
    /// The heights and positions of the transactions that touched an account, newest first, as far
    /// back as blocks are kept. The last of one page is the `before` of the next.
    pub fn history(
        &self,
        address: &Address,
        before: Option<(Height, u32)>,
        limit: usize,
    ) -> Result<Vec<(Height, u32)>> {
        self.history_since(Height(0), address, before, limit)
    }

    /// The newest `limit` of those places that lie within `heights`.
    pub fn history_within(
        &self,
        address: &Address,
        heights: RangeInclusive<Height>,
        limit: usize,
    ) -> Result<Vec<(Height, u32)>> {
        self.history_since(*heights.start(), address, Some((*heights.end(), u32::MAX)), limit)
    }

    /// The outputs of a block's transactions, each with its position. Block 0 has none, and nor
    /// does a block that has not committed.
    pub fn outputs(&self, height: Height) -> Result<Vec<(u32, Output)>> {
        let is_block = (Height(1)..=self.height()).contains(&height);
        if is_block { self.db.outputs(height) } else { Ok(Vec::new()) }
    }

    fn history_since(
        &self,
        first: Height,
        address: &Address,
        before: Option<(Height, u32)>,
        limit: usize,
    ) -> Result<Vec<(Height, u32)>> {
        let (subject, tables) = (Subject::account(address), self.tables.read());
        let end = (tables.chain.height() + 1, 0);
        let before = before.map_or(end, |before| before.min(end));
        let oldest = self.oldest().max(first);
        let mut found = Backwards { places: Vec::new(), before, oldest, limit };
        tables.runs().for_each(|run| found.take(run.postings.places(subject)));
        drop(tables);
        found.take_from_disk(&self.db, subject)?;
        Ok(found.places)
    }

    /// Runs `read` on the state after the block at `height`.
    pub fn read_at<T>(&self, height: Height, read: impl FnOnce(&dyn StateRead) -> T) -> Result<T> {
        let latest = self.height();
        if height > latest {
            return Err(StoreError::NotYet { height, latest });
        }
        self.roots(height)?;
        let past = Past { store: self, height, latch: Latch::default() };
        let answer = read(&past);
        past.latch.release(answer)
    }

    /// A key's value at `height` is what its next change replaced, or else its latest.
    fn value_at(&self, height: Height, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let key_hash = Hash::of(key);
        let (subject, tables) = (Subject::key(&key_hash), self.tables.read());
        let latest = tables.value(&key_hash)?;
        if tables.chain.height() == height {
            return Ok(latest);
        }
        let places = tables.runs().rev().flat_map(|run| run.postings.places(subject));
        let in_memory = places.into_iter().find(|place| place.0 > height);
        drop(tables);
        let next = first_above(&self.db, subject, height)?.into_iter().chain(in_memory).min();
        // Had pruning passed this height meanwhile, the next change could have gone unseen.
        if height + 1 < self.oldest() {
            return Err(StoreError::Pruned { height, oldest: self.oldest() });
        }
        let Some((changed, position)) = next else {
            return Ok(latest);
        };
        let changes: Vec<Change> = self.db.require(changed, Part::Changes)?;
        let change = changes.into_iter().nth(position as usize).filter(|change| change.key == key);
        let change = change.ok_or_else(|| {
            StoreError::corrupt(format!("the index names a change that height {changed} lacks"))
        })?;
        let old = change.old_leaf().map(|leaf| self.tables.read().value_of(&leaf)).transpose();
        old.or_else(|error| self.db.check_kept(changed).and(Err(error)))
    }
}
