//! Block headers, and the justification that each must carry.

use borsh::{BorshDeserialize, BorshSerialize};

use crate::crypto::Signer;
use crate::error::{at_most, ensure};
use crate::limits::{MAX_HEADER_BYTES, PROTOCOL_VERSION};
use crate::sabotage::Rule;
use crate::{
    AggQc, Ballot, Epoch, Hash, Height, Invalid, Phase, ProposalSignature, Protocol, Qc, Round,
    Spec, ValidatorIndex, View, encode,
};

/// The outcome of executing the chain up to one height.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct ExecutionResult {
    /// The last block executed.
    pub height: Height,
    /// Covers the application's state and the [`ChainSummary`](crate::ChainSummary).
    pub state_root: Hash,
    /// Covers the receipts of every block so far.
    pub receipts_root: Hash,
}

/// A block's part in ending its epoch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Transition {
    /// No part.
    None,
    /// The epoch's last block. It holds the change to the [`EpochConfig`](crate::EpochConfig)
    /// with this hash.
    Change(Hash),
    /// An empty descendant of the last block. It serves to commit that block, and is never final.
    Seal,
}

/// All of a block but its transactions.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Header {
    /// [`PROTOCOL_VERSION`].
    pub version: u8,
    /// The epoch's number.
    pub epoch: u64,
    /// The view that it was proposed in.
    pub view: View,
    /// One more than its parent's.
    pub height: Height,
    /// Microseconds since 1970, UTC. It rises along the chain.
    pub time_us: u64,
    /// The primary that proposed it.
    pub author: ValidatorIndex,
    /// The parent's QC, which is the only pointer to the parent.
    pub parent: Qc,
    /// Shows that a quorum gave up on the view before, and that none of them knew a higher QC.
    pub agg_qc: Option<AggQc>,
    /// The Merkle root of the system transactions' hashes.
    pub system_root: Hash,
    /// The Merkle root of the application transactions' hashes.
    pub transactions_root: Hash,
    /// Whether it ends the epoch.
    pub transition: Transition,
    /// The result of executing a committed ancestor.
    pub executed: ExecutionResult,
}

impl Header {
    /// The block's hash.
    pub fn hash(&self) -> Hash {
        Hash::tagged("fhs/v1/header", self)
    }

    /// The epoch and view.
    pub fn round(&self) -> Round {
        Round { epoch: self.epoch, view: self.view }
    }

    /// The ballot by which replicas vote for this block.
    pub fn ballot(&self, phase: Phase) -> Ballot {
        Ballot { epoch: self.epoch, view: self.view, phase, block: self.hash() }
    }

    /// Signs this header, with no regard to the proposing rules.
    pub fn sign(self, epoch: &Epoch, keys: &dyn Signer) -> SignedHeader {
        let signature = keys.sign_proposal(&self.signed_bytes(epoch.spec()));
        SignedHeader { header: self, signature }
    }

    pub(crate) fn signed_bytes(&self, spec: &Spec) -> Hash {
        spec.signed_bytes("fhs/v1/proposal", self.epoch, &self.hash())
    }

    pub(crate) fn check_format(&self) -> Result<(), Invalid> {
        let (found, known) = (self.version, PROTOCOL_VERSION);
        ensure(found == known, Invalid::Version { found, known })?;
        at_most("the header's size", encode(self).len(), MAX_HEADER_BYTES)
    }

    /// Rule 4: whether a QC for this block commits its parent.
    pub(crate) fn commits_parent(&self, epoch: &Epoch) -> bool {
        self.parent.view() + 1 == self.view || !epoch.spec().enforces(Rule::ConsecutiveCommit)
    }

    /// Rule 2, as far as it needs nothing but the epoch. A signed header that fails it is an offence.
    pub fn verify_justification(&self, epoch: &Epoch) -> Result<(), Invalid> {
        self.check_justifying_views(epoch)?;
        self.parent.verify(epoch)?;
        self.agg_qc.as_ref().map_or(Ok(()), |agg_qc| agg_qc.verify(epoch))
    }

    /// The part of [`Header::verify_justification`] that needs no signature check.
    pub(crate) fn check_justifying_views(&self, epoch: &Epoch) -> Result<(), Invalid> {
        self.check_views(epoch.spec(), self.parent.view() == epoch.anchor().view)
    }

    /// The same, given whether this may be its epoch's first block. The basic variant lets only that
    /// one go without an AggQC.
    pub(crate) fn check_views(&self, spec: &Spec, is_first: bool) -> Result<(), Invalid> {
        let (view, parent) = (self.view, self.parent.view());
        ensure(parent < view, Invalid::ParentNotEarlier { view, parent })?;
        let Some(agg_qc) = &self.agg_qc else {
            let may_omit = spec.protocol() == Protocol::Pipelined || is_first;
            return ensure(may_omit && parent + 1 == view, Invalid::MissingAggQc { view, parent });
        };
        let is_fresh = agg_qc.view + 1 == view || !spec.enforces(Rule::FreshAggQc);
        ensure(is_fresh, Invalid::StaleAggQc { view, agg_qc: agg_qc.view })?;
        let highest = agg_qc.highest();
        ensure(parent >= highest, Invalid::ParentBelowHighQc { parent, highest })
    }
}

/// A header with its author's signature.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct SignedHeader {
    /// The header.
    pub header: Header,
    /// By the author's proposal key.
    pub signature: ProposalSignature,
}

impl SignedHeader {
    /// Checks that the header is of this epoch and that its author signed it.
    pub fn verify_signature(&self, epoch: &Epoch) -> Result<(), Invalid> {
        let Self { header, signature } = self;
        header.check_format()?;
        epoch.require_same(header.epoch)?;
        let message = header.signed_bytes(epoch.spec());
        let valid = epoch.keyring().verify_proposal(header.author, &message, signature);
        ensure(valid, Invalid::Signature { what: "proposal" })
    }
}
