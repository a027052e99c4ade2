//! The kinds of proof, and what each holds.

use borsh::{BorshDeserialize, BorshSerialize};
use fhs_consensus::{
    Block, ChainSummary, EpochConfig, Evidence, FinalityProof, Hash, Height, merkle,
};

use crate::roots::{BlockReceipts, leaves};
use crate::state::TreeProof;
use crate::{Output, Receipt};

/// Any one proof. [`Proof::encode`] gives the bytes that a node serves.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
#[non_exhaustive]
pub enum Proof {
    /// A block is final.
    Block(FinalityProof),
    /// A transaction is in a final block, with this receipt.
    Transaction(TransactionProof),
    /// A key of the application's state has a value, or has none.
    State(StateProof),
    /// The chain had this epoch and blacklist.
    Chain(ChainProof),
    /// An epoch began.
    Epoch(EpochProof),
    /// A validator committed an offence.
    Evidence(Evidence),
    /// A transaction is in a final block, with this receipt and this output.
    Output(OutputProof),
}

/// A proof with all that it takes to check it against a genesis file, offline.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct ProofBundle {
    /// The chain that it is about.
    pub genesis_hash: Hash,
    /// Each epoch from 1 up to the proof's.
    pub epochs: Vec<EpochProof>,
    /// The proof.
    pub proof: Proof,
}

/// Shows that an epoch began.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct EpochProof {
    /// The epoch's validators and parameters.
    pub config: EpochConfig,
    /// Of the last block of the epoch before, whose header announces `config`.
    pub finality: FinalityProof,
}

/// Shows a transaction's place in the chain, and its receipt.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct TransactionProof {
    /// The transaction's hash.
    pub transaction: Hash,
    /// Its receipt.
    pub receipt: Receipt,
    /// Its position among its block's transactions, the system's first.
    pub path: merkle::Path,
    /// Its block's hash.
    pub block: Hash,
    /// The receipts root at that block's parent.
    pub previous_root: Hash,
    /// The links of the blocks after it, up to the height that `finality`'s header has executed.
    pub later: Vec<BlockReceipts>,
    /// Of a header whose execution result is for the transaction's height or a later one.
    pub finality: FinalityProof,
}

impl TransactionProof {
    /// The proof for transaction number `index` of `block`, if it has so many, and no outputs.
    pub fn new(
        block: &Block,
        receipts: &[Receipt],
        index: u32,
        previous_root: Hash,
        later: Vec<BlockReceipts>,
        finality: FinalityProof,
    ) -> Option<Self> {
        Some(Self {
            transaction: block.body().all().nth(index as usize)?.hash(),
            receipt: receipts.get(index as usize)?.clone(),
            path: merkle::Path::new(&Vec::from_iter(leaves(block, receipts, &[])), index)?,
            block: block.hash(),
            previous_root,
            later,
            finality,
        })
    }
}

/// Shows a transaction's output, besides all that a [`TransactionProof`] shows.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
#[non_exhaustive]
pub struct OutputProof {
    /// Of the transaction.
    pub transaction: TransactionProof,
    /// Its output.
    pub output: Output,
    /// Leads from the output to the same root as the transaction's path does.
    pub path: merkle::Path,
}

/// Shows the value at one key of the application's state, or that there is none.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct StateProof {
    /// The key.
    pub key: Vec<u8>,
    /// Its value.
    pub value: Option<Vec<u8>>,
    /// Leads from both to the state tree's root.
    pub path: TreeProof,
    /// The other half of the state root.
    pub summary_hash: Hash,
    /// Of a header whose execution result is for the height in question.
    pub finality: FinalityProof,
}

/// Shows a chain's epoch and blacklist at one height.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct ChainProof {
    /// The chain at that height.
    pub summary: ChainSummary,
    /// The other half of the state root.
    pub tree_root: Hash,
    /// Of a header whose execution result is for that height.
    pub finality: FinalityProof,
}

/// When a proved state held. A proof cannot show that there is nothing newer, so judge its age.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct AsOf {
    /// The last block executed.
    pub height: Height,
    /// The time of the later block that vouches for the result, in microseconds since 1970, UTC.
    pub time_us: u64,
}

impl Proof {
    /// The epoch that a [`LightClient`](crate::LightClient) must have reached to check this proof.
    pub fn epoch(&self) -> u64 {
        match self {
            Self::Block(finality)
            | Self::Transaction(TransactionProof { finality, .. })
            | Self::Output(OutputProof {
                transaction: TransactionProof { finality, .. }, ..
            })
            | Self::State(StateProof { finality, .. })
            | Self::Chain(ChainProof { finality, .. })
            | Self::Epoch(EpochProof { finality, .. }) => finality.qc.ballot.epoch,
            Self::Evidence(evidence) => evidence.round().epoch,
        }
    }
}
