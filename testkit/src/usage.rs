//! What a node takes of its machine.

use std::fs;
use std::path::Path;

use crate::Node;

impl Node {
    /// The size of its `data/`, in which files may come and go meanwhile.
    pub fn stored_bytes(&self) -> u64 {
        size(&self.home().join("data"))
    }
}

fn size(path: &Path) -> u64 {
    match fs::read_dir(path) {
        Ok(entries) => entries.flatten().map(|entry| size(&entry.path())).sum(),
        // RocksDB's own log is flushed on a timer.
        Err(_) if path.ends_with("LOG") => 0,
        Err(_) => path.metadata().map_or(0, |file| file.len()),
    }
}
