//! A map from hashes, for tables that are larger than the processor's cache.
//!
//! In such a table each look-up waits for memory, and those waits were an eighth of a busy node's
//! time. The standard map cannot be asked where a key would lie, so they came one after another.
//! Here [`DigestMap::warm`] fetches for a whole list at once, and the values lie side by side in
//! about the order in which they came.

use std::cmp::Ordering;
use std::hash::BuildHasher;
use std::hint::black_box;

use fhs_consensus::Hash;
use foldhash::fast::RandomState;

/// For each position in `keys`, those to warm before that one is used: none, or the next few
/// hundred. Many more would push each other out of the cache again.
#[inline]
pub fn to_warm(keys: &[Hash], position: usize) -> &[Hash] {
    const AT_ONCE: usize = 256;
    let count = if position.is_multiple_of(AT_ONCE) { AT_ONCE } else { 0 };
    keys.get(position..keys.len().min(position + count)).unwrap_or_default()
}

const LEAST_SLOTS: usize = 16;

/// The order of hashes. Their first bytes, as a number, settle nearly every comparison at once.
#[inline]
pub(crate) fn in_order(a: &Hash, b: &Hash) -> Ordering {
    let lead = |hash: &Hash| u64::from_be_bytes(hash.0.as_chunks().0[0]);
    lead(a).cmp(&lead(b)).then_with(|| a.cmp(b))
}

/// Part of the index. Its tag picks its home, and it lies there or in the next that was free.
#[derive(Clone, Copy, Default)]
struct Slot {
    /// 0 if the slot is free.
    tag: u32,
    place: u32,
}

/// A value keeps its place for as long as it is in the map.
pub struct DigestMap<V> {
    /// A power of two of them, at least half of which are free.
    slots: Vec<Slot>,
    entries: Vec<Option<(Hash, V)>>,
    /// The places that are next to be filled, last first, and those that were freed since. Filling
    /// them in order keeps values that come together side by side.
    free: Vec<u32>,
    freed: Vec<u32>,
    /// Keyed, or a sender could search for hashes that share a home.
    hasher: RandomState,
}

impl<V> Default for DigestMap<V> {
    fn default() -> Self {
        Self::with_capacity(0)
    }
}

impl<V> DigestMap<V> {
    /// With room for so many values.
    pub fn with_capacity(count: usize) -> Self {
        Self {
            slots: vec![Slot::default(); (2 * count).next_power_of_two().max(LEAST_SLOTS)],
            entries: Vec::with_capacity(count),
            free: Vec::new(),
            freed: Vec::new(),
            hasher: RandomState::default(),
        }
    }

    /// How many values it holds.
    pub fn len(&self) -> usize {
        self.entries.len() - self.free.len() - self.freed.len()
    }

    /// Whether it holds none.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Brings what it takes to find these keys into the processor's cache.
    #[inline]
    pub fn warm(&self, keys: &[Hash]) {
        black_box(keys.iter().fold(0, |all, key| all ^ self.slots[self.wrap(self.tag(key))].tag));
    }

    /// The same for keys that are probably here, and for their values too.
    #[inline]
    pub fn warm_values(&self, keys: &[Hash]) {
        self.warm(keys);
        let places =
            Vec::from_iter(keys.iter().map(|key| self.slots[self.wrap(self.tag(key))].place));
        let entries =
            places.into_iter().filter_map(|place| self.entries.get(place as usize)?.as_ref());
        black_box(entries.fold(0, |all, (key, _)| all ^ key.0[0]));
    }

    /// Where the value of `key` is.
    pub fn place(&self, key: &Hash) -> Option<usize> {
        self.find(key, self.tag(key)).ok().map(|at| self.slots[at].place as usize)
    }

    /// The value at a place.
    pub fn at(&self, place: usize) -> Option<&V> {
        self.entries.get(place)?.as_ref().map(|(_, value)| value)
    }

    /// The same, to change.
    pub fn at_mut(&mut self, place: usize) -> Option<&mut V> {
        self.entries.get_mut(place)?.as_mut().map(|(_, value)| value)
    }

    /// The value of `key`.
    pub fn get(&self, key: &Hash) -> Option<&V> {
        self.at(self.place(key)?)
    }

    /// The same, to change.
    pub fn get_mut(&mut self, key: &Hash) -> Option<&mut V> {
        self.at_mut(self.place(key)?)
    }

    /// Whether `key` has a value.
    pub fn holds(&self, key: &Hash) -> bool {
        self.place(key).is_some()
    }

    /// The keys and values, by place.
    pub fn iter(&self) -> impl Iterator<Item = &(Hash, V)> {
        self.entries.iter().flatten()
    }

    /// The same, to keep.
    pub fn into_entries(self) -> impl Iterator<Item = (Hash, V)> {
        self.entries.into_iter().flatten()
    }

    /// The values, by place, to change.
    pub fn values_mut(&mut self) -> impl Iterator<Item = &mut V> {
        self.entries.iter_mut().flatten().map(|(_, value)| value)
    }

    /// Sets the value of `key`.
    pub fn insert(&mut self, key: Hash, value: V) {
        if 2 * self.len() >= self.slots.len() {
            self.grow();
        }
        let tag = self.tag(&key);
        let at = self.find(&key, tag).unwrap_or_else(|at| {
            self.slots[at] = Slot { tag, place: self.take_place() };
            at
        });
        self.entries[self.slots[at].place as usize] = Some((key, value));
    }

    /// Takes the value of `key` out.
    pub fn remove(&mut self, key: &Hash) -> Option<V> {
        let mut hole = self.find(key, self.tag(key)).ok()?;
        let place = self.slots[hole].place;
        // Each later slot of the cluster moves into the hole, unless its home lies after that.
        let mut at = self.wrap(hole as u32 + 1);
        while let slot @ Slot { tag: 1.., .. } = self.slots[at] {
            let distance = |from: u32| self.wrap((at as u32).wrapping_sub(from));
            if distance(slot.tag) >= distance(hole as u32) {
                (self.slots[hole], hole) = (slot, at);
            }
            at = self.wrap(at as u32 + 1);
        }
        self.slots[hole] = Slot::default();
        let (_, value) = self.entries[place as usize].take()?;
        self.freed.push(place);
        if self.is_empty() {
            self.entries.clear();
            self.free.clear();
            self.freed.clear();
        }
        Some(value)
    }

    fn take_place(&mut self) -> u32 {
        if self.free.is_empty() {
            self.freed.sort_unstable_by(|a, b| b.cmp(a));
            std::mem::swap(&mut self.free, &mut self.freed);
        }
        self.free.pop().unwrap_or_else(|| {
            self.entries.push(None);
            self.entries.len() as u32 - 1
        })
    }

    fn tag(&self, key: &Hash) -> u32 {
        (self.hasher.hash_one(key) >> 32) as u32 | 1 << 31
    }

    fn wrap(&self, position: u32) -> usize {
        position as usize & (self.slots.len() - 1)
    }

    /// The slot of `key`, or else the free one where it belongs.
    fn find(&self, key: &Hash, tag: u32) -> Result<usize, usize> {
        let is_key = |entry: &Option<(Hash, V)>| entry.as_ref().is_some_and(|it| it.0 == *key);
        let mut at = self.wrap(tag);
        loop {
            match self.slots[at] {
                Slot { tag: 0, .. } => return Err(at),
                slot if slot.tag == tag && is_key(&self.entries[slot.place as usize]) => {
                    return Ok(at);
                }
                _ => at = self.wrap(at as u32 + 1),
            }
        }
    }

    fn grow(&mut self) {
        let larger = vec![Slot::default(); 2 * self.slots.len()];
        for slot in std::mem::replace(&mut self.slots, larger).into_iter().filter(|it| it.tag != 0)
        {
            let mut at = self.wrap(slot.tag);
            while self.slots[at].tag != 0 {
                at = self.wrap(at as u32 + 1);
            }
            self.slots[at] = slot;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn it_holds_what_an_ordered_map_holds_and_values_keep_their_places() {
        for keys in [3, 8, 100, 2000] {
            let (mut map, mut model) = (DigestMap::default(), BTreeMap::new());
            for step in 0..40_000u32 {
                let [a, b, choice, ..] = Hash::of(&step.to_le_bytes()).0;
                let key = Hash::of(&(u16::from_le_bytes([a, b]) % keys).to_le_bytes());
                let found = map.get(&key).copied().zip(map.place(&key));
                assert_eq!(found, model.get(&key).copied());
                // It fills and empties by turns.
                if choice < [230, 20][step as usize / 5000 % 2] {
                    map.insert(key, step);
                    model.insert(key, (step, found.map_or(map.place(&key).unwrap(), |it| it.1)));
                } else {
                    assert_eq!(map.remove(&key), model.remove(&key).map(|(value, _)| value));
                }
                assert_eq!(map.len(), model.len());
            }
            assert_eq!(map.iter().count(), model.len());
            assert!(map.entries.len() <= keys.into());
        }
    }
}
