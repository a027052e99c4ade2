//! The tree against a model that follows the module's description word for word.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::convert::Infallible;

use fhs_consensus::Hash;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::Leaf;
use super::tree::{self, Node, Nodes, Path};

type Model = BTreeMap<Vec<u8>, Vec<u8>>;

#[derive(Default)]
struct Memory(BTreeMap<Path, Node>);

impl Nodes for Memory {
    type Error = Infallible;

    fn node(&self, path: Path) -> Result<Cow<'_, Node>, Infallible> {
        Ok(self.0.get(&path).map_or(Cow::Owned(Node::empty()), Cow::Borrowed))
    }
}

impl Memory {
    fn apply(&mut self, writes: &BTreeMap<Vec<u8>, Option<Vec<u8>>>) {
        let mut edits = Vec::new();
        for (key, value) in writes {
            let key_hash = Hash::of(key);
            edits.push((key_hash, value.as_ref().map(|value| Leaf::new(&key_hash, value))));
        }
        edits.sort_by_key(|edit| edit.0);
        for replaced in tree::update(self, &edits).unwrap() {
            assert_eq!(*self.node(replaced.path).unwrap(), replaced.old);
            self.0.insert(replaced.path, replaced.new);
        }
        self.0.retain(|_, node| !node.is_empty());
    }

    fn of(model: &Model) -> Self {
        let mut tree = Self::default();
        tree.apply(&model.iter().map(|(key, value)| (key.clone(), Some(value.clone()))).collect());
        tree
    }

    fn root(&self) -> Hash {
        self.node(Path::ROOT).unwrap().hash()
    }
}

fn described_root(model: &Model) -> Hash {
    fn hash(leaves: &[Vec<u8>], depth: usize) -> Hash {
        if leaves.len() <= 24 {
            return Hash::of(&[vec![0], leaves.concat()].concat());
        }
        let mut node = vec![1];
        for digit in 0..16 {
            let digit_of = |leaf: &[u8]| leaf[depth / 2] >> (4 - 4 * (depth % 2)) & 15;
            let child = Vec::from_iter(leaves.iter().filter(|l| digit_of(l) == digit).cloned());
            node.extend(hash(&child, depth + 1).0);
            node.push(child.len().min(255) as u8);
        }
        Hash::of(&node)
    }
    let leaf = |(key, value): (&Vec<u8>, &Vec<u8>)| match value.len() {
        length @ ..=32 => {
            [&Hash::of(key).0[..], &[length as u8], value, &[0; 32][length..]].concat()
        }
        _ => [&Hash::of(key).0[..], &[255], &Hash::of(value).0].concat(),
    };
    let mut leaves = Vec::from_iter(model.iter().map(leaf));
    leaves.sort();
    hash(&leaves, 0)
}

#[test]
fn random_updates_match_the_model_and_leave_no_stale_node() {
    for seed in 0..12 {
        println!("seed {seed}");
        let mut rng = StdRng::seed_from_u64(seed);
        let keys = [40u32, 700, 3000][seed as usize % 3];
        let (mut tree, mut model) = (Memory::default(), Model::new());
        for round in 0..24 {
            // Rounds of growth and of shrinkage make buckets split and merge again.
            let deletions = if round % 8 < 4 { 0.1 } else { 0.97 };
            let mut writes = BTreeMap::new();
            for _ in 0..rng.random_range(0..keys) {
                let value = vec![rng.random(); rng.random_range(0..40)];
                let key = rng.random_range(0..keys).to_le_bytes().to_vec();
                writes.insert(key, (!rng.random_bool(deletions)).then_some(value));
            }
            tree.apply(&writes);
            for (key, value) in writes {
                match value {
                    Some(value) => model.insert(key, value),
                    None => model.remove(&key),
                };
            }
            assert_eq!(tree.root(), described_root(&model));
            assert_eq!(tree.0, Memory::of(&model).0);
            for key in (0..20).map(|_| rng.random_range(0..keys).to_le_bytes()) {
                let (proof, _) = tree::prove(&tree, &Hash::of(&key)).unwrap();
                let value = model.get(&key[..]).map(Vec::as_slice);
                assert_eq!(proof.root(&key, value), Some(tree.root()));
            }
        }
    }
}

#[test]
fn a_proof_shows_one_thing_only() {
    let model: Model =
        (0..900u32).map(|n| (n.to_le_bytes().into(), vec![0; n as usize % 50])).collect();
    let tree = Memory::of(&model);
    let root = Some(tree.root());
    for key in [0u32, 7, 32, 49, 5000].map(u32::to_le_bytes) {
        let (proof, _) = tree::prove(&tree, &Hash::of(&key)).unwrap();
        let value = model.get(&key[..]).map(Vec::as_slice);
        assert_eq!(proof.root(&key, value), root);

        let padded = [value.unwrap_or_default(), &[0]].concat();
        let hashed = Hash::of(value.unwrap_or_default());
        for other in [None, Some(&[][..]), Some(&padded), Some(&hashed.0)] {
            assert!(other == value || proof.root(&key, other).is_none());
        }
        for other_key in model.keys() {
            assert_eq!(proof.root(other_key, None), None, "a present key passed as absent");
        }
        for (position, node) in proof.nodes.iter().enumerate() {
            let mut shorter = proof.clone();
            shorter.nodes.remove(position);
            assert_ne!(shorter.root(&key, value), root);
            for index in 0..node.len() {
                let mut altered = proof.clone();
                altered.nodes[position][index] ^= 1;
                assert_ne!(altered.root(&key, value), root);
            }
        }
    }
}
