//! The keys and values that go through the log. Values are in Borsh.

use borsh::{BorshDeserialize, BorshSerialize};
use fhs_consensus::{Block, ChainSummary, ExecutionResult, Hash, Height, SignedHeader};

use super::db::{Batch, Db};
use super::family::Family;
use crate::Output;
use crate::roots::{BlockReceipts, state_root};
use crate::state::Leaf;
use crate::state::tree::Content;
use crate::store::error::{Result, StoreError};

/// What [`Family::Chain`] holds for a height. A key is the height, big-endian, and then this.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Part {
    /// [`Block::encoded`]. The key ends in the block's hash, as there may be rivals.
    Body = 0,
    /// [`BlockInfo`].
    Info = 1,
    /// [`Roots`].
    Roots = 2,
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
    /// The outputs of the transactions that have one, by position. Older databases lack it.
    Outputs = 9,
}

impl Part {
    pub(crate) fn key(self, height: Height) -> [u8; 9] {
        let mut key = [self as u8; 9];
        key[..8].copy_from_slice(&height.0.to_be_bytes());
        key
    }
}

pub(crate) fn body_key(height: Height, hash: &Hash) -> Vec<u8> {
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
    pub(crate) fn of(block: &Block) -> Self {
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
pub(crate) struct Roots {
    pub(crate) summary: ChainSummary,
    pub(crate) tree_root: Hash,
    pub(crate) result: ExecutionResult,
    /// The parent's receipts root, and this block's link after it. A snapshot brings neither.
    pub(crate) receipts: Option<(Hash, BlockReceipts)>,
}

impl Roots {
    /// For a height whose block we did not execute.
    pub(crate) fn given(summary: ChainSummary, tree_root: Hash, receipts_root: Hash) -> Self {
        let state_root = state_root(tree_root, summary.hash());
        let result = ExecutionResult { height: summary.height, state_root, receipts_root };
        Self { summary, tree_root, result, receipts: None }
    }

    /// For the block after this one.
    pub(crate) fn next(&self, summary: ChainSummary, tree_root: Hash, link: BlockReceipts) -> Self {
        let previous = self.result.receipts_root;
        let roots = Self::given(summary, tree_root, link.after(previous));
        Self { receipts: Some((previous, link)), ..roots }
    }
}

/// What one block did to one key. `None` is an absent key.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
#[borsh(init = hash_key)]
pub(crate) struct Change {
    #[borsh(skip)]
    pub(crate) key_hash: Hash,
    pub(crate) key: Vec<u8>,
    /// Never a long value itself, or a small block of deletions could take gigabytes.
    pub(crate) old: Option<Content>,
    pub(crate) new: Option<Vec<u8>>,
}

impl Change {
    fn hash_key(&mut self) {
        self.key_hash = Hash::of(&self.key);
    }

    pub(crate) fn old_leaf(&self) -> Option<Leaf> {
        self.old.as_ref().map(|content| Leaf::join(&self.key_hash, content))
    }

    pub(crate) fn new_leaf(&self) -> Option<Leaf> {
        self.new.as_ref().map(|value| Leaf::new(&self.key_hash, value))
    }

    pub(crate) fn size_bytes(&self) -> usize {
        self.key.len() + size_of::<Content>() + self.new.as_ref().map_or(0, Vec::len)
    }
}

impl Db {
    pub(crate) fn part<T: BorshDeserialize>(
        &self,
        height: Height,
        part: Part,
    ) -> Result<Option<T>> {
        self.get(Family::Chain, &part.key(height))
    }

    /// A record of a committed height, which only pruning can have taken away.
    pub(crate) fn require<T: BorshDeserialize>(&self, height: Height, part: Part) -> Result<T> {
        self.part(height, part)?.ok_or_else(|| self.missing(height, part))
    }

    pub(crate) fn outputs(&self, height: Height) -> Result<Vec<(u32, Output)>> {
        let outputs = self.part(height, Part::Outputs)?;
        outputs.map_or_else(|| self.check_kept(height).map(|()| Vec::new()), Ok)
    }

    pub(crate) fn missing(&self, height: Height, part: Part) -> StoreError {
        self.check_kept(height).err().unwrap_or_else(|| {
            StoreError::corrupt(format!("height {height} lacks its {part:?} record"))
        })
    }

    pub(crate) fn check_kept(&self, height: Height) -> Result<()> {
        let oldest = self.oldest();
        if height < oldest { Err(StoreError::Pruned { height, oldest }) } else { Ok(()) }
    }
}

impl Batch<'_> {
    pub(crate) fn put_part(&mut self, height: Height, part: Part, value: &impl BorshSerialize) {
        self.put(Family::Chain, &part.key(height), value);
    }

    pub(crate) fn put_body(&mut self, block: &Block) {
        self.put_bytes(Family::Chain, &body_key(block.height(), &block.hash()), block.encoded());
        self.put(Family::Hashes, &block.hash().0, &block.height());
    }
}

/// The heights above `after`, up to and including `last`.
pub(crate) fn heights(after: Height, last: Height) -> impl DoubleEndedIterator<Item = Height> {
    (after.0..last.0).map(|below| Height(below + 1))
}
