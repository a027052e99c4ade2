//! A map from places in the tree.
//!
//! The top five levels hold a million keys, and a block visits them from left to right. So they are
//! kept in that order, where a hash table would miss the processor's cache twice for each node.

use foldhash::HashMap;

use crate::state::tree::Path;

const SIBLINGS: usize = 16;

#[derive(Clone)]
pub(crate) struct PathMap<V> {
    /// By [`Path::number`], with siblings together.
    shallow: Vec<Option<Box<[Option<V>; SIBLINGS]>>>,
    deep: HashMap<Path, V>,
}

impl<V> Default for PathMap<V> {
    fn default() -> Self {
        Self { shallow: Vec::new(), deep: HashMap::default() }
    }
}

impl<V> PathMap<V> {
    pub(crate) fn get(&self, path: Path) -> Option<&V> {
        let Some(number) = path.number() else { return self.deep.get(&path) };
        self.shallow.get(number / SIBLINGS)?.as_ref()?[number % SIBLINGS].as_ref()
    }

    /// Gives the value that was there.
    pub(crate) fn insert(&mut self, path: Path, value: V) -> Option<V> {
        let Some(number) = path.number() else { return self.deep.insert(path, value) };
        self.shallow.resize_with(self.shallow.len().max(number / SIBLINGS + 1), || None);
        self.shallow[number / SIBLINGS].get_or_insert_default()[number % SIBLINGS].replace(value)
    }

    pub(crate) fn remove(&mut self, path: Path) -> Option<V> {
        let Some(number) = path.number() else { return self.deep.remove(&path) };
        self.shallow.get_mut(number / SIBLINGS)?.as_mut()?[number % SIBLINGS].take()
    }

    /// Asks `keep` about each value, the deepest first.
    pub(crate) fn retain(&mut self, mut keep: impl FnMut(&mut V) -> bool) {
        self.deep.retain(|_, value| keep(value));
        for slot in self.shallow.iter_mut().rev().flatten().flat_map(|siblings| siblings.iter_mut())
        {
            slot.take_if(|value| !keep(value));
        }
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (Path, &V)> {
        let shallow = numbered(
            self.shallow.iter().map(|it| it.as_ref().map(|it| it.each_ref().map(Option::as_ref))),
        );
        shallow.chain(self.deep.iter().map(|(path, value)| (*path, value)))
    }

    pub(crate) fn into_entries(self) -> impl Iterator<Item = (Path, V)> {
        numbered(self.shallow.into_iter().map(|it| it.map(|siblings| *siblings))).chain(self.deep)
    }
}

fn numbered<V>(
    groups: impl Iterator<Item = Option<[Option<V>; SIBLINGS]>>,
) -> impl Iterator<Item = (Path, V)> {
    let groups = groups
        .enumerate()
        .filter_map(|(group, siblings)| Some((group * SIBLINGS..).zip(siblings?)));
    groups.flatten().filter_map(|(number, slot)| slot.map(|value| (Path::numbered(number), value)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_shallow_path_comes_back_as_it_went_in() {
        let numbers = (0..=4).flat_map(|depth| 1 << (4 * depth)..2 << (4 * depth));
        let mut map = PathMap::default();
        for number in numbers {
            assert_eq!(Path::numbered(number).number(), Some(number));
            assert_eq!(map.insert(Path::numbered(number), number), None);
        }
        assert_eq!(map.remove(Path::ROOT), Some(1));
        map.retain(|number| *number % 2 == 1);
        assert!(map.iter().all(|(path, number)| map.get(path) == Some(number)));
        assert_eq!(map.into_entries().count(), (16 + 256 + 4096 + 65_536) / 2);
    }
}
