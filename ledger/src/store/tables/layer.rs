//! Versions of the state, as layers of differences over one another.

use std::borrow::Cow;
use std::collections::BTreeMap;

use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;
use fhs_consensus::{Hash, Height};
use foldhash::HashMap;
use rocksdb::ReadOptions;

use super::paths::PathMap;
use crate::state::Leaf;
use crate::state::tree::{self, Edit, LongId, Node, Nodes, Path};
use crate::store::disk::{Change, Db, Family, decode};
use crate::store::error::{Result, StoreError};

/// A value that is too long for its leaf. It is kept until the block that replaced it is pruned.
#[derive(Clone, BorshSerialize, BorshDeserialize)]
pub(crate) struct LongValue {
    /// The last height that gave the key this value, which may be after one that replaced it.
    pub(crate) written: Height,
    pub(crate) value: Bytes,
}

/// One version of the state.
pub(crate) trait StateVersion: Nodes<Error = StoreError> + Sized {
    fn preimage(&self, key_hash: &Hash) -> Result<Option<Bytes>>;

    fn long(&self, id: &LongId) -> Result<Option<LongValue>>;

    fn key_of(&self, leaf: &Leaf) -> Result<Bytes> {
        self.preimage(&leaf.key_hash())?.ok_or_else(|| lacking("key", leaf))
    }

    /// The value in a leaf of this version, or of an earlier one that has not been pruned.
    fn value_of(&self, leaf: &Leaf) -> Result<Vec<u8>> {
        match leaf.value() {
            Ok(value) => Ok(value.to_vec()),
            Err(id) => Ok(self.long(&id)?.ok_or_else(|| lacking("value", leaf))?.value.into()),
        }
    }

    fn value(&self, key_hash: &Hash) -> Result<Option<Vec<u8>>> {
        tree::get(self, key_hash)?.map(|leaf| self.value_of(&leaf)).transpose()
    }

    fn root(&self) -> Result<Hash> {
        Ok(self.node(Path::ROOT)?.hash())
    }
}

fn lacking(what: &str, leaf: &Leaf) -> StoreError {
    StoreError::corrupt(format!("the state lacks the {what} of its leaf {}", leaf.key_hash()))
}

/// The nodes that a block replaced, as they were before it.
pub(crate) type Undo = Vec<(Path, Node)>;

/// How one version of the state differs from an earlier one. A transfer between accounts that
/// exist changes only nodes.
#[derive(Clone, Default)]
pub(crate) struct Layer {
    pub(crate) nodes: PathMap<Node>,
    /// The keys that came or went (`None`), by hash.
    pub(crate) preimages: HashMap<Hash, Option<Bytes>>,
    /// The same in order, with whether each came.
    pub(crate) keys: BTreeMap<Bytes, bool>,
    pub(crate) values: BTreeMap<LongId, LongValue>,
    pub(crate) node_bytes: usize,
}

impl Layer {
    /// Makes the changes of the block at `height` to the version that this layer gives over `below`.
    pub(crate) fn apply(
        &mut self,
        below: &impl StateVersion,
        height: Height,
        changes: &[Change],
    ) -> Result<Undo> {
        let mut edits = Vec::with_capacity(changes.len());
        for change in changes {
            let leaf = change.new_leaf();
            if let (Some(Err(id)), Some(value)) = (leaf.as_ref().map(Leaf::value), &change.new) {
                self.values.insert(id, LongValue { written: height, value: value.clone().into() });
            }
            self.note_key(change, leaf.is_some());
            edits.push((change.key_hash, leaf));
        }
        self.edit(below, &edits)
    }

    /// Takes back the last block's changes.
    pub(crate) fn revert(&mut self, below: &impl StateVersion, changes: &[Change]) -> Result<()> {
        changes.iter().for_each(|change| self.note_key(change, change.old.is_some()));
        let edits = Vec::from_iter(changes.iter().map(|it| (it.key_hash, it.old_leaf())));
        self.edit(below, &edits).map(drop)
    }

    fn note_key(&mut self, change: &Change, is_present: bool) {
        if change.old.is_some() != change.new.is_some() {
            let key = Bytes::copy_from_slice(&change.key);
            self.keys.insert(key.clone(), is_present);
            self.preimages.insert(change.key_hash, is_present.then_some(key));
        }
    }

    fn edit(&mut self, below: &impl StateVersion, edits: &[Edit]) -> Result<Undo> {
        let replaced = tree::update(&Overlay(self, below), edits)?;
        let mut undo = Vec::with_capacity(replaced.len());
        for node in replaced {
            self.set_node(node.path, node.new);
            undo.push((node.path, node.old));
        }
        Ok(undo)
    }

    /// Returns the node that the layer had at `path`.
    fn set_node(&mut self, path: Path, node: Node) -> Option<Node> {
        self.node_bytes += node.memory_bytes();
        let old = self.nodes.insert(path, node);
        self.node_bytes -= old.as_ref().map_or(0, Node::memory_bytes);
        old
    }

    /// Takes in the layer above it, and calls `take_below` for each path that is new to this one.
    pub(crate) fn absorb(&mut self, above: Self, mut take_below: impl FnMut(Path) -> Option<Node>) {
        let mut replaced = Vec::new();
        for (path, node) in above.nodes.into_entries() {
            replaced.extend(self.set_node(path, node).or_else(|| take_below(path)));
        }
        tree::release(replaced);
        self.preimages.extend(above.preimages);
        self.values.extend(above.values);
        self.keys.extend(above.keys);
    }
}

/// A layer over the version that it differs from.
pub(crate) struct Overlay<'a, S>(pub(crate) &'a Layer, pub(crate) &'a S);

impl<S: StateVersion> Nodes for Overlay<'_, S> {
    type Error = StoreError;

    fn node(&self, path: Path) -> Result<Cow<'_, Node>> {
        self.0.nodes.get(path).map_or_else(|| self.1.node(path), |node| Ok(Cow::Borrowed(node)))
    }
}

impl<S: StateVersion> StateVersion for Overlay<'_, S> {
    fn preimage(&self, key_hash: &Hash) -> Result<Option<Bytes>> {
        self.0.preimages.get(key_hash).cloned().map_or_else(|| self.1.preimage(key_hash), Ok)
    }

    fn long(&self, id: &LongId) -> Result<Option<LongValue>> {
        self.0.values.get(id).map_or_else(|| self.1.long(id), |long| Ok(Some(long.clone())))
    }
}

/// The version on disk: the latest, or the one that a RocksDB snapshot holds.
pub(crate) struct OnDisk<'a>(pub(crate) &'a Db, pub(crate) Option<&'a rocksdb::Snapshot<'a>>);

impl OnDisk<'_> {
    pub(crate) fn read<T>(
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

impl Nodes for OnDisk<'_> {
    type Error = StoreError;

    fn node(&self, path: Path) -> Result<Cow<'_, Node>> {
        let malformed = || StoreError::corrupt("a node of the state tree is malformed");
        let parse = |bytes: &[u8]| Node::parse(bytes).ok_or_else(malformed);
        let node = self.read(Family::Nodes, &path.to_bytes(), parse)?;
        Ok(Cow::Owned(node.unwrap_or_else(Node::empty)))
    }
}

impl StateVersion for OnDisk<'_> {
    fn preimage(&self, key_hash: &Hash) -> Result<Option<Bytes>> {
        self.read(Family::Preimages, &key_hash.0, |key| Ok(Bytes::copy_from_slice(key)))
    }

    fn long(&self, id: &LongId) -> Result<Option<LongValue>> {
        self.read(Family::Values, id, decode)
    }
}
