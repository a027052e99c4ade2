//! Pins the state at one height, and cuts it into chunks.

use std::ops::ControlFlow;
use std::sync::Arc;

use fhs_consensus::{Hash, Height, encode};

use super::{Chunk, Entry, MAX_CHUNK_BYTES, Manifest};
use crate::proof::ChainProof;
use crate::state::Leaf;
use crate::state::tree::{self, Node, Path, Walker};
use crate::store::db::{Db, Family, decode};
use crate::store::layer::{Disk, Layer, Over, Source};
use crate::store::records::{Change, Outcome, Part, heights, meta};
use crate::store::{Result, Store, StoreError};

const CHUNK_BYTES: usize = 1 << 20;

/// Each may hold as much memory as the state cache.
const MAX_PINS: usize = 2;

/// How far back a snapshot can be made: it is the latest state with these changes undone.
const MAX_UNDONE_BLOCKS: u64 = 65_536;
const MAX_UNDONE_BYTES: usize = 64 << 20;

type RocksSnapshot<'a> = rocksdb::Snapshot<'a>;

self_cell::self_cell!(
    /// The database as it was at one moment.
    struct Pin {
        owner: Arc<Db>,
        #[covariant]
        dependent: RocksSnapshot,
    }
);

impl Pin {
    fn disk(&self) -> Disk<'_> {
        Disk(self.borrow_owner(), Some(self.borrow_dependent()))
    }
}

/// The state at one height. While it lives, the blocks after that height are not pruned.
pub struct Snapshot {
    manifest: Manifest,
    layer: Layer,
    pin: Pin,
}

impl Store {
    /// A snapshot at `height`; with `None`, one that is pinned already or else the newest.
    ///
    /// There is none at a height that no committed header has executed, that is pruned or far
    /// behind, nor while two others are pinned.
    pub fn snapshot(&self, height: Option<Height>) -> Result<Option<Arc<Snapshot>>> {
        let provable = self.chain().summary().executed.height;
        let mut pins = self.pins.lock();
        pins.retain(|(_, pin)| pin.strong_count() > 0);
        let mut suitable = pins.iter().filter(|(at, _)| height.is_none_or(|height| height == *at));
        if let Some(snapshot) = suitable.find_map(|(_, pin)| pin.upgrade()) {
            return Ok(Some(snapshot));
        }
        let height = height.unwrap_or(provable);
        let is_possible =
            (Height(1)..=provable).contains(&height) && provable.since(height) <= MAX_UNDONE_BLOCKS;
        if !is_possible || pins.len() >= MAX_PINS {
            return Ok(None);
        }
        // Commits look at the pins, so the slow part is done without the lock.
        drop(pins);
        let snapshot = match self.pin(height) {
            Ok(Some(snapshot)) => Arc::new(snapshot),
            Ok(None) | Err(StoreError::Pruned { .. }) => return Ok(None),
            Err(error) => return Err(error),
        };
        let mut pins = self.pins.lock();
        if pins.len() >= MAX_PINS {
            return Ok(None);
        }
        pins.push((height, Arc::downgrade(&snapshot)));
        Ok(Some(snapshot))
    }

    fn pin(&self, height: Height) -> Result<Option<Snapshot>> {
        let Some(manifest) = self.manifest(height)? else {
            return Ok(None);
        };
        let tables = self.tables.read();
        let (tip, pin) =
            (tables.chain.height(), Pin::new(self.db.clone(), |db| db.rocks.snapshot()));
        let (active, frozen) = (tables.active.layer.clone(), tables.frozen.clone());
        drop(tables);
        // Pruning removes replaced values before it removes their blocks' records.
        if pin.disk().read(Family::Meta, meta::OLDEST, decode)? > Some(height) {
            return Ok(None);
        }
        let mut layer = frozen.map(|run| run.layer.clone()).unwrap_or_default();
        layer.absorb(active, drop);

        let mut undone_bytes = 0;
        for undone in heights(height, tip).rev() {
            let changes = pin.disk().read(Family::Chain, &Part::Changes.key(undone), decode)?;
            let changes: Vec<_> = changes.ok_or_else(|| self.db.missing(undone, Part::Changes))?;
            undone_bytes += changes.iter().map(Change::size_bytes).sum::<usize>();
            if undone_bytes > MAX_UNDONE_BYTES {
                return Ok(None);
            }
            layer.revert(&pin.disk(), &changes)?;
        }
        if Over(&layer, &pin.disk()).root()? != manifest.chain.tree_root {
            return Err(StoreError::corrupt(format!("the changes do not lead back to {height}")));
        }
        Ok(Some(Snapshot { manifest, layer, pin }))
    }

    fn manifest(&self, height: Height) -> Result<Option<Manifest>> {
        let Outcome { summary, tree_root, .. } = self.db.require(height, Part::Outcome)?;
        for vouching in heights(height, self.height()) {
            let executed = self.db.header(vouching)?.executed.height;
            if executed == height {
                let chain =
                    ChainProof { summary, tree_root, finality: self.db.finality(vouching)? };
                return Ok(Some(Manifest { chain, finality: self.db.finality(height)? }));
            }
            if executed > height {
                break;
            }
        }
        Ok(None)
    }
}

impl Snapshot {
    /// What it is of.
    pub fn manifest(&self) -> &Manifest {
        &self.manifest
    }

    /// The chunk that starts at the key hash `from`. The first starts at zero.
    pub fn chunk(&self, from: Hash) -> Result<Vec<u8>> {
        let disk = self.pin.disk();
        let mut cutter =
            Cutter { state: Over(&self.layer, &disk), chunk: Chunk::default(), bytes: 0 };
        tree::walk(&mut cutter, &self.manifest.chain.tree_root, &from)?;
        let bytes = encode(&cutter.chunk);
        if bytes.len() > MAX_CHUNK_BYTES {
            return Err(StoreError::refused("the state holds a value too large for a snapshot"));
        }
        Ok(bytes)
    }
}

struct Cutter<S> {
    state: S,
    chunk: Chunk,
    bytes: usize,
}

impl<S: Source> Walker for Cutter<S> {
    type Error = StoreError;

    fn node(&mut self, path: Path, _: &Hash) -> Result<Option<Node>> {
        let node = self.state.node(path)?.into_owned();
        self.bytes += node.bytes().len();
        self.chunk.nodes.push(node.bytes().to_vec());
        Ok(Some(node))
    }

    fn leaf(&mut self, leaf: &Leaf) -> Result<ControlFlow<()>> {
        if self.bytes >= CHUNK_BYTES {
            return Ok(ControlFlow::Break(()));
        }
        let long_value =
            if leaf.value().is_ok() { Vec::new() } else { self.state.value_of(leaf)? };
        let entry = Entry { key: self.state.key_of(leaf)?.into(), long_value };
        self.bytes += 8 + entry.key.len() + entry.long_value.len();
        self.chunk.entries.push(entry);
        Ok(ControlFlow::Continue(()))
    }
}
