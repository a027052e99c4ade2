//! A transaction, as consensus sees it.

use std::fmt;

use bytes::Bytes;

use crate::Hash;

/// Bytes with their SHA-256, which is computed once.
#[derive(Clone, PartialEq, Eq)]
pub struct Transaction {
    hash: Hash,
    pub(crate) bytes: Bytes,
}

impl Transaction {
    /// Hashes `bytes`.
    pub fn new(bytes: impl Into<Bytes>) -> Self {
        let bytes = bytes.into();
        Self { hash: Hash::of(&bytes), bytes }
    }

    /// The SHA-256 of the bytes.
    pub fn hash(&self) -> Hash {
        self.hash
    }

    /// The bytes.
    pub fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    /// How much of `max_block_bytes` it takes up.
    pub fn block_bytes(&self) -> usize {
        self.bytes.len() + 4
    }

    /// A copy that does not keep the block or frame that it came in alive.
    pub fn detached(&self) -> Self {
        Self { hash: self.hash, bytes: Bytes::copy_from_slice(&self.bytes) }
    }
}

impl fmt::Debug for Transaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} ({} bytes)", self.hash, self.bytes.len())
    }
}
