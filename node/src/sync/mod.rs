//! Getting the chain from peers, and serving it to them: single blocks, ranges and snapshots.

mod claims;
mod config;
mod download;
mod fetch;
mod leases;
mod plan;
mod progress;
mod restorer;
mod serve;
mod snapshot;
mod sources;
mod trust;

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use fhs_consensus::{Block, FinalityProof, Hash, Height, Invalid, NetworkKey};
use fhs_ledger::Store;
use futures::future::BoxFuture;
use tokio::time::{sleep, timeout};

pub(crate) use self::claims::Claims;
pub use self::config::{SnapshotMode, SyncConfig};
use self::download::Downloader;
use self::progress::Progress;
pub(crate) use self::progress::SyncStatus;
pub(crate) use self::serve::Server;
pub(crate) use self::snapshot::{SnapshotPolicy, needs_snapshot, restore_snapshot};
use crate::network::{NetworkError, NetworkThreads, Role, Shared};

/// How long we may commit nothing while a peer is ahead, before we download. A peer that is just
/// ahead has mostly seen a QC that is on its way to us; one that is far ahead has not.
const PATIENCE_NEAR: Duration = Duration::from_millis(600);
const PATIENCE_FAR: Duration = Duration::from_millis(150);
const NEAR_BLOCKS: u64 = 2;

/// When the replica has asked, or no validator is connected to send us a QC.
const PATIENCE_HURRIED: Duration = Duration::from_millis(50);

/// How often to look again at peers that have failed us.
const RECHECK: Duration = Duration::from_secs(1);

/// Where downloaded blocks go.
pub(crate) trait Sink: Send + Sync + 'static {
    /// The block that [`Syncer::fetch`] asked for.
    fn fetched(&self, block: Arc<Block>);

    /// Commits consecutive blocks of one epoch, given proof of the last, and resolves once there is
    /// room for more. An error means that the range is false, and its sender is dropped.
    fn finalize(
        &self,
        blocks: Vec<Arc<Block>>,
        proof: FinalityProof,
    ) -> BoxFuture<'static, Result<(), Invalid>>;
}

/// Keeps this node's chain up with its peers'.
pub(crate) struct Syncer {
    network: Arc<Shared>,
    store: Arc<Store>,
    progress: Progress,
    pub(crate) claims: Arc<Claims>,
    sink: OnceLock<Arc<dyn Sink>>,
}

impl Syncer {
    /// Nothing is downloaded until [`Syncer::attach`].
    pub(crate) fn start(
        network: Arc<Shared>,
        server: Arc<Server>,
        claims: Arc<Claims>,
        threads: &mut NetworkThreads,
    ) -> Arc<Self> {
        let (store, progress, sink) = (server.store.clone(), Progress::default(), OnceLock::new());
        let syncer = Arc::new(Self { network, store, progress, claims, sink });
        threads.spawn(keep_up(syncer.clone()));
        threads.spawn(do_chores(syncer.clone(), server));
        syncer
    }

    pub(crate) fn attach(&self, sink: Arc<dyn Sink>) {
        self.sink.get_or_init(|| sink);
        self.network.peer_is_ahead.notify_one();
    }

    pub(crate) fn status(&self) -> SyncStatus {
        progress::status(self)
    }

    /// Asks `from` for a block, or another peer if it is not connected. Nothing is retried.
    pub(crate) fn fetch(&self, block: Hash, from: NetworkKey) {
        fetch::fetch(self, block, from);
    }

    /// Says that `peer` seems to have committed blocks that we lack.
    pub(crate) fn hint(&self, peer: NetworkKey) {
        if let Some(link) = self.network.link(&peer) {
            link.raise_claim(self.network.height() + 1);
        }
        self.progress.hurry();
        self.network.peer_is_ahead.notify_one();
    }

    fn pruned_past(&self) -> Option<Height> {
        self.claims.pruned_past(&self.network)
    }
}

async fn do_chores(syncer: Arc<Syncer>, server: Arc<Server>) -> NetworkError {
    loop {
        server.leases.tidy();
        progress::record_metrics(&syncer);
        sleep(RECHECK).await;
    }
}

/// Downloads blocks whenever consensus has stopped committing and a peer is ahead. Never returns.
async fn keep_up(syncer: Arc<Syncer>) -> NetworkError {
    let mut downloader = Downloader::new(syncer.clone());
    loop {
        let height = syncer.network.height();
        let is_stranded = syncer.sink.get().is_some() && syncer.pruned_past().is_some();
        syncer.progress.set_stranded(is_stranded);
        let (Some(sink), Some(target)) = (syncer.sink.get(), downloader.best_claim(height + 1))
        else {
            drop(timeout(RECHECK, syncer.network.peer_is_ahead.notified()).await);
            continue;
        };
        let hears_validators = {
            let roster = syncer.network.roster();
            roster.ready().any(|link| roster.role(&link.key) == Role::Validator)
        };
        let patience = match target.since(height) {
            _ if !hears_validators => PATIENCE_HURRIED,
            ..=NEAR_BLOCKS => PATIENCE_NEAR,
            _ => PATIENCE_FAR,
        };
        sleep(PATIENCE_HURRIED).await;
        drop(timeout(patience - PATIENCE_HURRIED, syncer.progress.hurried()).await);
        if syncer.network.height() == height {
            downloader.catch_up(sink.as_ref()).await;
        }
    }
}
