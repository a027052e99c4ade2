//! Getting the chain from peers, and serving it to them: single blocks, ranges and snapshots.

mod config;
mod download;
mod fetch;
mod plan;
mod progress;
mod restorer;
mod serve;
mod snapshot;
mod trust;

use std::sync::Arc;
use std::time::Duration;

use fhs_consensus::Height;
use tokio::time::{sleep, timeout};

pub use self::config::{SnapshotMode, SyncConfig};
use self::download::Downloader;
pub(crate) use self::fetch::fetch;
pub(crate) use self::progress::{Progress, SyncStatus, record_metrics, status};
pub(crate) use self::serve::{Server, serve};
pub(crate) use self::snapshot::{needs_snapshot, restore_snapshot};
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

/// Downloads blocks whenever consensus has stopped committing and a peer is ahead. Never returns.
pub(crate) async fn keep_up(shared: Arc<Shared>) -> NetworkError {
    let mut downloader = Downloader::new(shared.clone());
    loop {
        let height = shared.height();
        let (Some(inbox), Some(target)) = (shared.inbox(), downloader.best_claim(height + 1))
        else {
            let is_stranded = shared.inbox().is_some() && pruned_past(&shared, height).is_some();
            shared.sync.set_stranded(is_stranded);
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

/// The oldest block to be had, if the chain is past `height` and no known peer has the next block.
fn pruned_past(shared: &Shared, height: Height) -> Option<Height> {
    let roster = shared.roster();
    let known = roster.ready().filter(|link| roster.role(&link.key) != Role::Stranger);
    let (ahead, level): (Vec<_>, Vec<_>) =
        known.filter_map(|link| link.claim()).partition(|(_, newest)| *newest > height);
    // One peer's word does not stand against others that are no further than we are.
    let is_behind = level.is_empty() || roster.vouched_height() > Some(height);
    let oldest = ahead.into_iter().map(|(oldest, _)| oldest).min();
    oldest.filter(|oldest| is_behind && *oldest > height + 1)
}
