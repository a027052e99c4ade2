//! Pins the state at one height, and cuts it into chunks.

use std::ops::ControlFlow;
use std::sync::{Arc, Weak};

use fhs_consensus::{Hash, Height, encode};
use parking_lot::{Mutex, RwLock};

use super::format::{Chunk, Entry, MAX_CHUNK_BYTES, Manifest};
use crate::proof::ChainProof;
use crate::state::Leaf;
use crate::state::tree::{self, Node, Path, Walker};
use crate::store::disk::{Change, Db, Family, Part, Roots, decode, heights, meta};
use crate::store::error::{Result, StoreError};
use crate::store::tables::{Layer, OnDisk, Overlay, StateVersion, Tables};

const CHUNK_BYTES: usize = 1 << 20;

/// Each may hold as much memory as the state cache.
const MAX_PINS: usize = 2;

/// How far back a snapshot can be made: it is the latest state with these changes undone.
const MAX_UNDONE_BLOCKS: u64 = 65_536;
const MAX_UNDONE_BYTES: usize = 64 << 20;

type RocksSnapshot<'a> = rocksdb::Snapshot<'a>;

self_cell::self_cell!(
    /// The database as it was at one moment.
    struct FrozenDb {
        owner: Arc<Db>,
        #[covariant]
        dependent: RocksSnapshot,
    }
);

impl FrozenDb {
    fn disk(&self) -> OnDisk<'_> {
        OnDisk(self.borrow_owner(), Some(self.borrow_dependent()))
    }
}

/// The state at one height. While it lives, the blocks after that height are not pruned.
pub struct Snapshot {
    manifest: Manifest,
    layer: Layer,
    pin: FrozenDb,
}

/// The snapshots that are being served.
#[derive(Default)]
pub(crate) struct Pins(Mutex<Vec<(Height, Weak<Snapshot>)>>);

impl Pins {
    /// The lowest height among them.
    pub(crate) fn lowest(&self) -> Option<Height> {
        let pins = self.0.lock();
        pins.iter().filter(|(_, pin)| pin.strong_count() > 0).map(|(height, _)| *height).min()
    }

    /// Shares a snapshot that is pinned already, or pins one.
    pub(crate) fn snapshot(
        &self,
        tables: &RwLock<Tables>,
        height: Option<Height>,
    ) -> Result<Option<Arc<Snapshot>>> {
        let provable = tables.read().chain.summary().executed.height;
        let mut pins = self.0.lock();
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
        let snapshot = match Snapshot::at(tables, height) {
            Ok(Some(snapshot)) => Arc::new(snapshot),
            Ok(None) | Err(StoreError::Pruned { .. }) => return Ok(None),
            Err(error) => return Err(error),
        };
        let mut pins = self.0.lock();
        if pins.len() >= MAX_PINS {
            return Ok(None);
        }
        pins.push((height, Arc::downgrade(&snapshot)));
        Ok(Some(snapshot))
    }
}

impl Snapshot {
    fn at(tables: &RwLock<Tables>, height: Height) -> Result<Option<Self>> {
        let db = tables.read().db.clone();
        let tip = tables.read().chain.height();
        let Some(manifest) = manifest(&db, height, tip)? else {
            return Ok(None);
        };
        let tables = tables.read();
        let (tip, pin) =
            (tables.chain.height(), FrozenDb::new(db.clone(), |db| db.rocks.snapshot()));
        let (active, frozen) = (tables.active.layer.clone(), tables.frozen.clone());
        drop(tables);
        // Pruning removes replaced values before it removes their blocks' records.
        if pin.disk().read(Family::Meta, meta::OLDEST, decode)? > Some(height) {
            return Ok(None);
        }
        let mut layer = frozen.map(|run| run.layer.clone()).unwrap_or_default();
        layer.absorb(active, |_| None);

        let mut undone_bytes = 0;
        for undone in heights(height, tip).rev() {
            let changes = pin.disk().read(Family::Chain, &Part::Changes.key(undone), decode)?;
            let changes: Vec<_> = changes.ok_or_else(|| db.missing(undone, Part::Changes))?;
            undone_bytes += changes.iter().map(Change::size_bytes).sum::<usize>();
            if undone_bytes > MAX_UNDONE_BYTES {
                return Ok(None);
            }
            layer.revert(&pin.disk(), &changes)?;
        }
        if Overlay(&layer, &pin.disk()).root()? != manifest.chain.tree_root {
            return Err(StoreError::corrupt(format!("the changes do not lead back to {height}")));
        }
        Ok(Some(Self { manifest, layer, pin }))
    }

    /// What it is of.
    pub fn manifest(&self) -> &Manifest {
        &self.manifest
    }

    /// The chunk that starts at the key hash `from`. The first starts at zero.
    pub fn chunk(&self, from: Hash) -> Result<Vec<u8>> {
        let disk = self.pin.disk();
        let mut cutter =
            Cutter { state: Overlay(&self.layer, &disk), chunk: Chunk::default(), bytes: 0 };
        tree::walk(&mut cutter, &self.manifest.chain.tree_root, &from)?;
        let bytes = encode(&cutter.chunk);
        if bytes.len() > MAX_CHUNK_BYTES {
            return Err(StoreError::refused("the state holds a value too large for a snapshot"));
        }
        Ok(bytes)
    }
}

fn manifest(db: &Db, height: Height, tip: Height) -> Result<Option<Manifest>> {
    let Roots { summary, tree_root, .. } = db.require(height, Part::Roots)?;
    for vouching in heights(height, tip) {
        let executed = db.header(vouching)?.executed.height;
        if executed == height {
            let chain = ChainProof { summary, tree_root, finality: db.finality(vouching)? };
            return Ok(Some(Manifest { chain, finality: db.finality(height)? }));
        }
        if executed > height {
            break;
        }
    }
    Ok(None)
}

struct Cutter<S> {
    state: S,
    chunk: Chunk,
    bytes: usize,
}

impl<S: StateVersion> Walker for Cutter<S> {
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
