//! Keeps tree nodes that are the same as on disk.
//!
//! With a million accounts, RocksDB's block cache in its place is slower and takes far more memory.

use foldhash::HashMap;

use crate::state::tree::{Node, Path};

/// When it is full, it drops nodes that have not been read since it was last full.
#[derive(Default)]
pub(crate) struct NodeCache {
    /// Each with whether it has been read.
    nodes: HashMap<Path, (Node, bool)>,
    bytes: usize,
    limit_bytes: usize,
}

impl NodeCache {
    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(crate) fn get(&mut self, path: Path) -> Option<Node> {
        let (node, was_read) = self.nodes.get_mut(&path)?;
        *was_read = true;
        Some(node.clone())
    }

    pub(crate) fn insert(&mut self, path: Path, node: Node) {
        self.remove(path);
        self.bytes += node.memory_bytes();
        self.nodes.insert(path, (node, false));
        self.trim();
    }

    pub(crate) fn remove(&mut self, path: Path) {
        self.bytes -= self.nodes.remove(&path).map_or(0, |(node, _)| node.memory_bytes());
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
            self.nodes.retain(|_, (node, was_read)| {
                let is_kept = std::mem::take(was_read) || self.bytes <= target_bytes;
                self.bytes -= if is_kept { 0 } else { node.memory_bytes() };
                is_kept
            });
        }
    }
}
