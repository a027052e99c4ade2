//! Where transactions stand, and waiting for that to change.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use fhs_consensus::{Hash, Height};
use fhs_ledger::Receipt;
use fhs_ledger::store::Included;
use tokio::time::{Instant, timeout_at};

use super::history;
use crate::server::backend::Backend;
use crate::server::caller::{Caller, Result};
use crate::server::commits::{News, Watch};
use crate::server::node::Whereabouts;
use crate::server::reader::Lane;
use crate::types::{Amount, Stage, TransactionStatus};

/// Lookups in one view of the store, which execution may be waiting for.
const LOOKUPS_AT_ONCE: usize = 256;

impl TransactionStatus {
    pub(in crate::server) fn included(
        hash: Hash,
        height: Height,
        position: u32,
        receipt: &Receipt,
    ) -> Self {
        let status = if receipt.is_success() { Stage::Committed } else { Stage::Failed };
        Self {
            height: Some(height.0),
            position: Some(position),
            fee: Some(Amount(receipt.fee())),
            reason: receipt.reason().map(ToString::to_string),
            reason_name: receipt.reason().map(|reason| reason.name().into()),
            ..Self::new(hash, status)
        }
    }

    fn because(self, name: &str, reason: String) -> Self {
        Self { reason: Some(reason), reason_name: Some(name.into()), ..self }
    }

    /// Whether there is no more to wait for.
    fn is_settled(&self) -> bool {
        !matches!(self.status, Stage::Pending | Stage::Unknown)
    }
}

fn judge(hash: Hash, whereabouts: Whereabouts, included: Option<Included>) -> TransactionStatus {
    let pending = TransactionStatus::new(hash, Stage::Pending);
    // A primary may run a transaction too early, to no effect. It is then still pending.
    let is_pending = matches!(whereabouts, Whereabouts::Pending { .. });
    match (included.filter(|place| place.receipt.had_effect() || !is_pending), whereabouts) {
        (Some(place), _) => {
            TransactionStatus::included(hash, place.height, place.position, &place.receipt)
        }
        (None, Whereabouts::Pending { behind_gap: false }) => pending,
        (None, Whereabouts::Pending { behind_gap: true }) => {
            pending.because("nonce_gap", "it waits for an earlier nonce of its sender".into())
        }
        (None, Whereabouts::Dropped { name, reason }) => {
            TransactionStatus::new(hash, Stage::Dropped).because(name, reason)
        }
        (None, Whereabouts::Unknown) => TransactionStatus::new(hash, Stage::Unknown),
    }
}

fn look_up(backend: &Backend, hashes: &[Hash]) -> Result<Vec<TransactionStatus>> {
    let mut statuses = Vec::with_capacity(hashes.len());
    for hashes in hashes.chunks(LOOKUPS_AT_ONCE) {
        // The mempool comes first, so that one that commits meanwhile is found in the store.
        let whereabouts: Vec<_> =
            hashes.iter().map(|hash| backend.node.whereabouts(hash)).collect();
        let included = backend.store.read(|view| view.transactions(hashes))?;
        let facts = hashes.iter().zip(whereabouts).zip(included);
        statuses.extend(
            facts.map(|((&hash, whereabouts), included)| judge(hash, whereabouts, included)),
        );
    }
    Ok(statuses)
}

impl Caller {
    /// How long a call with these parameters waits, if at all.
    pub(super) fn patience(&self, wait: Option<bool>, timeout_ms: Option<u64>) -> Option<Duration> {
        wait.unwrap_or(false).then(|| self.services.config.wait(timeout_ms))
    }

    pub(super) async fn look_up(&self, hashes: Vec<Hash>) -> Result<Vec<TransactionStatus>> {
        if hashes.is_empty() {
            return Ok(Vec::new());
        }
        self.read(Lane::Short, move |backend| look_up(backend, &hashes)).await
    }

    pub(super) async fn status_of(
        &self,
        hash: Hash,
        patience: Option<Duration>,
    ) -> Result<TransactionStatus> {
        let watch = patience.map(|patience| (self.services.commits.watch(vec![hash]), patience));
        let mut status = self.look_up(vec![hash]).await?.pop().expect("each hash has a status");
        if let Some((watch, patience)) = watch {
            self.settle(vec![&mut status], watch, patience).await;
        }
        if status.height.is_none() {
            return history::complete(self.backend(), status);
        }
        self.read(Lane::Long, move |backend| history::complete(backend, status)).await
    }

    /// Updates `statuses` until all are settled, `patience` runs out or the server stops. `watch`
    /// must be older than they are, so that no change falls in between.
    pub(super) async fn settle(
        &self,
        statuses: Vec<&mut TransactionStatus>,
        mut watch: Watch,
        patience: Duration,
    ) {
        let deadline = Instant::now() + patience;
        let mut open: HashSet<_> =
            statuses.iter().filter(|it| !it.is_settled()).map(|it| it.hash).collect();
        let mut latest = HashMap::new();
        while !open.is_empty() {
            let news = self
                .services
                .stopping
                .run_until_cancelled(timeout_at(deadline, watch.news()))
                .await;
            let (news, is_last) = match news {
                Some(Ok(news)) => (news, false),
                _ => (open.iter().copied().map(News::Changed).collect(), true),
            };
            let (mut known, mut changed) = (Vec::new(), Vec::new());
            for item in news {
                match item {
                    News::Final(status) => known.push(status),
                    News::Changed(hash) => changed.push(hash),
                }
            }
            // If the store cannot be read, the last status seen is still a true answer.
            known.extend(self.look_up(changed).await.unwrap_or_default());
            for status in known {
                let is_open = if status.is_settled() {
                    open.remove(&status.hash)
                } else {
                    open.contains(&status.hash)
                };
                if is_open {
                    latest.insert(status.hash, status);
                }
            }
            if is_last {
                break;
            }
        }
        for status in statuses {
            if let Some(latest) = latest.get(&status.hash) {
                status.clone_from(latest);
            }
        }
    }
}
