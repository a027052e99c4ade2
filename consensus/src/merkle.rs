//! Merkle roots over lists of hashes.
//!
//! Neighbours are paired level by level as `SHA-256(left ‖ right)`, and an odd one out moves up
//! unchanged. The root also covers the list's length. That fixes the tree's shape, so a leaf cannot
//! pass for an inner node and leaves need no hashing of their own.

use borsh::{BorshDeserialize, BorshSerialize};

use crate::Hash;

fn join(left: &Hash, right: &Hash) -> Hash {
    let mut pair = [0; 64];
    pair[..32].copy_from_slice(&left.0);
    pair[32..].copy_from_slice(&right.0);
    Hash::of(&pair)
}

fn level_above(level: &[Hash]) -> Vec<Hash> {
    level.chunks(2).map(|pair| pair.get(1).map_or(pair[0], |right| join(&pair[0], right))).collect()
}

fn seal(length: u32, top: Hash) -> Hash {
    Hash::tagged("fhs/v1/list", &(length, top))
}

/// The root of a list of at most `u32::MAX` hashes.
pub fn root(leaves: impl IntoIterator<Item = Hash>) -> Hash {
    let mut level: Vec<Hash> = leaves.into_iter().collect();
    let length = level.len() as u32;
    while level.len() > 1 {
        level = level_above(&level);
    }
    seal(length, level.first().copied().unwrap_or_default())
}

/// Shows that a hash stands at one position of a list.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Path {
    /// The position, from 0.
    pub index: u32,
    /// The list's length.
    pub length: u32,
    /// The neighbour at each level that has one, from the leaf up.
    pub siblings: Vec<Hash>,
}

impl Path {
    /// The path to `leaves[index]`, if there is such a leaf.
    pub fn new(leaves: &[Hash], index: u32) -> Option<Self> {
        let mut position = index as usize;
        leaves.get(position)?;
        let mut level = leaves.to_vec();
        let mut siblings = Vec::new();
        while level.len() > 1 {
            siblings.extend(level.get(position ^ 1));
            level = level_above(&level);
            position /= 2;
        }
        Some(Self { index, length: leaves.len() as u32, siblings })
    }

    /// The root of the list in which this path leads to `leaf`; `None` for a malformed path.
    pub fn root(&self, leaf: Hash) -> Option<Hash> {
        if self.index >= self.length {
            return None;
        }
        let mut siblings = self.siblings.iter();
        let (mut node, mut position, mut width) = (leaf, self.index, self.length);
        while width > 1 {
            if position % 2 == 1 {
                node = join(siblings.next()?, &node);
            } else if position + 1 < width {
                node = join(&node, siblings.next()?);
            }
            position /= 2;
            width = width.div_ceil(2);
        }
        siblings.next().is_none().then(|| seal(self.length, node))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_path_proves_its_own_leaf_and_no_other() {
        for length in 1..40u8 {
            let leaves: Vec<_> = (0..length).map(|i| Hash::of(&[i])).collect();
            let expected = Some(root(leaves.clone()));
            for (index, leaf) in leaves.iter().enumerate() {
                let path = Path::new(&leaves, index as u32).unwrap();
                assert_eq!(path.root(*leaf), expected);
                assert_ne!(path.root(Hash::default()), expected);
                assert_ne!(Path { index: path.index + 1, ..path.clone() }.root(*leaf), expected);
                assert_ne!(Path { length: path.length + 1, ..path }.root(*leaf), expected);
            }
        }
    }
}
