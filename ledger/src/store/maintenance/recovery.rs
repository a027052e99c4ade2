//! Carries a chain on without a quorum, from the highest certified block that any survivor holds.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;
use fhs_consensus::{
    Ballot, Block, ChainState, EpochConfig, FinalityProof, Hash, Header, Invalid, Mark, NetworkKey,
    Qc, Transaction, Transition,
};

use crate::store::disk::{BlockRange, Part};
use crate::store::error::{Result, StoreError};
use crate::store::execute::Executor;
use crate::store::handle::Store;
use crate::store::voting::Saved;

/// All that one node holds above its last committed block.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct Holdings {
    blocks: Vec<Bytes>,
    certificates: Vec<Qc>,
}

/// A recovery block, after the certified blocks that it makes final.
#[derive(Clone, Debug)]
pub struct Recovery {
    /// Oldest first.
    adopted: Vec<Block>,
    block: Block,
    next: EpochConfig,
}

/// A recovery, and what the survivors know of that it leaves behind.
#[derive(Debug)]
#[non_exhaustive]
pub struct Plan {
    /// The recovery.
    pub recovery: Recovery,
    /// Certified blocks of later views, which nobody holds or which change the validators.
    pub certified_left: Vec<Ballot>,
    /// Transactions that are only in blocks that it leaves behind.
    pub transactions_left: Vec<Hash>,
}

impl Holdings {
    /// Reads them from Borsh.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        borsh::from_slice(bytes).ok()
    }
}

impl Recovery {
    /// Takes apart what [`Recovery::encoded`] gave. Nothing shows yet that it fits any chain.
    pub fn decode(blocks: impl IntoIterator<Item = Bytes>) -> Result<Self> {
        let mut adopted = blocks.into_iter().map(Block::decode).collect::<Result<Vec<_>, _>>()?;
        let malformed = || StoreError::refused("it does not end in a recovery block");
        let block =
            adopted.pop().filter(|block| block.header().is_recovery()).ok_or_else(malformed)?;
        let change = block.body().system.last().and_then(|it| it.change()).ok_or_else(malformed)?;
        Ok(Self { next: change.next.clone(), adopted, block })
    }

    /// Its blocks, oldest first.
    pub fn encoded(&self) -> Vec<Bytes> {
        self.adopted.iter().chain([&self.block]).map(|block| block.encoded().clone()).collect()
    }

    /// The recovery block's header. Its hash is what operators compare and publish.
    pub fn header(&self) -> &Header {
        self.block.header()
    }

    /// The epoch that it starts.
    pub fn next(&self) -> &EpochConfig {
        &self.next
    }
}

/// The blocks and certificates above one committed block, each checked against its epoch.
struct Candidates {
    chain: ChainState,
    blocks: BTreeMap<Hash, Block>,
    /// Highest first.
    certificates: Vec<Qc>,
}

impl Candidates {
    fn new<'a>(chain: ChainState, all: impl IntoIterator<Item = &'a Holdings>) -> Self {
        let (epoch, tip) = (chain.epoch(), chain.summary());
        let (mut blocks, mut certificates) = (BTreeMap::new(), vec![Qc::anchor(epoch)]);
        for holdings in all {
            let decoded = holdings.blocks.iter().filter_map(|it| Block::decode(it.clone()).ok());
            for block in decoded.filter(|it| it.signed_header().verify_signature(epoch).is_ok()) {
                certificates.push(block.header().parent.clone());
                blocks.extend((block.height() > tip.height).then(|| (block.hash(), block)));
            }
            certificates.extend(holdings.certificates.iter().cloned());
        }
        certificates.retain(|qc| qc.view() >= tip.view && qc.verify(epoch).is_ok());
        certificates.sort_by_key(|qc| Reverse(qc.view()));
        certificates.dedup_by_key(|qc| qc.block());
        Self { chain, blocks, certificates }
    }

    /// The blocks up to the one that `qc` certifies, if all are here. A validator change among them
    /// would end the epoch before the recovery block does, and it has no proof.
    fn branch(&self, qc: &Qc) -> Option<Vec<Block>> {
        let (mut branch, mut hash) = (Vec::new(), qc.block());
        while hash != self.chain.summary().block {
            let block =
                self.blocks.get(&hash).filter(|it| it.header().transition == Transition::None)?;
            hash = block.parent();
            branch.push(block.clone());
        }
        branch.reverse();
        Some(branch)
    }

    fn highest(&self) -> Result<(&Qc, Vec<Block>)> {
        let highest = self.certificates.iter().find_map(|qc| Some((qc, self.branch(qc)?)));
        highest.ok_or_else(|| StoreError::corrupt("the last block has no certificate"))
    }
}

impl Store {
    /// What this node can add to a recovery.
    pub fn holdings(&self) -> Result<Holdings> {
        let Saved { tree, safety, .. } = Saved::read(&self.db)?;
        let mut certificates = Vec::from_iter(safety.high_qc);
        if let Some(FinalityProof { headers, qc }) = self.db.part(self.height(), Part::Proof)? {
            certificates.extend(headers.into_iter().map(|header| header.parent).chain([qc]));
        }
        let blocks = tree.iter().map(|block| block.encoded().clone()).collect();
        Ok(Holdings { blocks, certificates })
    }

    /// Whether `mark` shows that this database holds every block that `node` has voted for.
    pub fn has_every_vote(&self, node: NetworkKey, mark: Option<Mark>) -> Result<bool> {
        let Saved { owner, safety, .. } = Saved::read(&self.db)?;
        let known = safety.high_qc.as_ref().map(|qc| qc.ballot.round());
        let has_made_up = safety.silent_through.is_none_or(|lost| known > Some(lost));
        let is_latest = mark.is_some_and(|mark| safety.clone().reconciled(mark) == safety);
        Ok(owner == Some(node) && is_latest && has_made_up)
    }

    /// The recovery that starts `next` after the highest certified block here or among `others`.
    pub fn plan_recovery(&self, others: &[Holdings], next: EpochConfig) -> Result<Plan> {
        let ours = self.holdings()?;
        let candidates = Candidates::new(self.chain(), others.iter().chain([&ours]));
        let (qc, adopted) = candidates.highest()?;
        let parent = adopted.iter().try_fold(self.chain(), |state, block| state.commit(block))?;
        let ours = self.tables.read().roots.result;
        let executed = Some(parent.summary().executed).filter(|it| it.height > ours.height);
        let block = Block::recovery(&parent, qc.clone(), executed.unwrap_or(ours), next.clone());
        parent.commit(&block)?;

        let hashes = |block: &Block| Vec::from_iter(block.body().all().map(Transaction::hash));
        let kept: BTreeSet<_> = adopted.iter().flat_map(hashes).collect();
        let held: BTreeSet<_> = candidates.blocks.values().flat_map(hashes).collect();
        let later = candidates.certificates.iter().filter(|other| other.view() > qc.view());
        Ok(Plan {
            certified_left: later.map(|qc| qc.ballot).collect(),
            transactions_left: held.difference(&kept).copied().collect(),
            recovery: Recovery { adopted, block, next },
        })
    }

    /// Refuses a recovery that is malformed, or that would undo anything certified that is here.
    /// Says whether the store has come far enough to commit it.
    pub fn check_recovery(&self, recovery: &Recovery) -> Result<bool> {
        let (header, chain) = (recovery.header(), self.chain());
        let began = self.db.epoch_proof(header.epoch.saturating_add(1))?;
        if began.is_some_and(|proof| proof.finality.headers.first() == Some(header)) {
            return Ok(true);
        }
        let ours = self.holdings()?;
        let candidates = Candidates::new(chain.clone(), [&ours]);
        let (highest, _) = candidates.highest()?;
        if highest.ballot.round() > header.parent.ballot.round() {
            return Err(StoreError::refused(format!(
                "this node holds the certified block {} of {}, and the recovery starts from an \
                 earlier one; propose it again with this node's report",
                highest.block(),
                highest.ballot.round()
            )));
        }
        let first = recovery.adopted.first().unwrap_or(&recovery.block);
        if first.height() > chain.height() + 1 {
            return Ok(false);
        }
        header.parent.verify(chain.epoch())?;
        let mut lacking = recovery.adopted.iter().filter(|it| it.height() > chain.height());
        let parent = lacking.try_fold(chain.clone(), |state, block| state.commit(block))?;
        let (qc, next) = (header.parent.clone(), recovery.next.clone());
        let is_plain = next.number == header.epoch + 1
            && (parent.summary().executed.height..header.height).contains(&header.executed.height)
            && Block::recovery(&parent, qc, header.executed, next) == recovery.block;
        if !is_plain {
            return Err(Invalid::Unlinked { height: header.height }.into());
        }
        Ok(parent.commit(&recovery.block).map(|_| true)?)
    }
}

impl Executor {
    /// Commits a recovery that the store's genesis trusts, unless the store lacks blocks before it.
    /// Says whether it is committed.
    pub fn commit_recovery(&self, recovery: &Recovery) -> Result<bool> {
        let can_commit = self.store.check_recovery(recovery)?;
        if can_commit {
            let proof = FinalityProof::of_recovery(recovery.header().clone());
            self.commit_range(BlockRange { blocks: recovery.encoded(), proof })?;
        }
        Ok(can_commit)
    }
}
