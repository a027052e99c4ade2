//! Reads the latest state.

use std::borrow::Cow;
use std::cell::RefCell;
use std::ops::Bound;
use std::sync::Arc;

use fhs_consensus::{ChainState, Hash, Height};

use crate::StateRead;
use crate::digest_map::in_order;
use crate::state::tree;
use crate::store::disk::Family;
use crate::store::error::{Latch, Result};
use crate::store::handle::Store;
use crate::store::snapshot::Snapshot;
use crate::store::tables::{Included, StateVersion, Tables, listed_key};

/// A page ends with the entry that takes it past this.
const PAGE_BYTES: usize = 4 << 20;

/// The state and the transaction index after one and the same block.
pub struct Latest<'a> {
    tables: &'a Tables,
    latch: Latch,
}

impl Latest<'_> {
    /// The chain after that block.
    pub fn chain(&self) -> &ChainState {
        &self.tables.chain
    }

    /// The place and receipt of each of these transactions that is in the chain.
    pub fn transactions(&self, hashes: &[Hash]) -> Vec<Option<Included>> {
        self.tables.transactions(hashes).map(|found| self.latch.note(found)).collect()
    }

    /// Makes reading quicker for the keys that `rehearse` asks for, of a state that has none.
    pub fn warm(&self, rehearse: impl FnOnce(&dyn StateRead)) {
        struct Rehearsal(RefCell<Vec<Hash>>);

        impl StateRead for Rehearsal {
            fn get(&self, key: &[u8]) -> Option<Cow<'_, [u8]>> {
                self.0.borrow_mut().push(Hash::of(key));
                None
            }
        }

        let rehearsal = Rehearsal(RefCell::default());
        rehearse(&rehearsal);
        let mut key_hashes = rehearsal.0.into_inner();
        key_hashes.sort_unstable_by(in_order);
        self.latch.note(tree::get_all(self.tables, &key_hashes).map(Some));
    }
}

impl StateRead for Latest<'_> {
    fn get(&self, key: &[u8]) -> Option<Cow<'_, [u8]>> {
        self.latch.note(self.tables.value(&Hash::of(key))).map(Cow::from)
    }
}

/// Part of a [`Store::scan`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Scanned {
    /// The height of the state that it was read from.
    pub height: Height,
    /// Keys with their values, in order.
    pub entries: Vec<(Vec<u8>, Vec<u8>)>,
    /// Whether more keys follow.
    pub has_more: bool,
}

impl Store {
    /// A snapshot at `height`; with `None`, one that is pinned already or else the newest.
    ///
    /// There is none at a height that no committed header has executed, that is pruned or far
    /// behind, nor while two others are pinned.
    pub fn snapshot(&self, height: Option<Height>) -> Result<Option<Arc<Snapshot>>> {
        self.pins.snapshot(&self.tables, height)
    }

    /// Runs `read` on the latest state, and discards its answer if the disk failed meanwhile.
    ///
    /// Commits wait for it, so it must be brief, and must not call the store itself.
    pub fn read<T>(&self, read: impl FnOnce(&Latest<'_>) -> T) -> Result<T> {
        let tables = self.tables.read();
        let view = Latest { tables: &tables, latch: Latch::default() };
        let answer = read(&view);
        view.latch.release(answer)
    }

    /// The first keys after `after` that start with `prefix`: at most `limit`, and about 4 MiB.
    pub fn scan(&self, prefix: &[u8], after: Option<&[u8]>, limit: usize) -> Result<Scanned> {
        let tables = self.tables.read();
        let mut page =
            Scanned { height: tables.chain.height(), entries: Vec::new(), has_more: false };
        // The lowest key that could come next.
        let successor = |key: &[u8]| [key, &[0]].concat();
        let mut from = after.map(successor).unwrap_or_default().max(prefix.to_vec());
        let mut disk = self.db.cursor(Family::Keys, &listed_key(prefix));
        disk.seek(listed_key(&from));
        let mut bytes = 0;
        loop {
            disk.status()?;
            let on_disk = disk.key().map(|listed| &listed[1..]);
            let in_runs = tables.runs().filter_map(|run| {
                let bounds = (Bound::Included(&from[..]), Bound::Unbounded);
                run.layer.keys.range::<[u8], _>(bounds).next().map(|(key, _)| &key[..])
            });
            let next = in_runs.chain(on_disk).min().filter(|key| key.starts_with(prefix));
            let Some(key) = next.map(<[u8]>::to_vec) else {
                return Ok(page);
            };
            if on_disk == Some(&key) {
                disk.next();
            }
            from = successor(&key);
            // Whichever list a key came from, the tree knows whether it is still there.
            let Some(value) = tables.value(&Hash::of(&key))? else {
                continue;
            };
            if page.entries.len() == limit || bytes >= PAGE_BYTES {
                return Ok(Scanned { has_more: true, ..page });
            }
            bytes += key.len() + value.len();
            page.entries.push((key, value));
        }
    }
}
