//! A bounded memory of answers that never change.

use std::hash::Hash;

use foldhash::HashMap;

/// Keeps the newest entries of a total weight of `capacity` at least, and twice that at most.
/// Keys must be digests, since the map has no defence against chosen ones.
pub(crate) struct Memo<K, V> {
    young: HashMap<K, V>,
    old: HashMap<K, V>,
    young_weight: usize,
    capacity: usize,
}

impl<K: Eq + Hash, V: Clone> Memo<K, V> {
    pub(crate) fn new(capacity: usize) -> Self {
        Self { young: HashMap::default(), old: HashMap::default(), young_weight: 0, capacity }
    }

    pub(crate) fn get(&self, key: &K) -> Option<V> {
        self.young.get(key).or_else(|| self.old.get(key)).cloned()
    }

    pub(crate) fn insert(&mut self, key: K, value: V, weight: usize) {
        if self.young_weight >= self.capacity {
            std::mem::swap(&mut self.young, &mut self.old);
            self.young.clear();
            self.young_weight = 0;
        }
        self.young_weight += weight;
        self.young.insert(key, value);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_keeps_the_newest_and_stays_bounded() {
        let mut memo = Memo::new(100);
        (0..1005).for_each(|key| memo.insert(key, key, 10));
        assert!((995..1005).all(|key| memo.get(&key) == Some(key)));
        assert!((0..985).all(|key| memo.get(&key).is_none()));
    }
}
