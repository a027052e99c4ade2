//! Reads committed blocks and their records.

use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;
use fhs_consensus::{
    Block, ChainSummary, ExecutionResult, FinalityProof, Hash, Height, SignedHeader, Transition,
};
use fhs_genesis::Address;

use super::db::{Db, Family};
use super::records::{BlockInfo, Outcome, Part, body_key};
use super::{Included, Result, Store, StoreError};
use crate::Receipt;

/// Consecutive committed blocks of one epoch.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct BlockRange {
    /// Their encodings, oldest first; at least one.
    pub blocks: Vec<Bytes>,
    /// Proof of the last.
    pub proof: FinalityProof,
}

/// Reads by height give `None` above the last committed block, and [`StoreError::Pruned`] below
/// [`Store::oldest`]. Height 0 has a result and a summary, but no block.
impl Store {
    /// A block's header and size.
    pub fn header(&self, height: Height) -> Result<Option<BlockInfo>> {
        self.of_block(height, Part::Info)
    }

    /// A whole block. This hashes its body.
    pub fn block(&self, height: Height) -> Result<Option<Block>> {
        self.header(height)?.map(|info| self.db.block(height, &info.hash)).transpose()
    }

    /// The height of the committed block with this hash, unless it has been pruned.
    pub fn height_of(&self, hash: &Hash) -> Result<Option<Height>> {
        if *hash == self.genesis_hash() {
            return Ok(Some(Height(0)));
        }
        // Rivals are gone by the time that a height shows as committed.
        let tip = self.height();
        Ok(self.db.get(Family::Hashes, &hash.0)?.filter(|height| *height <= tip))
    }

    /// The hashes of a block's transactions, system transactions first.
    pub fn transaction_hashes(&self, height: Height) -> Result<Option<Vec<Hash>>> {
        self.of_block(height, Part::Hashes)
    }

    /// Their receipts.
    pub fn receipts(&self, height: Height) -> Result<Option<Vec<Receipt>>> {
        self.of_block(height, Part::Receipts)
    }

    /// The accounts that they touched, each with the transaction's position.
    pub fn touched(&self, height: Height) -> Result<Option<Vec<(u32, Address)>>> {
        self.of_block(height, Part::Touched)
    }

    /// The place and receipt of a committed transaction.
    pub fn transaction(&self, hash: &Hash) -> Result<Option<Included>> {
        self.tables.read().transaction(hash)
    }

    /// The bytes of the transaction at one place.
    pub fn transaction_bytes(&self, height: Height, position: u32) -> Result<Option<Bytes>> {
        let Some(info) = self.header(height)? else {
            return Ok(None);
        };
        let encoded = self.db.require_body(height, &info.hash)?;
        Ok(nth_transaction(&encoded, position).map(Bytes::copy_from_slice))
    }

    /// The result of executing the chain up to `height`.
    pub fn result(&self, height: Height) -> Result<Option<ExecutionResult>> {
        Ok(self.outcome(height)?.map(|outcome| outcome.result))
    }

    /// The chain after the block at `height`.
    pub fn summary(&self, height: Height) -> Result<Option<ChainSummary>> {
        Ok(self.outcome(height)?.map(|outcome| outcome.summary))
    }

    /// Blocks from the height `from` on, within both limits and one epoch, but at least one.
    pub fn range(
        &self,
        from: Height,
        max_blocks: usize,
        max_bytes: usize,
    ) -> Result<Option<BlockRange>> {
        let tip = self.height();
        let is_block = (Height(1)..=tip).contains(&from);
        is_block.then(|| self.db.range(from, tip, max_blocks, max_bytes)).transpose()
    }

    pub(super) fn outcome(&self, height: Height) -> Result<Option<Outcome>> {
        (height <= self.height()).then(|| self.db.require(height, Part::Outcome)).transpose()
    }

    fn of_block<T: BorshDeserialize>(&self, height: Height, part: Part) -> Result<Option<T>> {
        let is_block = (Height(1)..=self.height()).contains(&height);
        is_block.then(|| self.db.require(height, part)).transpose()
    }
}

impl Db {
    pub(super) fn body(&self, height: Height, hash: &Hash) -> Result<Option<Bytes>> {
        Ok(self.rocks.get_cf(self.handle(Family::Chain), body_key(height, hash))?.map(Bytes::from))
    }

    fn require_body(&self, height: Height, hash: &Hash) -> Result<Bytes> {
        self.body(height, hash)?.ok_or_else(|| self.missing(height, Part::Body))
    }

    pub(super) fn block(&self, height: Height, hash: &Hash) -> Result<Block> {
        Block::decode(self.require_body(height, hash)?)
            .map_err(|cause| StoreError::corrupt(format!("the block at height {height}: {cause}")))
    }

    pub(super) fn range(
        &self,
        from: Height,
        tip: Height,
        max_blocks: usize,
        max_bytes: usize,
    ) -> Result<BlockRange> {
        let (mut blocks, mut bytes, mut last) = (Vec::new(), 0, from);
        for height in (from.0..=tip.0).map(Height).take(max_blocks.max(1)) {
            let info: BlockInfo = self.require(height, Part::Info)?;
            bytes += info.size_bytes as usize;
            if bytes > max_bytes && height > from {
                break;
            }
            blocks.push(self.require_body(height, &info.hash)?);
            last = height;
            if info.signed.header.transition != Transition::None {
                break;
            }
        }
        Ok(BlockRange { blocks, proof: self.finality(last)? })
    }
}

/// Steps through a block's encoding, which is far cheaper than hashing all of it.
fn nth_transaction(mut rest: &[u8], position: u32) -> Option<&[u8]> {
    SignedHeader::deserialize(&mut rest).ok()?;
    let mut positions = 0..;
    for _system_then_application in 0..2 {
        for _ in 0..u32::deserialize(&mut rest).ok()? {
            let length = u32::deserialize(&mut rest).ok()? as usize;
            let bytes = rest.split_off(..length)?;
            if positions.next() == Some(position) {
                return Some(bytes);
            }
        }
    }
    None
}
