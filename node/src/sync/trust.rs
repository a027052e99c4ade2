//! Which snapshot to believe: the epochs from genesis on, and a manifest that they certify.

use std::sync::Arc;

use fhs_consensus::{Epoch, Hash};
use fhs_ledger::LightClient;
use fhs_ledger::proof::EpochProof;
use fhs_ledger::store::Manifest;

use super::fetch::{ask, wrong_kind};
use crate::network::Link;
use crate::network::wire::{Request, Response};

/// A verified line of epochs.
#[derive(Clone)]
pub(super) struct Lineage {
    pub(super) client: LightClient,
    /// Of every epoch but the first. The store keeps them, to serve light clients in its turn.
    pub(super) proofs: Vec<EpochProof>,
    /// The operator's checkpoint, until an epoch is found that starts from it.
    pub(super) missing_checkpoint: Option<Hash>,
}

impl Lineage {
    pub(super) fn new(first: Arc<Epoch>, checkpoint: Option<Hash>) -> Self {
        let missing_checkpoint = checkpoint.filter(|hash| *hash != first.anchor().block);
        Self { client: LightClient::new(first), proofs: Vec::new(), missing_checkpoint }
    }

    /// The line as far as `link` can prove it, unless that fails or misses the checkpoint. Retired
    /// keys can sign a branch of their own, which is why a line is judged only as a whole.
    pub(super) async fn extended_by(mut self, link: Arc<Link>) -> Option<Self> {
        loop {
            let next = self.client.latest().number() + 1;
            let extend = move |response| {
                let Response::Epochs(proofs) = response else { return wrong_kind() };
                for proof in proofs {
                    let epoch = self.client.advance(&proof).map_err(|cause| cause.to_string())?;
                    self.missing_checkpoint.take_if(|hash| *hash == epoch.anchor().block);
                    self.proofs.push(proof);
                }
                Ok(self)
            };
            self = ask(link.clone(), Request::Epochs(next), extend).await?;
            if self.client.latest().number() < next {
                return self.missing_checkpoint.is_none().then_some(self);
            }
        }
    }

    /// `link`'s snapshot, if it has one that this line certifies.
    pub(super) async fn offer(&self, link: Arc<Link>) -> Option<Manifest> {
        let client = self.client.clone();
        let verify = move |response| {
            let Response::Manifest(manifest) = response else { return wrong_kind() };
            // The chain may have moved on to another epoch since we asked; that is no lie.
            if manifest.chain.finality.qc.ballot.epoch > client.latest().number() {
                return Ok(None);
            }
            client.verify_chain(&manifest.chain).map_err(|cause| cause.to_string())?;
            Ok(Some(*manifest))
        };
        ask(link, Request::Manifest, verify).await.flatten()
    }
}
