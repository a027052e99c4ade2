//! The bytes of leaves, buckets and branches.

use fhs_consensus::Hash;

pub(super) const BUCKET: u8 = 0;
pub(super) const BRANCH: u8 = 1;
pub(super) const FAN_OUT: usize = 16;
pub(super) const CHILD_BYTES: usize = 33;
pub(super) const LEAF_BYTES: usize = 65;
const MAX_INLINE_BYTES: usize = 32;
const HASHED: u8 = 255;

/// A key's hash, with its value or that value's hash.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Leaf(pub(super) [u8; LEAF_BYTES]);

impl Leaf {
    pub(crate) fn new(key_hash: &Hash, value: &[u8]) -> Self {
        let mut leaf = [0; LEAF_BYTES];
        leaf[..32].copy_from_slice(&key_hash.0);
        if value.len() <= MAX_INLINE_BYTES {
            leaf[32] = value.len() as u8;
            leaf[33..][..value.len()].copy_from_slice(value);
        } else {
            leaf[32] = HASHED;
            leaf[33..].copy_from_slice(&Hash::of(value).0);
        }
        Self(leaf)
    }
}

/// A node's parts, borrowed from its bytes.
pub(super) enum Shape<'a> {
    Bucket(&'a [[u8; LEAF_BYTES]]),
    Branch(&'a [[u8; CHILD_BYTES]]),
}

impl<'a> Shape<'a> {
    pub(super) fn parse(node: &'a [u8]) -> Option<Self> {
        match node.split_first()? {
            (&BUCKET, rest) if rest.len() % LEAF_BYTES == 0 => {
                Some(Self::Bucket(rest.as_chunks().0))
            }
            (&BRANCH, rest) if rest.len() == FAN_OUT * CHILD_BYTES => {
                Some(Self::Branch(rest.as_chunks().0))
            }
            _ => None,
        }
    }
}

/// Finds the leaf of `key_hash` in a bucket, in whatever order its leaves are.
pub(super) fn find(leaves: &[[u8; LEAF_BYTES]], key_hash: &Hash) -> Option<Leaf> {
    leaves.iter().find(|leaf| leaf.first_chunk() == Some(&key_hash.0)).copied().map(Leaf)
}

/// The hex digit of `key_hash` that picks a child at `depth`, which must be below 64.
pub(super) fn digit(key_hash: &[u8], depth: usize) -> usize {
    let byte = key_hash[depth / 2];
    usize::from(if depth.is_multiple_of(2) { byte >> 4 } else { byte & 15 })
}
