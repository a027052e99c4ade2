//! Starting from a snapshot of the state. The store checks each chunk, and remembers how far it got.

use std::sync::Arc;
use std::time::Duration;

use fhs_consensus::Height;
use fhs_genesis::Genesis;
use fhs_ledger::StoreError;
use fhs_ledger::store::Restore;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tracing::{info, warn};

use super::fetch::{ask, wrong_kind};
use super::progress::record_metrics;
use super::trust::Lineage;
use super::{SnapshotMode, SyncConfig, pruned_past};
use crate::network::wire::{Request, Response};
use crate::network::{Fault, Link, Network, Role, Shared, addresses};

/// How long a node that is starting waits to hear whether its peers have the blocks that it needs.
const SURVEY_TIMEOUT: Duration = Duration::from_secs(2);
const SURVEY_STEP: Duration = Duration::from_millis(10);

/// How many peers a snapshot is sought from, and how long the rest get once one has answered.
const MAX_SOURCES: usize = 8;
const STRAGGLER_WAIT: Duration = Duration::from_secs(2);

/// While there are other sources, one that takes longer than this over a chunk is passed over.
const CHUNK_PATIENCE: Duration = Duration::from_secs(10);

/// How often the peers are asked for the rest of a snapshot before we start on a newer one.
const RESUME_ROUNDS: u32 = 5;

/// How often our sources are told, while we install, that we still need the blocks that follow.
const REMINDER_INTERVAL: Duration = Duration::from_secs(10);

const RETRY: Duration = Duration::from_secs(1);
const LOG_INTERVAL: Duration = Duration::from_secs(2);
const WARNING_INTERVAL: Duration = Duration::from_secs(30);

/// Replaces the store's chain by a verified snapshot, if one is half restored, `config` asks for
/// one, or the peers have pruned what we need. Says whether it did. Safe to cancel.
///
/// Call it while nothing commits to the store. Once it has begun it goes on until it succeeds.
pub(crate) async fn restore_snapshot(
    network: &Network,
    config: &SyncConfig,
    genesis: &Genesis,
) -> Result<bool, StoreError> {
    let shared = network.shared();
    if config.snapshot == SnapshotMode::Never {
        return Ok(false);
    }
    let store = shared.store.clone();
    let unfinished = blocking(move || Restore::resume(store)).await?;
    let (height, is_forced) = (shared.store.height(), config.snapshot == SnapshotMode::Always);
    let is_asked_for = height == Height(0) && (is_forced || config.checkpoint.is_some());
    let loses_history = height > Height(0) && shared.store.oldest() <= Height(1);
    let is_wanted = unfinished.is_some()
        || is_asked_for
        || (is_forced || !loses_history) && survey(shared).await;
    if !is_wanted {
        return Ok(false);
    }

    shared.sync.set_snapshot(Some(height));
    record_metrics(shared);
    let lineage = Lineage::new(genesis.chain_state()?.epoch().clone(), config.checkpoint);
    let restored = Restorer { shared, lineage, logged_at: None }.run(unfinished).await?;
    shared.follow(&shared.store.chain());
    shared.sync.set_snapshot(None);
    record_metrics(shared);
    Ok(restored)
}

/// Whether the peers turn out to have pruned the block after our last.
async fn survey(shared: &Shared) -> bool {
    let (height, deadline) = (shared.store.height(), Instant::now() + SURVEY_TIMEOUT);
    while Instant::now() < deadline {
        let is_settled = {
            let roster = shared.roster();
            let dialled = addresses(shared.identity, &shared.config, &roster.current);
            let heard: Vec<_> = roster.ready().filter(|l| dialled.contains_key(&l.key)).collect();
            let has_next = |(oldest, _)| oldest <= height + 1;
            let failed = dialled.keys().filter(|key| roster.unreachable.contains(key)).count();
            heard.len() + failed >= dialled.len()
                || heard.iter().filter_map(|link| link.claim()).any(has_next)
        };
        if is_settled {
            break;
        }
        sleep(SURVEY_STEP).await;
    }
    pruned_past(shared, height).is_some()
}

struct Restorer<'a> {
    shared: &'a Arc<Shared>,
    lineage: Lineage,
    logged_at: Option<Instant>,
}

impl Restorer<'_> {
    async fn run(mut self, mut unfinished: Option<Restore>) -> Result<bool, StoreError> {
        if let Some(restore) = &unfinished {
            let (height, percent) = (restore.manifest().height(), percent(restore));
            info!(%height, percent, "resuming a snapshot");
        }
        let mut warn_at = Instant::now() + 3 * RETRY;
        let mut idle_rounds = 0;
        loop {
            self.learn_epochs().await;
            if unfinished.is_none() && self.lineage.missing_checkpoint.is_none() {
                (unfinished, idle_rounds) = (self.begin().await?, 0);
                if unfinished.is_none() && self.blocks_will_do() {
                    return Ok(false);
                }
            }
            if let Some(restore) = unfinished.take() {
                let before = restore.next();
                let restore = self.fill(restore).await?;
                if restore.next().is_none() {
                    return self.install(restore).await.map(|()| true);
                }
                let was_refused = restore.next() == before && !self.sources().is_empty();
                idle_rounds = if was_refused { idle_rounds + 1 } else { 0 };
                unfinished = Some(restore).filter(|_| idle_rounds < RESUME_ROUNDS);
            }
            if warn_at <= Instant::now() {
                warn_at = Instant::now() + WARNING_INTERVAL;
                self.explain_wait();
            }
            let pause = if self.sources().is_empty() { RETRY / 10 } else { RETRY };
            sleep(pause).await;
        }
    }

    /// The peers to ask, most trusted first.
    fn sources(&self) -> Vec<Arc<Link>> {
        let roster = self.shared.roster();
        let mut links: Vec<_> = roster.ready().cloned().collect();
        let rank =
            |link: &Arc<Link>| (roster.role(&link.key) == Role::Stranger, rand::random::<u8>());
        links.sort_by_cached_key(rank);
        links.truncate(MAX_SOURCES);
        links
    }

    /// Follows the epochs as far as any peer can prove them, and dials the newest validators.
    async fn learn_epochs(&mut self) {
        let lines = gather(self.sources(), |link| self.lineage.clone().extended_by(link)).await;
        if let Some(longest) = lines.into_iter().max_by_key(|line| line.proofs.len()) {
            self.lineage = longest;
            let (client, ours) = (&self.lineage.client, self.shared.store.chain());
            let (latest, number) = (client.latest(), client.latest().number());
            if number > ours.epoch().number() {
                self.shared.enter_epoch(latest, client.epoch(number - 1).ok());
            }
        }
    }

    /// Starts on the newest snapshot on offer.
    async fn begin(&self) -> Result<Option<Restore>, StoreError> {
        let offer = |link: Arc<Link>| async move {
            self.lineage.offer(link.clone()).await.map(|manifest| (manifest, link))
        };
        let mut offers = gather(self.sources(), offer).await;
        let latest = self.lineage.client.latest();
        // One from before the last change could be signed by retired keys.
        offers.retain(|(manifest, _)| {
            let epoch = manifest.chain.finality.qc.ballot.epoch;
            manifest.height() > self.shared.store.height() && epoch == latest.number()
        });
        let Some((manifest, link)) = offers.into_iter().max_by_key(|(m, _)| m.height()) else {
            return Ok(None);
        };
        let (height, store) = (manifest.height(), self.shared.store.clone());
        let Lineage { client, proofs, .. } = self.lineage.clone();
        match blocking(move || Restore::begin(store, manifest, &client, proofs)).await {
            Ok(restore) => {
                info!(%height, epoch = latest.number(), "restoring a snapshot");
                Ok(Some(restore))
            }
            Err(error) => blame(&link, error).map(|()| None),
        }
    }

    /// Whether there is no snapshot because the chain is young, and its blocks are all to be had.
    fn blocks_will_do(&self) -> bool {
        let (roster, next) = (self.shared.roster(), self.shared.store.height() + 1);
        let mut known = roster.ready().filter(|link| roster.role(&link.key) != Role::Stranger);
        self.lineage.proofs.is_empty()
            && known.any(|link| link.claim().is_some_and(|(oldest, _)| oldest <= next))
    }

    /// Takes chunks from each source in turn, until the state is whole or every source has failed.
    async fn fill(&mut self, mut restore: Restore) -> Result<Restore, StoreError> {
        let (height, metrics) = (restore.manifest().height(), &self.shared.metrics.sync);
        self.shared.sync.set_snapshot(Some(height));
        metrics.snapshot_height.set(height.0.try_into().unwrap_or(i64::MAX));
        let mut sources = std::collections::VecDeque::from(self.sources());
        while let (Some(from), Some(link)) = (restore.next(), sources.pop_front()) {
            let chunk = ask(link.clone(), Request::Chunk { height, from }, |response| {
                let Response::Chunk(chunk) = response else { return wrong_kind() };
                Ok(chunk)
            });
            let patience = if sources.is_empty() { Duration::MAX } else { CHUNK_PATIENCE };
            let Ok(Some(chunk)) = timeout(patience, chunk).await else { continue };
            let size_bytes = chunk.len() as u64;
            let added;
            (added, restore) = blocking(move || (restore.add(&chunk), restore)).await;
            if let Err(error) = added {
                blame(&link, error)?;
                continue;
            }
            sources.push_back(link);
            metrics.snapshot_bytes.inc_by(size_bytes);
            metrics.snapshot_progress.set(restore.progress());
            if self.logged_at.is_none_or(|at| at.elapsed() >= LOG_INTERVAL) {
                self.logged_at = Some(Instant::now());
                info!(%height, percent = percent(&restore), "snapshot progress");
            }
        }
        Ok(restore)
    }

    async fn install(&self, restore: Restore) -> Result<(), StoreError> {
        let height = restore.manifest().height();
        info!(%height, "installing a snapshot");
        let mut installed = std::pin::pin!(blocking(move || restore.finish()));
        loop {
            if let Ok(outcome) = timeout(REMINDER_INTERVAL, &mut installed).await {
                return outcome.inspect(|()| info!(%height, "restored a snapshot"));
            }
            for link in self.sources() {
                drop(link.request(Request::Range { from: height + 1, count: 1 }));
            }
        }
    }

    fn explain_wait(&self) {
        match self.lineage.missing_checkpoint {
            _ if self.sources().is_empty() => warn!("waiting for a peer to get a snapshot from"),
            Some(checkpoint) => warn!(
                %checkpoint,
                "no peer can prove an epoch that starts from sync.checkpoint; it must be the hash \
                 of a block that holds a validator change"
            ),
            None => warn!("waiting for a peer that can serve a snapshot"),
        }
    }
}

/// Asks all of `links` at once. After the first answer, the others get a little longer.
async fn gather<T, F: Future<Output = Option<T>>>(
    links: Vec<Arc<Link>>,
    ask: impl Fn(Arc<Link>) -> F,
) -> Vec<T> {
    let mut asked: FuturesUnordered<_> = links.into_iter().map(ask).collect();
    let mut answers = Vec::new();
    while answers.is_empty()
        && let Some(answer) = asked.next().await
    {
        answers.extend(answer);
    }
    let deadline = Instant::now() + STRAGGLER_WAIT;
    while let Ok(Some(answer)) = timeout_at(deadline, asked.next()).await {
        answers.extend(answer);
    }
    answers
}

/// Drops the peer if `error` is its doing, and otherwise passes the error on.
fn blame(link: &Link, error: StoreError) -> Result<(), StoreError> {
    if !matches!(error, StoreError::BadSnapshot { .. } | StoreError::Invalid(_)) {
        return Err(error);
    }
    link.close(Fault::invalid(error));
    Ok(())
}

fn percent(restore: &Restore) -> u32 {
    (100.0 * restore.progress()) as u32
}

async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    let outcome = tokio::task::spawn_blocking(work).await;
    outcome.unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic()))
}
