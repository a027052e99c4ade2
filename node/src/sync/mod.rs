//! Getting the chain from peers, and serving it to them: single blocks, ranges and snapshots.

mod config;
mod download;
mod fetch;
mod plan;
mod progress;
mod serve;
mod snapshot;
mod trust;

use std::sync::Arc;
use std::time::Duration;

use fhs_consensus::Height;
use tokio::time::{Instant, sleep, timeout};
use tracing::error;

pub use self::config::{SnapshotMode, SyncConfig};
use self::download::Downloader;
pub(crate) use self::fetch::fetch;
pub(crate) use self::progress::{Progress, SyncStatus, record_metrics, status};
pub(crate) use self::serve::{Server, serve};
pub(crate) use self::snapshot::restore_snapshot;
use crate::network::{NetworkError, Role, Shared};

/// How long we may commit nothing while a peer is ahead, before we download. A peer that is just
/// ahead has mostly seen a QC that is on its way to us; one that is far ahead has not.
const PATIENCE_NEAR: Duration = Duration::from_millis(600);
const PATIENCE_FAR: Duration = Duration::from_millis(150);
const NEAR_BLOCKS: u64 = 2;

/// When the replica has asked, or no validator is connected to send us a QC.
const PATIENCE_HURRIED: Duration = Duration::from_millis(50);

/// How often to look again at peers that have failed us.
const RECHECK: Duration = Duration::from_secs(1);

const STRANDED_WARNING_INTERVAL: Duration = Duration::from_secs(60);

/// Downloads blocks whenever consensus has stopped committing and a peer is ahead. Never returns.
pub(crate) async fn keep_up(shared: Arc<Shared>) -> NetworkError {
    let mut downloader = Downloader::new(shared.clone());
    let mut warn_at = Instant::now();
    loop {
        let height = shared.height();
        let (Some(inbox), Some(target)) = (shared.inbox(), downloader.best_claim(height + 1))
        else {
            let oldest = shared.inbox().and_then(|_| pruned_past(&shared, height));
            shared.sync.set_stranded(oldest.is_some());
            if let Some(oldest) = oldest.filter(|_| warn_at <= Instant::now()) {
                warn_at = Instant::now() + STRANDED_WARNING_INTERVAL;
                error!(
                    "cannot catch up: this node is at height {height}, and its peers have pruned \
                     every block before {oldest}. Add a peer that has the blocks to network.peers, \
                     or restart with sync.snapshot = \"always\" to replace the chain by a snapshot"
                );
            }
            drop(timeout(RECHECK, shared.sync.woken()).await);
            continue;
        };
        shared.sync.set_stranded(false);
        let hears_validators = {
            let roster = shared.roster();
            roster.ready().any(|link| roster.role(&link.key) == Role::Validator)
        };
        let patience = match target.since(height) {
            _ if !hears_validators => PATIENCE_HURRIED,
            ..=NEAR_BLOCKS => PATIENCE_NEAR,
            _ => PATIENCE_FAR,
        };
        sleep(PATIENCE_HURRIED).await;
        drop(timeout(patience - PATIENCE_HURRIED, shared.sync.hurried()).await);
        if shared.height() == height {
            downloader.catch_up(inbox.as_ref()).await;
        }
    }
}

/// The oldest block to be had, if known peers are ahead of `height` but none has the next block.
fn pruned_past(shared: &Shared, height: Height) -> Option<Height> {
    let roster = shared.roster();
    let known = roster.ready().filter(|link| roster.role(&link.key) != Role::Stranger);
    let ahead = known.filter_map(|link| link.claim()).filter(|(_, newest)| *newest > height);
    ahead.map(|(oldest, _)| oldest).min().filter(|oldest| *oldest > height + 1)
}
