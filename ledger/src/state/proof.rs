//! Proof that a key has a value, or has none.

use borsh::{BorshDeserialize, BorshSerialize};
use fhs_consensus::Hash;

use super::node::{Leaf, Shape, digit, find};

/// A key hash has this many hex digits.
const MAX_DEPTH: usize = 64;

/// The nodes of the state tree on the way to a key, whether or not the key is there.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct TreeProof {
    /// The branches from the root down, then the bucket that the key belongs in.
    pub nodes: Vec<Vec<u8>>,
}

impl TreeProof {
    /// The root of the tree in which this proof shows that `key` has `value`, or is absent if
    /// `value` is `None`. `None` if it shows no such thing.
    pub fn root(&self, key: &[u8], value: Option<&[u8]>) -> Option<Hash> {
        let key_hash = Hash::of(key);
        let (bucket, branches) = self.nodes.split_last()?;
        let Shape::Bucket(leaves) = Shape::parse(bucket)? else {
            return None;
        };
        let claimed = value.map(|value| Leaf::new(&key_hash, value));
        if branches.len() > MAX_DEPTH || find(leaves, &key_hash) != claimed {
            return None;
        }
        branches.iter().enumerate().try_rfold(Hash::of(bucket), |below, (depth, branch)| {
            let Shape::Branch(children) = Shape::parse(branch)? else {
                return None;
            };
            (children[digit(&key_hash.0, depth)][..32] == below.0).then(|| Hash::of(branch))
        })
    }
}
