//! Keeps tree nodes that are the same as on disk.
//!
//! With a million accounts, RocksDB's block cache in its place is slower and takes far more memory.

use std::borrow::Cow;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;

use super::paths::PathMap;
use crate::state::tree::{Node, Path};

/// Nodes that readers have just fetched may take this share of the limit, on top of it.
const FETCHED_DIVISOR: usize = 8;

/// When it is full, it drops nodes that have not been read since it was last full.
#[derive(Default)]
pub(crate) struct NodeCache {
    /// Each with whether it has been read. Readers borrow these, with no lock.
    nodes: PathMap<(Node, AtomicBool)>,
    bytes: usize,
    limit_bytes: usize,
    /// What readers have fetched since the last commit, and its size.
    fetched: Mutex<(PathMap<Node>, usize)>,
}

impl NodeCache {
    pub(crate) fn bytes(&self) -> usize {
        self.bytes + self.fetched.lock().1
    }

    /// The node at `path`, from `fetch` unless it is here.
    pub(crate) fn get<E>(
        &self,
        path: Path,
        fetch: impl FnOnce() -> Result<Node, E>,
    ) -> Result<Cow<'_, Node>, E> {
        if let Some((node, was_read)) = self.nodes.get(path) {
            was_read.store(true, Relaxed);
            return Ok(Cow::Borrowed(node));
        }
        if let Some(node) = self.fetched.lock().0.get(path) {
            return Ok(Cow::Owned(node.clone()));
        }
        let node = fetch()?;
        let (fetched, bytes) = &mut *self.fetched.lock();
        if *bytes < self.limit_bytes / FETCHED_DIVISOR
            && fetched.insert(path, node.clone()).is_none()
        {
            *bytes += node.memory_bytes();
        }
        Ok(Cow::Owned(node))
    }

    /// Takes in what readers have fetched. Call it before the tree changes.
    pub(crate) fn settle(&mut self) {
        let (fetched, _) = std::mem::take(self.fetched.get_mut());
        fetched.into_entries().for_each(|(path, node)| self.insert(path, node));
    }

    pub(crate) fn insert(&mut self, path: Path, node: Node) {
        self.remove(path);
        self.bytes += node.memory_bytes();
        self.nodes.insert(path, (node, false.into()));
        self.trim();
    }

    pub(crate) fn remove(&mut self, path: Path) -> Option<Node> {
        let (node, _) = self.nodes.remove(path)?;
        self.bytes -= node.memory_bytes();
        Some(node)
    }

    pub(crate) fn set_limit(&mut self, limit_bytes: usize) {
        self.limit_bytes = limit_bytes;
        self.trim();
    }

    fn trim(&mut self) {
        if self.bytes <= self.limit_bytes {
            return;
        }
        // A sweep visits every node, so it makes room for many more.
        let target_bytes = self.limit_bytes / 8 * 7;
        while self.bytes > target_bytes {
            self.nodes.retain(|(node, was_read)| {
                let is_kept = std::mem::take(was_read.get_mut()) || self.bytes <= target_bytes;
                self.bytes -= if is_kept { 0 } else { node.memory_bytes() };
                is_kept
            });
        }
    }
}
