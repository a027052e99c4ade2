//! Fetching a snapshot. The store checks each chunk, and remembers how far it got.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::Duration;

use fhs_consensus::{Hash, NetworkKey};
use fhs_ledger::StoreError;
use fhs_ledger::store::{Download, Manifest};
use fhs_monitoring::PeerFault;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tracing::{info, warn};

use super::Syncer;
use super::fetch::{ask, wrong_kind};
use super::sources::Sources;
use super::trust::Lineage;
use crate::network::wire::{Request, Response};
use crate::network::{Fault, Link};

/// How long the other peers get once one has answered.
const STRAGGLER_WAIT: Duration = Duration::from_secs(2);

/// Every chunk but the last holds this much. A true one that is shorter only wastes our time.
const LEAST_CHUNK_BYTES: usize = 1 << 20;

/// How often the peers are asked for the rest of a snapshot before we start on a newer one.
const RESUME_ROUNDS: u32 = 5;

/// How often our sources are told, while we install, that we still need the blocks that follow.
const REMINDER_INTERVAL: Duration = Duration::from_secs(10);

const RETRY: Duration = Duration::from_secs(1);
const LOG_INTERVAL: Duration = Duration::from_secs(2);
const WARNING_INTERVAL: Duration = Duration::from_secs(30);

type Offer = (Manifest, Arc<Link>);

pub(super) struct Restorer<'a> {
    syncer: &'a Arc<Syncer>,
    lineage: Lineage,
    sources: Sources<'a>,
    /// The peer whose manifest we are following, unless that was before a restart.
    offered_by: Option<NetworkKey>,
    logged_at: Option<Instant>,
}

impl<'a> Restorer<'a> {
    pub(super) fn new(syncer: &'a Arc<Syncer>, lineage: Lineage) -> Self {
        let sources = Sources::new(&syncer.network);
        Self { syncer, lineage, sources, offered_by: None, logged_at: None }
    }

    /// Goes on until a snapshot is installed, or blocks turn out to do. If the operator
    /// `is_asking` for a snapshot, they do only on a chain that is too young to have one.
    pub(super) async fn run(
        mut self,
        mut unfinished: Option<Download>,
        is_asking: bool,
    ) -> Result<(), StoreError> {
        if let Some(download) = &unfinished {
            let (height, percent) = (download.manifest().height(), percent(download));
            info!(%height, percent, "resuming a snapshot");
        }
        let mut warn_at = Instant::now() + 3 * RETRY;
        let mut idle_rounds = 0;
        loop {
            let is_needed = is_asking || self.syncer.pruned_past().is_some();
            // Read first: a peer that connects in the meantime has not been asked for a snapshot.
            let has_blocks = self.syncer.claims.has_unpruned_peer(&self.syncer.network);
            if unfinished.is_none() && !is_needed && has_blocks {
                return Ok(());
            }
            self.learn_epochs().await;
            if unfinished.is_none() && self.lineage.missing_checkpoint.is_none() {
                if let Some(offer) = self.best_offer().await {
                    (unfinished, idle_rounds) = (self.begin(offer).await?, 0);
                }
                let is_young = is_asking && self.lineage.proofs.is_empty() && has_blocks;
                if unfinished.is_none() && is_young {
                    return Ok(());
                }
            }
            if let Some(download) = unfinished.take() {
                let before = download.next();
                let download = self.fill(download).await?;
                if download.next().is_none() {
                    return self.install(download).await;
                }
                let was_refused = download.next() == before && !self.sources.best().is_empty();
                idle_rounds = if was_refused { idle_rounds + 1 } else { 0 };
                unfinished = Some(download).filter(|_| idle_rounds < RESUME_ROUNDS);
            }
            if warn_at <= Instant::now() {
                warn_at = Instant::now() + WARNING_INTERVAL;
                self.explain_wait();
            }
            let pause = if self.sources.best().is_empty() { RETRY / 10 } else { RETRY };
            sleep(pause).await;
        }
    }

    /// Follows the epochs as far as any peer can prove them, and dials the newest validators.
    async fn learn_epochs(&mut self) {
        let lines =
            gather(self.sources.best(), |link| self.lineage.clone().extended_by(link)).await;
        if let Some(longest) = lines.into_iter().max_by_key(|line| line.proofs.len()) {
            self.lineage = longest;
            let (client, ours) = (&self.lineage.client, self.syncer.store.chain());
            let (latest, number) = (client.latest(), client.latest().number());
            if number > ours.epoch().number() {
                self.syncer.network.enter_epoch(latest, client.epoch(number - 1).ok());
            }
        }
    }

    /// The newest snapshot that any of the best peers offers.
    async fn best_offer(&self) -> Option<Offer> {
        let offer = |link: Arc<Link>| async move {
            self.lineage.offer(link.clone()).await.map(|manifest| (manifest, link))
        };
        let mut offers = gather(self.sources.best(), offer).await;
        let latest = self.lineage.client.latest();
        // One from before the last change could be signed by retired keys.
        offers.retain(|(manifest, _)| {
            let epoch = manifest.chain.finality.qc.ballot.epoch;
            manifest.height() > self.syncer.store.height() && epoch == latest.number()
        });
        let rank = |(manifest, link): &Offer| (self.sources.rank(link), Reverse(manifest.height()));
        offers.into_iter().min_by_key(rank)
    }

    async fn begin(&mut self, (manifest, link): Offer) -> Result<Option<Download>, StoreError> {
        let (height, store) = (manifest.height(), self.syncer.store.clone());
        let Lineage { client, proofs, .. } = self.lineage.clone();
        match blocking(move || Download::begin(store, manifest, &client, proofs)).await {
            Ok(download) => {
                let epoch = self.lineage.client.latest().number();
                info!(%height, epoch, peer = %self.syncer.network.label(&link.key), "restoring a snapshot");
                self.offered_by = Some(link.key);
                Ok(Some(download))
            }
            Err(error) => self.blame(&link, error).map(|()| None),
        }
    }

    /// Takes chunks until the state is whole or every source has failed. The best sources get equal
    /// shares of the time, so a slow one holds the others up no more than that.
    async fn fill(&mut self, mut download: Download) -> Result<Download, StoreError> {
        let mut turns: Vec<_> =
            self.sources.best().into_iter().map(|link| (link, Duration::ZERO)).collect();
        let mut best_rank = turns.first().map(|(link, _)| self.sources.rank(link));
        while let Some(from) = download.next() {
            turns.sort_by_cached_key(|(link, spent)| (self.sources.rank(link), *spent));
            let Some((link, spent)) = turns.first_mut() else { break };
            // A snapshot that only a worse peer can serve is worth less than a better one's own.
            let rank = self.sources.rank(link);
            if best_rank.replace(rank) < Some(rank)
                && let Some(offer) = self.best_offer().await
                && self.sources.rank(&offer.1) < rank
                && offer.0.height() != download.manifest().height()
                && let Some(other) = self.begin(offer).await?
            {
                return Ok(other);
            }
            let started = Instant::now();
            let has_served;
            (download, has_served) = self.take_chunk(download, from, link).await?;
            *spent += started.elapsed();
            if !has_served {
                turns.remove(0);
            }
        }
        Ok(download)
    }

    /// Asks `link` for one chunk, and says whether it is worth asking for another.
    async fn take_chunk(
        &mut self,
        mut download: Download,
        from: Hash,
        link: &Arc<Link>,
    ) -> Result<(Download, bool), StoreError> {
        let (height, metrics) = (download.manifest().height(), &self.syncer.network.metrics.sync);
        self.syncer.progress.set_snapshot(Some(height));
        metrics.snapshot_height.set(height.0.try_into().unwrap_or(i64::MAX));
        let chunk = ask(link.clone(), Request::Chunk { height, from }, |response| {
            let Response::Chunk(chunk) = response else { return wrong_kind() };
            Ok(chunk)
        });
        let chunk = match timeout(self.sources.patience(link), chunk).await {
            Ok(Some(chunk)) => chunk,
            Ok(None) => {
                // Others may well be unable to pin that height. Whoever offered it has no excuse.
                if self.offered_by == Some(link.key) {
                    self.sources.strike(link);
                }
                return Ok((download, false));
            }
            Err(_) => {
                self.dismiss(link, Fault::new(PeerFault::Slow, "it is too slow with a snapshot"));
                return Ok((download, false));
            }
        };
        let (size_bytes, added);
        (size_bytes, added, download) =
            blocking(move || (chunk.len(), download.add(&chunk), download)).await;
        if let Err(error) = added {
            return self.blame(link, error).map(|()| (download, false));
        }
        metrics.snapshot_bytes.inc_by(size_bytes as u64);
        metrics.snapshot_progress.set(download.progress());
        if self.logged_at.is_none_or(|at| at.elapsed() >= LOG_INTERVAL) {
            self.logged_at = Some(Instant::now());
            info!(%height, percent = percent(&download), "snapshot progress");
        }
        let is_sliver = size_bytes < LEAST_CHUNK_BYTES && download.next().is_some();
        if is_sliver {
            self.dismiss(link, Fault::new(PeerFault::Slow, "it sends a snapshot in slivers"));
        }
        Ok((download, !is_sliver))
    }

    /// Drops the peer if `error` is its doing, and otherwise passes the error on.
    fn blame(&mut self, link: &Link, error: StoreError) -> Result<(), StoreError> {
        if !matches!(error, StoreError::BadSnapshot { .. } | StoreError::Invalid(_)) {
            return Err(error);
        }
        self.dismiss(link, Fault::invalid(error));
        Ok(())
    }

    fn dismiss(&mut self, link: &Link, fault: Fault) {
        link.close(fault);
        self.sources.strike(link);
    }

    async fn install(&self, download: Download) -> Result<(), StoreError> {
        let height = download.manifest().height();
        info!(%height, "installing a snapshot");
        let mut installed = std::pin::pin!(blocking(move || download.finish()));
        loop {
            if let Ok(outcome) = timeout(REMINDER_INTERVAL, &mut installed).await {
                return outcome.inspect(|()| info!(%height, "restored a snapshot"));
            }
            for link in self.sources.best() {
                drop(link.request(Request::Range { from: height + 1, count: 1 }));
            }
        }
    }

    fn explain_wait(&self) {
        match self.lineage.missing_checkpoint {
            _ if self.sources.best().is_empty() => {
                warn!("waiting for a peer to get a snapshot from")
            }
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

fn percent(download: &Download) -> u32 {
    (100.0 * download.progress()) as u32
}

pub(super) async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    let outcome = tokio::task::spawn_blocking(work).await;
    outcome.unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic()))
}
