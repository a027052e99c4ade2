//! A proposal that names batches in place of their bytes.

use std::io;

use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;
use fhs_consensus::limits::{MAX_BLOCK_TRANSACTIONS, MAX_SYSTEM_TRANSACTIONS};
use fhs_consensus::{
    Block, Body, Hash, SignedHeader, SystemTransaction, Transaction, ValidatorIndex,
};

use crate::parse::{MAX_NAMED_BATCHES, read_list};
use crate::{Batch, Malformed};

/// The longest encoded outline. A block whose outline would be longer is sent whole.
pub const MAX_OUTLINE_BYTES: usize = 160 << 10;

pub(crate) const MAX_PARTS: usize = 8192;

/// A batch that an outline draws on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) struct Source {
    pub(crate) batch: Hash,
    /// The validator that the primary had it from, which is probably sending it to us too.
    pub(crate) carrier: ValidatorIndex,
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) enum Part {
    /// Consecutive transactions of one source.
    Run { source: u16, first: u16, count: u16 },
    /// One transaction.
    Inline(Bytes),
}

/// An outline's application transactions.
#[derive(Clone, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) struct Contents {
    #[borsh(deserialize_with = "read_sources")]
    pub(crate) sources: Vec<Source>,
    #[borsh(deserialize_with = "read_parts")]
    pub(crate) parts: Vec<Part>,
}

/// All that it takes to rebuild a block, given the batches that it names.
///
/// Only the header is signed. Batches are named by hash, and an honest node passes an outline on
/// only once it has rebuilt the block. So one that does not match its header convicts its sender.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Outline {
    signed: SignedHeader,
    #[borsh(deserialize_with = "read_system")]
    system: Vec<SystemTransaction>,
    contents: Contents,
}

fn read_sources(reader: &mut impl io::Read) -> io::Result<Vec<Source>> {
    read_list(reader, MAX_NAMED_BATCHES)
}

fn read_parts(reader: &mut impl io::Read) -> io::Result<Vec<Part>> {
    read_list(reader, MAX_PARTS)
}

fn read_system(reader: &mut impl io::Read) -> io::Result<Vec<SystemTransaction>> {
    read_list(reader, MAX_SYSTEM_TRANSACTIONS)
}

impl Outline {
    /// The outline of `block`, unless it is too long to be one.
    pub(crate) fn new(block: &Block, contents: Contents) -> Option<Self> {
        let (signed, system) = (block.signed_header().clone(), block.body().system.clone());
        let outline = Self { signed, system, contents };
        let is_short = borsh::object_length(&outline).is_ok_and(|it| it <= MAX_OUTLINE_BYTES);
        (is_short && outline.contents.parts.len() <= MAX_PARTS).then_some(outline)
    }

    /// The block's header.
    pub fn signed_header(&self) -> &SignedHeader {
        &self.signed
    }

    /// Whether it takes any batch to rebuild the block.
    pub fn names_batches(&self) -> bool {
        !self.contents.sources.is_empty()
    }

    pub(crate) fn sources(&self) -> &[Source] {
        &self.contents.sources
    }

    /// The block, given the batch of each source and the most that a block may hold.
    pub(crate) fn rebuild(&self, batches: &[&Batch], max_bytes: usize) -> Result<Block, Malformed> {
        let (mut transactions, mut bytes) = (Vec::new(), 0);
        for part in &self.contents.parts {
            let before = transactions.len();
            match *part {
                Part::Inline(ref inline) => transactions.push(Transaction::new(inline.clone())),
                Part::Run { source, first, count } => {
                    let range = usize::from(first)..usize::from(first) + usize::from(count);
                    let batch = batches.get(usize::from(source));
                    let run = batch.and_then(|batch| batch.transactions().get(range));
                    transactions.extend_from_slice(
                        run.ok_or(Malformed("an outline that reaches outside its batches"))?,
                    );
                }
            }
            bytes += transactions[before..].iter().map(Transaction::block_bytes).sum::<usize>();
            if bytes > max_bytes || transactions.len() > MAX_BLOCK_TRANSACTIONS {
                return Err(Malformed("the outline of an oversized block"));
            }
        }
        let (header, body) =
            (&self.signed.header, Body { system: self.system.clone(), transactions });
        if (header.system_root, header.transactions_root)
            != (body.system_root(), body.transactions_root())
        {
            return Err(Malformed("an outline that does not match its header"));
        }
        Ok(Block::new(self.signed.clone(), body))
    }
}
