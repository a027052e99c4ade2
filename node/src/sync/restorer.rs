//! Fetching a snapshot. The store checks each chunk, and remembers how far it got.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use fhs_ledger::StoreError;
use fhs_ledger::store::Restore;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tracing::{info, warn};

use super::Syncer;
use super::fetch::{ask, wrong_kind};
use super::pruned_past;
use super::trust::Lineage;
use crate::network::wire::{Request, Response};
use crate::network::{Fault, Link, Role};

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

pub(super) struct Restorer<'a> {
    syncer: &'a Arc<Syncer>,
    lineage: Lineage,
    logged_at: Option<Instant>,
}

impl<'a> Restorer<'a> {
    pub(super) fn new(syncer: &'a Arc<Syncer>, lineage: Lineage) -> Self {
        Self { syncer, lineage, logged_at: None }
    }

    /// Goes on until a snapshot is installed, or blocks turn out to do, and says which. If the
    /// operator `is_asking` for a snapshot, they do only on a chain that is too young to have one.
    pub(super) async fn run(
        mut self,
        mut unfinished: Option<Restore>,
        is_asking: bool,
    ) -> Result<bool, StoreError> {
        if let Some(restore) = &unfinished {
            let (height, percent) = (restore.manifest().height(), percent(restore));
            info!(%height, percent, "resuming a snapshot");
        }
        let mut warn_at = Instant::now() + 3 * RETRY;
        let mut idle_rounds = 0;
        loop {
            let is_needed =
                is_asking || pruned_past(self.syncer, self.syncer.network.height()).is_some();
            if unfinished.is_none() && !is_needed && self.has_blocks() {
                return Ok(false);
            }
            self.learn_epochs().await;
            if unfinished.is_none() && self.lineage.missing_checkpoint.is_none() {
                (unfinished, idle_rounds) = (self.begin().await?, 0);
                let is_young = is_asking && self.lineage.proofs.is_empty() && self.has_blocks();
                if unfinished.is_none() && is_young {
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
        let roster = self.syncer.network.roster();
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
            let (client, ours) = (&self.lineage.client, self.syncer.store.chain());
            let (latest, number) = (client.latest(), client.latest().number());
            if number > ours.epoch().number() {
                self.syncer.network.enter_epoch(latest, client.epoch(number - 1).ok());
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
            manifest.height() > self.syncer.store.height() && epoch == latest.number()
        });
        let Some((manifest, link)) = offers.into_iter().max_by_key(|(m, _)| m.height()) else {
            return Ok(None);
        };
        let (height, store) = (manifest.height(), self.syncer.store.clone());
        let Lineage { client, proofs, .. } = self.lineage.clone();
        match blocking(move || Restore::begin(store, manifest, &client, proofs)).await {
            Ok(restore) => {
                info!(%height, epoch = latest.number(), "restoring a snapshot");
                Ok(Some(restore))
            }
            Err(error) => blame(&link, error).map(|()| None),
        }
    }

    /// Whether a known peer claims to have pruned nothing that we lack.
    fn has_blocks(&self) -> bool {
        let (next, roster) = (self.syncer.store.height() + 1, self.syncer.network.roster());
        let mut known = roster.ready().filter(|link| roster.role(&link.key) != Role::Stranger);
        known.any(|link| link.claim().is_some_and(|(oldest, _)| oldest <= next))
    }

    /// Takes chunks from each source in turn, until the state is whole or every source has failed.
    async fn fill(&mut self, mut restore: Restore) -> Result<Restore, StoreError> {
        let (height, metrics) = (restore.manifest().height(), &self.syncer.network.metrics.sync);
        self.syncer.progress.set_snapshot(Some(height));
        metrics.snapshot_height.set(height.0.try_into().unwrap_or(i64::MAX));
        let mut sources = VecDeque::from(self.sources());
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

pub(super) async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    let outcome = tokio::task::spawn_blocking(work).await;
    outcome.unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic()))
}
