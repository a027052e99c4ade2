//! Proofs, as the bytes of [`Proof::encode`].

use std::time::Duration;

use fhs_consensus::{Hash, Height};
use fhs_ledger::Store;
use fhs_ledger::proof::Proof;

use super::blocks::height_of;
use super::chain::missing_epoch;
use super::paging::Paging;
use crate::server::backend::Backend;
use crate::server::caller::{Caller, Result};
use crate::server::params::invalid;
use crate::server::reader::Lane;
use crate::types::{Base64, BlockId, Page};
use crate::{ErrorKind, RpcError};

/// A result can be proved once a later committed header carries it. A live chain sees to that
/// within a few views, so a call waits for it, though not for ever.
const PROOF_WAIT: Duration = Duration::from_secs(10);

fn encode(proof: Proof) -> Base64 {
    proof.encode().into()
}

fn not_yet() -> RpcError {
    ErrorKind::NotYet.error("no committed block vouches for that result yet; is the chain halted?")
}

pub(super) fn block(Backend { store, .. }: &Backend, id: BlockId) -> Result<Option<Base64>> {
    match height_of(store, id)? {
        Some(Height(0)) => {
            Err(invalid("block", "height 0 is genesis, which its hash alone proves"))
        }
        Some(height) => Ok(store.finality_proof(height)?.map(Proof::Block).map(encode)),
        None => Ok(None),
    }
}

pub(super) fn epochs(
    Backend { store, .. }: &Backend,
    from: Option<u64>,
    paging: &Paging,
) -> Result<Page<Base64>> {
    let first = paging.cursor()?.or(from).unwrap_or(1).max(1);
    let read = |number| {
        let proof =
            store.epoch_proofs(number, 1)?.pop().filter(|proof| proof.config.number == number);
        let bytes = encode(Proof::Epoch(proof.ok_or_else(|| missing_epoch(number))?));
        let size = bytes.len() / 3 * 4;
        Ok((bytes, size))
    };
    paging.fill(first..=store.chain().epoch().number(), read, |number| number.to_string())
}

impl Caller {
    pub(super) async fn prove_transaction(&self, hash: Hash) -> Result<Option<Base64>> {
        let place =
            self.read(Lane::Short, move |backend| Ok(backend.store.transaction(&hash)?)).await?;
        let Some(place) = place else { return Ok(None) };
        // Only its output ties an alias to a transaction.
        let prove = move |store: &Store| match store.transaction_proof(&hash)? {
            Some(proof) if proof.transaction != hash => {
                Ok(store.output_proof(&hash)?.map(Proof::Output))
            }
            proof => Ok(proof.map(Proof::Transaction)),
        };
        self.prove(place.height, prove).await.map(Some)
    }

    pub(super) async fn prove_state(&self, key: Vec<u8>) -> Result<Base64> {
        self.prove(self.last_busy(), move |store| Ok(store.state_proof(&key)?.map(Proof::State)))
            .await
    }

    pub(super) async fn prove_chain(&self) -> Result<Base64> {
        self.prove(self.last_busy(), |store| Ok(store.chain_proof()?.map(Proof::Chain))).await
    }

    /// The last height that held a transaction.
    fn last_busy(&self) -> Height {
        self.backend().store.chain().summary().last_busy
    }

    /// Runs `prove` once a committed header carries the result of `height`, or of a later one.
    async fn prove(
        &self,
        height: Height,
        prove: impl FnOnce(&Store) -> Result<Option<Proof>> + Send + 'static,
    ) -> Result<Base64> {
        let mut blocks = self.services.commits.blocks();
        let is_vouched_for = || {
            let chain = self.backend().store.chain();
            chain.height() > Height(0) && chain.summary().executed.height >= height
        };
        let waiting = async { while !is_vouched_for() && blocks.changed().await.is_ok() {} };
        let patience = PROOF_WAIT.min(self.services.config.wait(None));
        tokio::time::timeout(patience, waiting).await.map_err(|_| not_yet())?;
        self.read(Lane::Long, |backend| prove(&backend.store)?.map(encode).ok_or_else(not_yet))
            .await
    }
}
