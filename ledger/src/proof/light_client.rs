//! Follows a chain's epochs from headers alone, and checks proofs against them.

use std::sync::Arc;

use fhs_consensus::{
    Anchor, Epoch, Evidence, FinalityProof, Hash, Header, Height, Invalid, Spec, Transition,
    Validator,
};

use super::error::ProofError;
use super::kinds::{AsOf, ChainProof, EpochProof, OutputProof, StateProof, TransactionProof};
use crate::roots::{BlockReceipts, output_leaf, receipt_leaf, state_root};

/// Checks proofs while trusting nothing but a genesis file or a checkpoint.
///
/// It knows a run of consecutive epochs, and [`LightClient::advance`] adds the next. Advance as far
/// as the chain goes before checking a proof: only a client that knows of an epoch's end can refuse
/// what that epoch's keys sign afterwards.
#[derive(Clone, Debug)]
pub struct LightClient {
    /// Oldest first, and never empty.
    epochs: Vec<Arc<Epoch>>,
    /// The time of the last block of each epoch but the latest.
    ends_us: Vec<u64>,
}

impl LightClient {
    /// Starts from a trusted epoch, such as `genesis.chain_state()`'s.
    pub fn new(trusted: Arc<Epoch>) -> Self {
        Self { epochs: vec![trusted], ends_us: Vec::new() }
    }

    /// Starts from a checkpoint: `trusted` is the hash of the block that an epoch starts from, and
    /// `proof` is that epoch's, from any source. Earlier epochs' keys then count for nothing.
    pub fn from_checkpoint(
        spec: Spec,
        trusted: Hash,
        proof: &EpochProof,
    ) -> Result<Self, ProofError> {
        let header = proof.finality.headers.first().ok_or(Invalid::NotFinal)?;
        let found = header.hash();
        if found != trusted {
            return Err(ProofError::NotCheckpoint { found, trusted });
        }
        Ok(Self::new(announced_epoch(spec, header, proof)?))
    }

    /// The newest epoch verified.
    pub fn latest(&self) -> &Arc<Epoch> {
        &self.epochs[self.epochs.len() - 1]
    }

    /// A verified epoch.
    pub fn epoch(&self, number: u64) -> Result<&Arc<Epoch>, ProofError> {
        let (first, last) = (self.epochs[0].number(), self.latest().number());
        let position = number.checked_sub(first).and_then(|steps| usize::try_from(steps).ok());
        let epoch = position.and_then(|position| self.epochs.get(position));
        epoch.ok_or(ProofError::UnknownEpoch { epoch: number, first, last })
    }

    /// Verifies the epoch that follows the [latest](LightClient::latest), and adds it.
    pub fn advance(&mut self, proof: &EpochProof) -> Result<&Arc<Epoch>, ProofError> {
        let (found, expected) = (proof.config.number, self.latest().number() + 1);
        if found != expected {
            return Err(Invalid::Epoch { found, expected }.into());
        }
        let next = self.verify_epoch(proof)?;
        self.epochs.push(next);
        self.ends_us.extend(proof.finality.headers.first().map(|last| last.time_us));
        Ok(self.latest())
    }

    /// Checks that an epoch began, and returns it without adding it.
    pub fn verify_epoch(&self, proof: &EpochProof) -> Result<Arc<Epoch>, ProofError> {
        let header = self.verify_block(&proof.finality)?;
        announced_epoch(self.latest().spec().clone(), header, proof)
    }

    /// Checks that a block is final, and returns its header.
    pub fn verify_block<'a>(&self, proof: &'a FinalityProof) -> Result<&'a Header, ProofError> {
        let epoch = self.epoch(proof.qc.ballot.epoch)?;
        let header = proof.verify(epoch)?;
        // Retired keys may have leaked, so they have no say over anything after their epoch: not
        // over a height, the state at one, a time, or who follows them.
        let position = (epoch.number() - self.epochs[0].number()) as usize;
        let end = self.epochs.get(position + 1).zip(self.ends_us.get(position));
        let is_within = header.height > epoch.anchor().height.max(header.executed.height)
            && end.is_none_or(|(next, &end_us)| match header.transition {
                Transition::None => header.height < next.anchor().height && header.time_us < end_us,
                _ => header.hash() == next.anchor().block,
            });
        if !is_within {
            return Err(ProofError::OutsideEpoch { epoch: epoch.number(), height: header.height });
        }
        Ok(header)
    }

    /// Checks that the transaction with this hash has the proof's receipt, and returns the height
    /// of its block.
    pub fn verify_transaction(
        &self,
        proof: &TransactionProof,
        transaction: Hash,
    ) -> Result<Height, ProofError> {
        if proof.transaction != transaction {
            return Err(ProofError::OtherSubject { what: "transaction" });
        }
        let mismatch = || ProofError::RootMismatch { root: "receipts" };
        let executed = self.verify_block(&proof.finality)?.executed;
        let root =
            proof.path.root(receipt_leaf(transaction, &proof.receipt)).ok_or_else(mismatch)?;
        let at_block = BlockReceipts { block: proof.block, root }.after(proof.previous_root);
        if proof.later.iter().fold(at_block, |root, link| link.after(root))
            != executed.receipts_root
        {
            return Err(mismatch());
        }
        executed.height.0.checked_sub(proof.later.len() as u64).map(Height).ok_or_else(mismatch)
    }

    /// Checks that the transaction with this hash, or this alias, has the proof's receipt and
    /// output, and returns the height of its block.
    pub fn verify_output(&self, proof: &OutputProof, name: Hash) -> Result<Height, ProofError> {
        let OutputProof { transaction, output, path } = proof;
        let hash = if output.alias == Some(name) { transaction.transaction } else { name };
        let height = self.verify_transaction(transaction, hash)?;
        let root = transaction.path.root(receipt_leaf(hash, &transaction.receipt));
        if path.root(output_leaf(transaction.path.index, output)) != root {
            return Err(ProofError::RootMismatch { root: "receipts" });
        }
        Ok(height)
    }

    /// Checks that `key` has the proof's value, or none if the proof has none.
    pub fn verify_state(&self, proof: &StateProof, key: &[u8]) -> Result<AsOf, ProofError> {
        if proof.key != key {
            return Err(ProofError::OtherSubject { what: "key" });
        }
        let tree_root = proof.path.root(key, proof.value.as_deref());
        let root = tree_root.map(|tree_root| state_root(tree_root, proof.summary_hash));
        self.verify_state_root(&proof.finality, root)
    }

    /// Checks the proof's summary, and with it the root of the state tree.
    pub fn verify_chain(&self, proof: &ChainProof) -> Result<AsOf, ProofError> {
        let root = state_root(proof.tree_root, proof.summary.hash());
        self.verify_state_root(&proof.finality, Some(root))
    }

    /// Checks that an offence was committed, and returns the offender.
    pub fn verify_evidence(&self, evidence: &Evidence) -> Result<&Validator, ProofError> {
        let epoch = self.epoch(evidence.round().epoch)?;
        evidence.verify(epoch)?;
        Ok(epoch.validator(evidence.offender())?)
    }

    fn verify_state_root(
        &self,
        finality: &FinalityProof,
        root: Option<Hash>,
    ) -> Result<AsOf, ProofError> {
        let header = self.verify_block(finality)?;
        if root != Some(header.executed.state_root) {
            return Err(ProofError::RootMismatch { root: "state" });
        }
        Ok(AsOf { height: header.executed.height, time_us: header.time_us })
    }
}

/// The epoch that starts from the block with `header`, which must be known to be final.
fn announced_epoch(
    spec: Spec,
    header: &Header,
    proof: &EpochProof,
) -> Result<Arc<Epoch>, ProofError> {
    let config = &proof.config;
    let is_next = header.epoch.checked_add(1) == Some(config.number);
    if !is_next || header.transition != Transition::Change(config.hash()) {
        return Err(ProofError::NotAnnounced { epoch: config.number });
    }
    let anchor = Anchor { block: header.hash(), height: header.height, view: header.view };
    Ok(Arc::new(Epoch::new(spec, config.clone(), anchor)?))
}
