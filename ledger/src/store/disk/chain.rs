//! Puts the records of committed heights together again: blocks, finality proofs and epochs.

use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;
use fhs_consensus::{
    Anchor, Block, ChainState, ChainSummary, Epoch, FinalityProof, Hash, Header, Height, Phase,
    Transition,
};

use super::db::Db;
use super::family::{Family, meta};
use super::records::{BlockInfo, Part, Roots, body_key};
use crate::proof::{ChainProof, EpochProof};
use crate::store::error::{Result, StoreError};

/// How much the long jobs take at a time.
pub(crate) const SEGMENT_BLOCKS: usize = 256;
pub(crate) const SEGMENT_BYTES: usize = 8 << 20;

/// Consecutive committed blocks of one epoch.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct BlockRange {
    /// Their encodings, oldest first; at least one.
    pub blocks: Vec<Bytes>,
    /// Proof of the last.
    pub proof: FinalityProof,
}

impl Db {
    pub(crate) fn body(&self, height: Height, hash: &Hash) -> Result<Option<Bytes>> {
        Ok(self.rocks.get_cf(self.handle(Family::Chain), body_key(height, hash))?.map(Bytes::from))
    }

    pub(crate) fn require_body(&self, height: Height, hash: &Hash) -> Result<Bytes> {
        self.body(height, hash)?.ok_or_else(|| self.missing(height, Part::Body))
    }

    pub(crate) fn block(&self, height: Height, hash: &Hash) -> Result<Block> {
        Block::decode(self.require_body(height, hash)?)
            .map_err(|cause| StoreError::corrupt(format!("the block at height {height}: {cause}")))
    }

    pub(crate) fn range(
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

    pub(crate) fn header(&self, height: Height) -> Result<Header> {
        Ok(self.require::<BlockInfo>(height, Part::Info)?.signed.header)
    }

    pub(crate) fn chain_proof(&self, chain: &ChainState) -> Result<Option<ChainProof>> {
        let (tip, executed) = (chain.height(), chain.summary().executed.height);
        match self.part(executed, Part::Roots)? {
            Some(Roots { summary, tree_root, .. }) if executed < tip => {
                Ok(Some(ChainProof { summary, tree_root, finality: self.finality(tip)? }))
            }
            _ => Ok(None),
        }
    }

    /// Follows the chain from a committed height to a saved proof, or to headers that make one.
    /// An epoch's last block has a saved proof, so this never leaves the epoch.
    pub(crate) fn finality(&self, from: Height) -> Result<FinalityProof> {
        let (mut headers, mut height): (Vec<Header>, _) = (Vec::new(), from);
        loop {
            if let Some(saved) = self.part::<FinalityProof>(height, Part::Proof)? {
                headers.extend(saved.headers);
                return Ok(FinalityProof { headers, qc: saved.qc });
            }
            let header = self.header(height)?;
            let is_consecutive = matches!(&headers[..], [.., a, b] if a.view + 1 == b.view);
            let is_precommit =
                !headers.is_empty() && header.parent.ballot.phase == Phase::Precommit;
            if is_consecutive || is_precommit {
                return Ok(FinalityProof { headers, qc: header.parent });
            }
            headers.push(header);
            height = height + 1;
        }
    }

    pub(crate) fn epoch_proof(&self, number: u64) -> Result<Option<EpochProof>> {
        self.get(Family::Meta, &meta::epoch(number))
    }

    pub(crate) fn epoch(&self, first: &Arc<Epoch>, number: u64) -> Result<Option<Arc<Epoch>>> {
        if number == 0 {
            return Ok(Some(first.clone()));
        }
        self.epoch_proof(number)?.map(|proof| epoch_of(first, &proof)).transpose()
    }

    /// Joins a summary to the epochs that it names.
    pub(crate) fn chain_state(
        &self,
        first: &Arc<Epoch>,
        summary: &ChainSummary,
    ) -> Result<ChainState> {
        chain_state(summary, |number| {
            let missing = || StoreError::corrupt(format!("epoch {number} is missing"));
            self.epoch(first, number)?.ok_or_else(missing)
        })
    }
}

pub(crate) fn chain_state(
    summary: &ChainSummary,
    epoch: impl Fn(u64) -> Result<Arc<Epoch>>,
) -> Result<ChainState> {
    let previous = summary.previous_epoch.map(|id| epoch(id.number)).transpose()?;
    Ok(ChainState::restore(summary.clone(), epoch(summary.epoch.number)?, previous)?)
}

/// The epoch that `proof` claims, with no check of the claim.
pub(crate) fn epoch_of(first: &Epoch, proof: &EpochProof) -> Result<Arc<Epoch>> {
    let header = proof.finality.headers.first().ok_or(fhs_consensus::Invalid::NotFinal)?;
    let anchor = Anchor { block: header.hash(), height: header.height, view: header.view };
    Ok(Arc::new(Epoch::new(first.spec().clone(), proof.config.clone(), anchor)?))
}
