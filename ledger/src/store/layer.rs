//! Versions of the state, as layers of differences over one another.

use std::collections::BTreeMap;

use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;
use fhs_consensus::Hash;
use foldhash::HashMap;
use rocksdb::ReadOptions;

use super::db::{Db, Family, decode};
use super::records::Change;
use super::{Result, StoreError};
use crate::state::Leaf;
use crate::state::tree::{self, Node, Nodes, Path};

/// What a leaf leaves out. It changes only when a key comes or goes or its value is long, so a
/// transfer between existing accounts writes none.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub(super) struct Entry {
    pub(super) key: Bytes,
    /// Empty if the leaf holds the value.
    pub(super) long_value: Bytes,
}

impl Entry {
    /// The value, if this is truly the entry of `leaf`.
    pub(super) fn checked_value<'a>(&'a self, leaf: &'a Leaf) -> Option<&'a [u8]> {
        let value = leaf.value().filter(|_| self.long_value.is_empty());
        let value = value.unwrap_or(&self.long_value);
        (Leaf::new(&Hash::of(&self.key), value) == *leaf).then_some(value)
    }
}

/// One version of the state.
pub(super) trait Source: Nodes<Error = StoreError> + Sized {
    fn entry(&self, key_hash: &Hash) -> Result<Option<Entry>>;

    fn entry_of(&self, leaf: &Leaf) -> Result<Entry> {
        let key_hash = leaf.key_hash();
        let missing =
            || StoreError::corrupt(format!("the state lacks the key with hash {key_hash}"));
        self.entry(&key_hash)?.ok_or_else(missing)
    }

    fn value(&self, key_hash: &Hash) -> Result<Option<Vec<u8>>> {
        let Some(leaf) = tree::get(self, key_hash)? else { return Ok(None) };
        Ok(Some(match leaf.value() {
            Some(value) => value.to_vec(),
            None => self.entry_of(&leaf)?.long_value.into(),
        }))
    }

    fn root(&self) -> Result<Hash> {
        Ok(self.node(Path::ROOT)?.hash())
    }
}

/// The nodes that a block replaced, as they were before it.
pub(super) type Undo = Vec<(Path, Node)>;

/// How one version of the state differs from an earlier one.
#[derive(Clone, Default)]
pub(super) struct Layer {
    pub(super) nodes: HashMap<Path, Node>,
    /// `None` is a removed key.
    pub(super) entries: HashMap<Hash, Option<Entry>>,
    /// The keys that came (`true`) or went.
    pub(super) keys: BTreeMap<Bytes, bool>,
    pub(super) node_bytes: usize,
}

impl Layer {
    /// Makes `changes`, in order of key hash, to the version that this layer gives over `below`.
    pub(super) fn apply(&mut self, below: &impl Source, changes: &[Change]) -> Result<Undo> {
        let edit = |change: &Change| {
            (change.key_hash, change.new.as_ref().map(|value| Leaf::new(&change.key_hash, value)))
        };
        let replaced = tree::update(&Over(self, below), &Vec::from_iter(changes.iter().map(edit)))?;
        changes.iter().for_each(|change| self.note_entry(change));
        self.nodes.reserve(replaced.len());
        let mut undo = Vec::with_capacity(replaced.len());
        for node in replaced {
            self.set_node(node.path, node.new);
            undo.push((node.path, node.old));
        }
        Ok(undo)
    }

    fn note_entry(&mut self, change: &Change) {
        fn long(value: &Option<Vec<u8>>) -> Option<&[u8]> {
            value.as_deref().filter(|value| !Leaf::fits(value))
        }
        let came_or_went = change.old.is_some() != change.new.is_some();
        if !came_or_went && long(&change.old).or(long(&change.new)).is_none() {
            return;
        }
        let key = Bytes::copy_from_slice(&change.key);
        if came_or_went {
            self.keys.insert(key.clone(), change.new.is_some());
        }
        let long_value = Bytes::copy_from_slice(long(&change.new).unwrap_or_default());
        let entry = change.new.is_some().then_some(Entry { key, long_value });
        self.entries.insert(change.key_hash, entry);
    }

    /// Returns whether the layer had no node at `path`.
    fn set_node(&mut self, path: Path, node: Node) -> bool {
        self.node_bytes += node.memory_bytes();
        let old = self.nodes.insert(path, node);
        self.node_bytes -= old.as_ref().map_or(0, Node::memory_bytes);
        old.is_none()
    }

    /// Takes in the layer above it, and tells `on_new` of each path that is new to this one.
    pub(super) fn absorb(&mut self, above: Self, mut on_new: impl FnMut(Path)) {
        for (path, node) in above.nodes {
            if self.set_node(path, node) {
                on_new(path);
            }
        }
        self.entries.extend(above.entries);
        self.keys.extend(above.keys);
    }
}

/// A layer over the version that it differs from.
pub(super) struct Over<'a, S>(pub(super) &'a Layer, pub(super) &'a S);

impl<S: Source> Nodes for Over<'_, S> {
    type Error = StoreError;

    fn node(&self, path: Path) -> Result<Node> {
        self.0.nodes.get(&path).map_or_else(|| self.1.node(path), |node| Ok(node.clone()))
    }
}

impl<S: Source> Source for Over<'_, S> {
    fn entry(&self, key_hash: &Hash) -> Result<Option<Entry>> {
        self.0.entries.get(key_hash).map_or_else(|| self.1.entry(key_hash), |e| Ok(e.clone()))
    }
}

/// The version on disk: the latest, or the one that a RocksDB snapshot holds.
pub(super) struct Disk<'a>(pub(super) &'a Db, pub(super) Option<&'a rocksdb::Snapshot<'a>>);

impl Disk<'_> {
    pub(super) fn read<T>(
        &self,
        family: Family,
        key: &[u8],
        parse: impl FnOnce(&[u8]) -> Result<T>,
    ) -> Result<Option<T>> {
        let Self(db, snapshot) = self;
        let mut options = ReadOptions::default();
        if let Some(snapshot) = snapshot {
            options.set_snapshot(snapshot);
        }
        let value = db.rocks.get_pinned_cf_opt(db.handle(family), key, &options)?;
        value.map(|bytes| parse(&bytes)).transpose()
    }
}

impl Nodes for Disk<'_> {
    type Error = StoreError;

    fn node(&self, path: Path) -> Result<Node> {
        let malformed = || StoreError::corrupt("a node of the state tree is malformed");
        let parse = |bytes: &[u8]| Node::parse(bytes).ok_or_else(malformed);
        Ok(self.read(Family::Nodes, &path.to_bytes(), parse)?.unwrap_or_else(Node::empty))
    }
}

impl Source for Disk<'_> {
    fn entry(&self, key_hash: &Hash) -> Result<Option<Entry>> {
        self.read(Family::Entries, &key_hash.0, decode)
    }
}
