//! Reads committed blocks and their records.

use borsh::BorshDeserialize;
use bytes::Bytes;
use fhs_consensus::{Block, ChainSummary, ExecutionResult, Hash, Height, SignedHeader};
use fhs_genesis::Address;

use crate::Receipt;
use crate::store::disk::{BlockInfo, BlockRange, Family, Part, Roots};
use crate::store::error::{Result, StoreError};
use crate::store::handle::Store;
use crate::store::tables::Included;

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
        let all = self.transactions_bytes(height)?.unwrap_or_default();
        // A copy, so that one transaction does not keep its whole block in memory.
        Ok(all.get(position as usize).map(|bytes| Bytes::copy_from_slice(bytes)))
    }

    /// The bytes of all of a block's transactions, system transactions first.
    pub fn transactions_bytes(&self, height: Height) -> Result<Option<Vec<Bytes>>> {
        let Some(info) = self.header(height)? else {
            return Ok(None);
        };
        let malformed =
            || StoreError::corrupt(format!("the block at height {height} is cut short"));
        split(&self.db.require_body(height, &info.hash)?).map(Some).ok_or_else(malformed)
    }

    /// The result of executing the chain up to `height`.
    pub fn result(&self, height: Height) -> Result<Option<ExecutionResult>> {
        Ok(self.roots(height)?.map(|roots| roots.result))
    }

    /// The chain after the block at `height`.
    pub fn summary(&self, height: Height) -> Result<Option<ChainSummary>> {
        Ok(self.roots(height)?.map(|roots| roots.summary))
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

    pub(crate) fn roots(&self, height: Height) -> Result<Option<Roots>> {
        (height <= self.height()).then(|| self.db.require(height, Part::Roots)).transpose()
    }

    fn of_block<T: BorshDeserialize>(&self, height: Height, part: Part) -> Result<Option<T>> {
        let is_block = (Height(1)..=self.height()).contains(&height);
        is_block.then(|| self.db.require(height, part)).transpose()
    }
}

/// Steps through a block's encoding, which is far cheaper than hashing all of it.
fn split(encoded: &Bytes) -> Option<Vec<Bytes>> {
    let (mut rest, mut all) = (&encoded[..], Vec::new());
    SignedHeader::deserialize(&mut rest).ok()?;
    for _system_then_application in 0..2 {
        for _ in 0..u32::deserialize(&mut rest).ok()? {
            let length = u32::deserialize(&mut rest).ok()? as usize;
            all.push(encoded.slice_ref(rest.split_off(..length)?));
        }
    }
    Some(all)
}
