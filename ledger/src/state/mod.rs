//! The Merkle tree over an application's state.
//!
//! Each key has a 65-byte *leaf*: the key's SHA-256, then either the value's length and the value,
//! padded with zeros to 32 bytes, or for a longer value the byte 255 and its SHA-256. Up to 24
//! leaves make a *bucket*: the byte 0, then the leaves in order. More make a *branch*: the leaves
//! are dealt to 16 children by the next hex digit of their key hashes, and the node is the byte 1,
//! then for each child its hash and its number of leaves, as one byte that saturates. A node's hash
//! is the SHA-256 of its bytes. So the root depends on the content alone, not on its history.

mod node;
mod proof;
#[cfg(all(test, feature = "store"))]
mod tests;
#[cfg(feature = "store")]
pub(crate) mod tree;

#[cfg(feature = "store")]
pub(crate) use node::Leaf;
pub use proof::TreeProof;
