//! The keys and values that go through the log. Values are in Borsh.

use borsh::{BorshDeserialize, BorshSerialize};
use fhs_consensus::{Block, ChainSummary, ExecutionResult, Hash, Height, SignedHeader};

use super::db::{Batch, Db, Family};
use super::{Result, StoreError};
use crate::roots::{BlockReceipts, state_root};
use crate::state::Leaf;
use crate::state::tree::Content;

/// The keys of [`Family::Meta`].
pub(super) mod meta {
    use fhs_consensus::{Hash, Height, NetworkKey};

    /// The last committed height. Until it is there, the database holds no state.
    pub(crate) const TIP: &[u8] = b"tip";
    /// The lowest height that is kept.
    pub(crate) const OLDEST: &[u8] = b"oldest";
    /// The safety record.
    pub(crate) const SAFETY: &[u8] = b"safety";
    /// The network key of the node whose safety record that is.
    pub(crate) const OWNER: &[u8] = b"owner";
    /// The system transactions that wait for a block.
    pub(crate) const PENDING: &[u8] = b"pending";
    /// The height that an unfinished rebuild must reach.
    pub(crate) const REBUILD: &[u8] = b"rebuild";
    /// What the snapshot that is being fetched is of.
    pub(crate) const SNAPSHOT: &[u8] = b"snapshot";
    /// The start of its next chunk.
    pub(crate) const SNAPSHOT_NEXT: &[u8] = b"snapshot-next";
    /// Present while that snapshot is replacing the state.
    pub(crate) const SNAPSHOT_INSTALLING: &[u8] = b"snapshot-installing";
    /// Starts the keys made by [`uncommitted`].
    pub(crate) const UNCOMMITTED: &[u8] = b"uncommitted/";

    /// The signed header of a block in the tree.
    pub(crate) fn uncommitted(height: Height, hash: &Hash) -> Vec<u8> {
        [UNCOMMITTED, &height.0.to_be_bytes(), &hash.0].concat()
    }

    /// The safety record of an earlier owner.
    pub(crate) fn set_aside(owner: &NetworkKey) -> Vec<u8> {
        [&b"set-aside/"[..], &owner.0].concat()
    }

    /// The proof that an epoch began. It is never pruned.
    pub(crate) fn epoch(number: u64) -> Vec<u8> {
        [&b"epoch/"[..], &number.to_be_bytes()].concat()
    }
}

/// What [`Family::Chain`] holds for a height. A key is the height, big-endian, and then this.
#[derive(Clone, Copy, Debug)]
pub(super) enum Part {
    /// [`Block::encoded`]. The key ends in the block's hash, as there may be rivals.
    Body = 0,
    /// [`BlockInfo`].
    Info = 1,
    /// [`Outcome`].
    Outcome = 2,
    /// The finality proof, if a commit ended here.
    Proof = 3,
    /// The transactions' hashes.
    Hashes = 4,
    /// Their receipts.
    Receipts = 5,
    /// The accounts that they touched, by position.
    Touched = 6,
    /// The [`Change`]s to the state, in order of key hash.
    Changes = 7,
    /// The ids of the long values that they replaced, which go when the block is pruned.
    Replaced = 8,
}

impl Part {
    pub(super) fn key(self, height: Height) -> [u8; 9] {
        let mut key = [self as u8; 9];
        key[..8].copy_from_slice(&height.0.to_be_bytes());
        key
    }
}

pub(super) fn body_key(height: Height, hash: &Hash) -> Vec<u8> {
    [&Part::Body.key(height)[..], &hash.0].concat()
}

/// What is known of a committed block without reading its body.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
#[non_exhaustive]
pub struct BlockInfo {
    /// Its hash.
    pub hash: Hash,
    /// Its header.
    pub signed: SignedHeader,
    /// The number of its system transactions.
    pub system_count: u32,
    /// The number of its application transactions.
    pub transaction_count: u32,
    /// The length of its encoding.
    pub size_bytes: u32,
}

impl BlockInfo {
    pub(super) fn of(block: &Block) -> Self {
        Self {
            hash: block.hash(),
            signed: block.signed_header().clone(),
            system_count: block.body().system.len() as u32,
            transaction_count: block.body().transactions.len() as u32,
            size_bytes: block.encoded().len() as u32,
        }
    }
}

/// An [`ExecutionResult`] with all that its roots are made of.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(super) struct Outcome {
    pub(super) summary: ChainSummary,
    pub(super) tree_root: Hash,
    pub(super) result: ExecutionResult,
    /// The parent's receipts root, and this block's link after it. A snapshot brings neither.
    pub(super) receipts: Option<(Hash, BlockReceipts)>,
}

impl Outcome {
    /// For a height whose block we did not execute.
    pub(super) fn given(summary: ChainSummary, tree_root: Hash, receipts_root: Hash) -> Self {
        let state_root = state_root(tree_root, summary.hash());
        let result = ExecutionResult { height: summary.height, state_root, receipts_root };
        Self { summary, tree_root, result, receipts: None }
    }

    /// For the block after this one.
    pub(super) fn next(&self, summary: ChainSummary, tree_root: Hash, link: BlockReceipts) -> Self {
        let previous = self.result.receipts_root;
        let outcome = Self::given(summary, tree_root, link.after(previous));
        Self { receipts: Some((previous, link)), ..outcome }
    }
}

/// What one block did to one key. `None` is an absent key.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
#[borsh(init = hash_key)]
pub(super) struct Change {
    #[borsh(skip)]
    pub(super) key_hash: Hash,
    pub(super) key: Vec<u8>,
    /// Never a long value itself, or a small block of deletions could take gigabytes.
    pub(super) old: Option<Content>,
    pub(super) new: Option<Vec<u8>>,
}

impl Change {
    fn hash_key(&mut self) {
        self.key_hash = Hash::of(&self.key);
    }

    pub(super) fn old_leaf(&self) -> Option<Leaf> {
        self.old.as_ref().map(|content| Leaf::join(&self.key_hash, content))
    }

    pub(super) fn new_leaf(&self) -> Option<Leaf> {
        self.new.as_ref().map(|value| Leaf::new(&self.key_hash, value))
    }

    pub(super) fn size_bytes(&self) -> usize {
        self.key.len() + size_of::<Content>() + self.new.as_ref().map_or(0, Vec::len)
    }
}

impl Db {
    pub(super) fn part<T: BorshDeserialize>(
        &self,
        height: Height,
        part: Part,
    ) -> Result<Option<T>> {
        self.get(Family::Chain, &part.key(height))
    }

    /// A record of a committed height, which only pruning can have taken away.
    pub(super) fn require<T: BorshDeserialize>(&self, height: Height, part: Part) -> Result<T> {
        self.part(height, part)?.ok_or_else(|| self.missing(height, part))
    }

    pub(super) fn missing(&self, height: Height, part: Part) -> StoreError {
        self.check_kept(height).err().unwrap_or_else(|| {
            StoreError::corrupt(format!("height {height} lacks its {part:?} record"))
        })
    }

    pub(super) fn check_kept(&self, height: Height) -> Result<()> {
        let oldest = self.oldest();
        if height < oldest { Err(StoreError::Pruned { height, oldest }) } else { Ok(()) }
    }
}

impl Batch<'_> {
    pub(super) fn put_part(&mut self, height: Height, part: Part, value: &impl BorshSerialize) {
        self.put(Family::Chain, &part.key(height), value);
    }

    pub(super) fn put_body(&mut self, block: &Block) {
        self.put_bytes(Family::Chain, &body_key(block.height(), &block.hash()), block.encoded());
        self.put(Family::Hashes, &block.hash().0, &block.height());
    }
}

/// The heights above `after`, up to and including `last`.
pub(super) fn heights(after: Height, last: Height) -> impl DoubleEndedIterator<Item = Height> {
    (after.0..last.0).map(|below| Height(below + 1))
}
