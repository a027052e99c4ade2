//! Reads and updates the tree, wherever its nodes are kept.

use std::borrow::Cow;
use std::hint::black_box;
use std::ops::ControlFlow;
use std::sync::{Arc, LazyLock};

use fhs_consensus::Hash;

use super::node::{BRANCH, BUCKET, CHILD_BYTES, FAN_OUT, LEAF_BYTES, Leaf, Shape, digit};
use super::proof::TreeProof;
use crate::digest_map::in_order;

/// A bucket of this size takes about as long to hash as three branches. Larger ones would slow
/// each update; smaller ones would spend more memory on nodes than on leaves.
const MAX_BUCKET_LEAVES: usize = 24;

/// To go deeper, 25 keys would need hashes that share their first 120 bits.
const MAX_DEPTH: usize = 30;

const CACHE_LINE_BYTES: usize = 64;

/// So many nodes are brought into the processor's cache together. Many more would not stay there.
const AT_ONCE: usize = 256;

/// What follows the key's hash in a leaf: a short value, or a long one's hash.
pub(crate) type Content = [u8; LEAF_BYTES - 32];

/// The hash of a key, and then of a value that is too long for its leaf.
pub(crate) type LongId = [u8; 64];

impl Leaf {
    pub(crate) fn join(key_hash: &Hash, content: &Content) -> Self {
        let mut leaf = [0; LEAF_BYTES];
        leaf[..32].copy_from_slice(&key_hash.0);
        leaf[32..].copy_from_slice(content);
        Self(leaf)
    }

    pub(crate) fn key_hash(&self) -> Hash {
        Hash(std::array::from_fn(|index| self.0[index]))
    }

    pub(crate) fn content(&self) -> Content {
        std::array::from_fn(|index| self.0[32 + index])
    }

    /// The value if the leaf holds it, and otherwise what it is kept under.
    pub(crate) fn value(&self) -> Result<&[u8], LongId> {
        let long_id = || std::array::from_fn(|index| self.0[index + index / 32]);
        self.0[33..].get(..usize::from(self.0[32])).ok_or_else(long_id)
    }
}

/// A node's place: the digits that lead to it, from the top bits down, and their number in the
/// lowest byte. Paths sort in the order of a walk from the root.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Path(u128);

impl Path {
    pub(crate) const ROOT: Self = Self(0);

    pub(crate) fn to_bytes(self) -> [u8; 16] {
        self.0.to_be_bytes()
    }

    fn depth(self) -> usize {
        usize::from(self.0 as u8)
    }

    /// Its digits behind a 1, unless it has more than four.
    pub(crate) fn number(self) -> Option<usize> {
        let unused_bits = 16usize.checked_sub(4 * self.depth())?;
        Some((1 << 16 | (self.0 >> 112) as usize) >> unused_bits)
    }

    /// The inverse of [`Path::number`].
    pub(crate) fn numbered(number: usize) -> Self {
        let bits = number.ilog2();
        Self(u128::from((number << (16 - bits)) as u16) << 112 | u128::from(bits / 4))
    }

    /// About which of `count` even shares of what lies under this node holds `key_hash`.
    fn share_of(self, key_hash: &Hash, count: usize) -> usize {
        let rest = u128::from_be_bytes(key_hash.0.as_chunks().0[0]) << (4 * self.depth());
        ((rest >> 120) as usize * count) >> 8
    }

    fn child(self, digit: usize) -> Self {
        assert!(self.depth() < MAX_DEPTH, "SHA-256 is broken");
        Self(self.0 + ((digit as u128) << (124 - 4 * self.depth())) + 1)
    }

    /// The lowest key hash that belongs under this node.
    fn first_key_hash(self) -> Hash {
        let mut hash = Hash::default();
        hash.0[..15].copy_from_slice(&self.to_bytes()[..15]);
        hash
    }
}

/// A well-formed bucket or branch. A place with no leaves holds the empty bucket.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Node(Arc<[u8]>);

impl Node {
    pub(crate) fn empty() -> Self {
        static EMPTY: LazyLock<Node> = LazyLock::new(|| Node(Arc::new([BUCKET])));
        EMPTY.clone()
    }

    pub(crate) fn parse(bytes: &[u8]) -> Option<Self> {
        Shape::parse(bytes).map(|_| Self(bytes.into()))
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.0
    }

    pub(crate) fn hash(&self) -> Hash {
        Hash::of(&self.0)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.len() == 1
    }

    /// What it takes to keep this node in a map.
    pub(crate) fn memory_bytes(&self) -> usize {
        self.0.len() + 96
    }

    /// A byte from each part that a look-up of `key_hash` will probably read.
    fn lines_near(&self, path: Path, key_hash: &Hash) -> [&u8; 6] {
        let near = path.share_of(key_hash, self.0.len()).saturating_sub(2 * CACHE_LINE_BYTES);
        let at = |line: usize| &self.0[(near + line * CACHE_LINE_BYTES).min(self.0.len() - 1)];
        [&self.0[0], at(0), at(1), at(2), at(3), at(4)]
    }

    fn shape(&self) -> Shape<'_> {
        Shape::parse(&self.0).expect("a node is checked when it is made")
    }

    /// The number of leaves beneath, or 255 if there are more.
    fn count(&self) -> u8 {
        match self.shape() {
            Shape::Bucket(leaves) => u8::try_from(leaves.len()).unwrap_or(u8::MAX),
            Shape::Branch(children) => count(children),
        }
    }

    /// How its parent refers to it.
    fn as_child(&self) -> [u8; CHILD_BYTES] {
        let mut child = [self.count(); CHILD_BYTES];
        child[..32].copy_from_slice(&self.hash().0);
        child
    }
}

fn count(children: &[[u8; CHILD_BYTES]]) -> u8 {
    children.iter().fold(0, |sum, child| sum.saturating_add(child[32]))
}

/// One version of the tree.
pub(crate) trait Nodes {
    type Error;

    /// Borrowed where it can be, since counting a reference would stall each step of a look-up.
    fn node(&self, path: Path) -> Result<Cow<'_, Node>, Self::Error>;
}

fn child_of<'a, N: Nodes>(
    nodes: &'a N,
    path: Path,
    children: &[[u8; CHILD_BYTES]],
    digit: usize,
) -> Result<Cow<'a, Node>, N::Error> {
    match children[digit][32] {
        0 => Ok(Cow::Owned(Node::empty())),
        _ => nodes.node(path.child(digit)),
    }
}

fn is_below(leaf: &[u8; LEAF_BYTES], key_hash: &Hash) -> bool {
    in_order(&Hash(leaf.as_chunks().0[0]), key_hash).is_lt()
}

/// Finds the leaf of `key_hash` in the bucket at `path`. Hashes are spread evenly, so it is close
/// to where its own digits point.
fn find(leaves: &[[u8; LEAF_BYTES]], path: Path, key_hash: &Hash) -> Option<Leaf> {
    let guess = path.share_of(key_hash, leaves.len());
    let from = leaves[..guess].iter().rposition(|leaf| is_below(leaf, key_hash)).unwrap_or(0);
    let leaf = leaves[from..].iter().find(|leaf| !is_below(leaf, key_hash))?;
    Some(Leaf(*leaf)).filter(|leaf| leaf.key_hash() == *key_hash)
}

/// Shows `visit` each node on the way to `key_hash`, and returns the key's leaf.
fn descend<N: Nodes>(
    nodes: &N,
    key_hash: &Hash,
    mut visit: impl FnMut(&Node),
) -> Result<Option<Leaf>, N::Error> {
    let (mut path, mut node) = (Path::ROOT, nodes.node(Path::ROOT)?);
    loop {
        visit(&node);
        let digit = digit(&key_hash.0, path.depth());
        node = match node.shape() {
            Shape::Bucket(leaves) => return Ok(find(leaves, path, key_hash)),
            Shape::Branch(children) => child_of(nodes, path, children, digit)?,
        };
        path = path.child(digit);
    }
}

pub(crate) fn get<N: Nodes>(nodes: &N, key_hash: &Hash) -> Result<Option<Leaf>, N::Error> {
    descend(nodes, key_hash, |_| {})
}

/// Brings these bytes into the processor's cache together, so that their waits for memory overlap.
fn warm<'a>(bytes: impl Iterator<Item = &'a u8>) {
    black_box(bytes.fold(0, |all, byte| all ^ byte));
}

/// Drops nodes in less time. Each drop by itself would wait for memory, to count a reference less.
pub(crate) fn release(nodes: Vec<Node>) {
    let mut nodes = nodes.into_iter();
    while !nodes.as_slice().is_empty() {
        warm(nodes.as_slice().iter().take(AT_ONCE).map(|node| &node.0[0]));
        nodes.by_ref().take(AT_ONCE).for_each(drop);
    }
}

/// [`get`] for key hashes in ascending order. It takes far less time than one by one.
pub(crate) fn get_all<N: Nodes>(
    nodes: &N,
    key_hashes: &[Hash],
) -> Result<Vec<Option<Leaf>>, N::Error> {
    let mut found = vec![None; key_hashes.len()];
    for (key_hashes, found) in key_hashes.chunks(AT_ONCE).zip(found.chunks_mut(AT_ONCE)) {
        descend_together(nodes, key_hashes, found)?;
    }
    Ok(found)
}

/// Goes down a whole level at a time.
fn descend_together<N: Nodes>(
    nodes: &N,
    key_hashes: &[Hash],
    found: &mut [Option<Leaf>],
) -> Result<(), N::Error> {
    let mut level = vec![(Path::ROOT, key_hashes, found)];
    while !level.is_empty() {
        let read =
            level.iter().map(|(path, ..)| nodes.node(*path)).collect::<Result<Vec<_>, _>>()?;
        let wanted = level.iter().zip(&read);
        warm(wanted.flat_map(|((path, keys, _), node)| {
            keys.iter().flat_map(|key| node.lines_near(*path, key))
        }));
        for ((path, key_hashes, mut found), node) in
            std::mem::take(&mut level).into_iter().zip(read)
        {
            let digit_of = |key_hash: &Hash| digit(&key_hash.0, path.depth());
            match node.shape() {
                Shape::Bucket(leaves) => {
                    found
                        .iter_mut()
                        .zip(key_hashes)
                        .for_each(|(it, key)| *it = find(leaves, path, key));
                }
                Shape::Branch(children) => {
                    for group in key_hashes.chunk_by(|a, b| digit_of(a) == digit_of(b)) {
                        let (digit, theirs) =
                            (digit_of(&group[0]), found.split_off_mut(..group.len()));
                        let theirs = theirs.filter(|_| children[digit][32] > 0);
                        level.extend(theirs.map(|theirs| (path.child(digit), group, theirs)));
                    }
                }
            }
        }
    }
    Ok(())
}

/// The proof for `key_hash`, and its leaf.
pub(crate) fn prove<N: Nodes>(
    nodes: &N,
    key_hash: &Hash,
) -> Result<(TreeProof, Option<Leaf>), N::Error> {
    let mut proof = TreeProof { nodes: Vec::new() };
    let leaf = descend(nodes, key_hash, |node| proof.nodes.push(node.bytes().to_vec()))?;
    Ok((proof, leaf))
}

/// A key hash and its new leaf, or `None` to remove it.
pub(crate) type Edit = (Hash, Option<Leaf>);

/// A node that an update replaces.
pub(crate) struct Replaced {
    pub(crate) path: Path,
    pub(crate) old: Node,
    pub(crate) new: Node,
}

/// Works out what `edits`, in ascending order of key hash, do to the tree. Each node is hashed once
/// however many edits lie beneath it, and each path is returned once.
pub(crate) fn update<N: Nodes>(nodes: &N, edits: &[Edit]) -> Result<Vec<Replaced>, N::Error> {
    let replaced = Vec::with_capacity(2 * edits.len());
    let mut update = Update { nodes, replaced, merged: Vec::new() };
    if !edits.is_empty() {
        update.apply(Path::ROOT, &*nodes.node(Path::ROOT)?, edits)?;
    }
    Ok(update.replaced)
}

struct Update<'a, N> {
    nodes: &'a N,
    replaced: Vec<Replaced>,
    /// Room for one bucket's leaves.
    merged: Vec<[u8; LEAF_BYTES]>,
}

impl<N: Nodes> Update<'_, N> {
    /// Returns how the parent must refer to the new node.
    fn apply(
        &mut self,
        path: Path,
        old: &Node,
        edits: &[Edit],
    ) -> Result<[u8; CHILD_BYTES], N::Error> {
        let new = match old.shape() {
            Shape::Bucket(leaves) => {
                let merged = merge(leaves, edits, std::mem::take(&mut self.merged));
                let new = self.build(path, &merged);
                self.merged = merged;
                new
            }
            Shape::Branch(children) => self.apply_to_branch(path, children, edits)?,
        };
        let child = new.as_child();
        self.replaced.push(Replaced { path, old: old.clone(), new });
        Ok(child)
    }

    fn apply_to_branch(
        &mut self,
        path: Path,
        old: &[[u8; CHILD_BYTES]],
        edits: &[Edit],
    ) -> Result<Node, N::Error> {
        let digit_of = |edit: &Edit| digit(&edit.0.0, path.depth());
        let first_replaced = self.replaced.len();
        let mut children = [[0; CHILD_BYTES]; FAN_OUT];
        children.copy_from_slice(old);
        let groups = edits.chunk_by(|a, b| digit_of(a) == digit_of(b));
        let edited =
            groups.clone().map(|group| child_of(self.nodes, path, old, digit_of(&group[0])));
        let edited = edited.collect::<Result<Vec<_>, _>>()?;
        warm(edited.iter().flat_map(|node| node.bytes().iter().step_by(CACHE_LINE_BYTES)));
        for (group, child) in groups.zip(edited) {
            let digit = digit_of(&group[0]);
            children[digit] = self.apply(path.child(digit), &child, group)?;
        }
        if usize::from(count(&children)) > MAX_BUCKET_LEAVES {
            return Ok(node(BRANCH, children.as_flattened()));
        }

        // So few leaves are left that every child is a bucket, and together they make one.
        let mut leaves = Vec::new();
        for digit in 0..FAN_OUT {
            let child_path = path.child(digit);
            let edited = self.replaced[first_replaced..].iter_mut().find(|r| r.path == child_path);
            let child = match edited {
                Some(replaced) => std::mem::replace(&mut replaced.new, Node::empty()),
                None => {
                    let old = child_of(self.nodes, path, old, digit)?.into_owned();
                    let new = Node::empty();
                    self.replaced.push(Replaced { path: child_path, old: old.clone(), new });
                    old
                }
            };
            leaves.extend_from_slice(&child.bytes()[1..]);
        }
        Ok(node(BUCKET, &leaves))
    }

    /// The node for `leaves`, at a place that had no children.
    fn build(&mut self, path: Path, leaves: &[[u8; LEAF_BYTES]]) -> Node {
        if leaves.len() <= MAX_BUCKET_LEAVES {
            return node(BUCKET, leaves.as_flattened());
        }
        let mut children = [Node::empty().as_child(); FAN_OUT];
        for group in leaves.chunk_by(|a, b| digit(a, path.depth()) == digit(b, path.depth())) {
            let digit = digit(&group[0], path.depth());
            let new = self.build(path.child(digit), group);
            children[digit] = new.as_child();
            self.replaced.push(Replaced { path: path.child(digit), old: Node::empty(), new });
        }
        node(BRANCH, children.as_flattened())
    }
}

/// `content` is at most a full bucket's.
fn node(kind: u8, content: &[u8]) -> Node {
    let mut bytes = [kind; 1 + MAX_BUCKET_LEAVES * LEAF_BYTES];
    bytes[1..][..content.len()].copy_from_slice(content);
    Node(bytes[..=content.len()].into())
}

fn merge(
    mut leaves: &[[u8; LEAF_BYTES]],
    edits: &[Edit],
    mut merged: Vec<[u8; LEAF_BYTES]>,
) -> Vec<[u8; LEAF_BYTES]> {
    merged.clear();
    for (key_hash, edited) in edits {
        let (below, rest) = leaves.split_at(leaves.partition_point(|it| is_below(it, key_hash)));
        merged.extend_from_slice(below);
        merged.extend(edited.map(|leaf| leaf.0));
        let is_present = rest.first().is_some_and(|leaf| leaf[..32] == key_hash.0);
        leaves = &rest[usize::from(is_present)..];
    }
    merged.extend_from_slice(leaves);
    merged
}

/// What [`walk`] needs and finds. Returning `None` or `Break` ends the walk early.
pub(crate) trait Walker {
    type Error;

    /// The node at `path`, which is never empty and should have the hash `expected`.
    fn node(&mut self, path: Path, expected: &Hash) -> Result<Option<Node>, Self::Error>;

    fn leaf(&mut self, leaf: &Leaf) -> Result<ControlFlow<()>, Self::Error>;
}

/// Visits the leaves from the key hash `from` on, in order, and the nodes above them. Returns where
/// to go on from, or `None` at the end.
pub(crate) fn walk<W: Walker>(
    walker: &mut W,
    root: &Hash,
    from: &Hash,
) -> Result<Option<Hash>, W::Error> {
    if *root == Node::empty().hash() {
        return Ok(None);
    }
    walk_under(walker, Path::ROOT, root, from)
}

fn walk_under<W: Walker>(
    walker: &mut W,
    path: Path,
    expected: &Hash,
    from: &Hash,
) -> Result<Option<Hash>, W::Error> {
    let from = path.first_key_hash().max(*from);
    let Some(node) = walker.node(path, expected)? else {
        return Ok(Some(from));
    };
    match node.shape() {
        Shape::Bucket(leaves) => {
            for leaf in leaves.iter().copied().map(Leaf).filter(|leaf| leaf.key_hash() >= from) {
                if walker.leaf(&leaf)?.is_break() {
                    return Ok(Some(leaf.key_hash()));
                }
            }
        }
        Shape::Branch(children) => {
            let wanted = children.iter().enumerate().skip(digit(&from.0, path.depth()));
            for (digit, child) in wanted.filter(|(_, child)| child[32] > 0) {
                let expected = Hash(std::array::from_fn(|index| child[index]));
                if let Some(next) = walk_under(walker, path.child(digit), &expected, &from)? {
                    return Ok(Some(next));
                }
            }
        }
    }
    Ok(None)
}
