//! When a node takes a snapshot of the state in place of blocks.

use std::sync::Arc;
use std::time::Duration;

use fhs_consensus::Height;
use fhs_genesis::Genesis;
use fhs_ledger::StoreError;
use fhs_ledger::store::Download;
use tokio::time::{Instant, sleep, timeout};
use tracing::{error, warn};

use super::Syncer;
use super::progress::record_metrics;
use super::restorer::{Restorer, blocking};
use super::trust::Lineage;
use super::{SnapshotMode, SyncConfig};
use crate::network::addresses;

/// How long a node that is starting waits to hear whether its peers have the blocks that it needs.
const SURVEY_TIMEOUT: Duration = Duration::from_secs(2);
const SURVEY_STEP: Duration = Duration::from_millis(10);

/// For how many seconds a running node must be stranded before it acts. It is longer than a redial
/// takes, since a peer that has the blocks may be about to connect.
const STRANDED_SECONDS: u32 = 3;
const SECONDS_BETWEEN_ERRORS: u32 = 60;

/// The settings that decide whether to take a snapshot.
#[derive(Clone, Copy)]
pub(crate) struct SnapshotPolicy<'a> {
    pub(crate) sync: &'a SyncConfig,
    pub(crate) prunes: bool,
}

/// Whether a snapshot may take the place of the blocks in the store.
fn may_replace(syncer: &Syncer, policy: SnapshotPolicy<'_>) -> bool {
    let is_archive =
        !policy.prunes && syncer.network.height() > Height(0) && syncer.store.oldest() <= Height(1);
    match policy.sync.snapshot {
        SnapshotMode::Auto => !is_archive,
        SnapshotMode::Always => true,
        SnapshotMode::Never => false,
    }
}

/// Replaces the store's chain by a verified snapshot, if one is half restored, `policy` asks for
/// one, or the peers have pruned what we need. Safe to cancel.
///
/// Call it while nothing commits to the store.
pub(crate) async fn restore_snapshot(
    syncer: &Arc<Syncer>,
    policy: SnapshotPolicy<'_>,
    genesis: &Genesis,
) -> Result<(), StoreError> {
    let sync = policy.sync;
    if !may_replace(syncer, policy) {
        return Ok(());
    }
    let (store, height) = (syncer.store.clone(), syncer.network.height());
    let unfinished = blocking(move || Download::resume(store)).await?;
    let is_asking =
        height == Height(0) && (sync.snapshot == SnapshotMode::Always || sync.checkpoint.is_some());
    if unfinished.is_none() && !is_asking && !survey(syncer).await {
        return Ok(());
    }

    syncer.progress.set_snapshot(Some(height));
    record_metrics(syncer);
    let lineage = Lineage::new(genesis.chain_state()?.epoch().clone(), sync.checkpoint);
    Restorer::new(syncer, lineage).run(unfinished, is_asking).await?;
    syncer.network.follow(&syncer.store.chain());
    syncer.progress.set_snapshot(None);
    record_metrics(syncer);
    Ok(())
}

/// Resolves once a running node has fallen behind what its peers keep, if `policy` lets a snapshot
/// mend that. If not, it tells the operator what to do.
pub(crate) async fn needs_snapshot(syncer: &Syncer, policy: SnapshotPolicy<'_>) {
    let mut seconds = 0;
    loop {
        sleep(Duration::from_secs(1)).await;
        syncer.claims.seek_proof(&syncer.network, &syncer.store).await;
        let height = syncer.network.height();
        let Some(oldest) = syncer.pruned_past() else {
            seconds = 0;
            continue;
        };
        seconds += 1;
        if seconds % SECONDS_BETWEEN_ERRORS != STRANDED_SECONDS {
            continue;
        }
        if may_replace(syncer, policy) {
            warn!(%height, %oldest, "the peers have pruned the next block; restarting to fetch a snapshot");
            return;
        }
        error!(
            "cannot catch up: this node is at height {height}, and its peers have pruned every \
             block before {oldest}. Add a peer that has the blocks to network.peers, or set \
             sync.snapshot = \"always\" to replace this node's blocks by a snapshot"
        );
    }
}

/// Whether the peers turn out to have pruned the block after our last.
async fn survey(syncer: &Syncer) -> bool {
    let deadline = Instant::now() + SURVEY_TIMEOUT;
    while Instant::now() < deadline {
        let has_next = syncer.claims.has_unpruned_peer(&syncer.network);
        let has_heard_all = {
            let roster = syncer.network.roster();
            let dialled =
                addresses(syncer.network.identity, &syncer.network.config, &roster.current);
            let heard: Vec<_> = roster.ready().filter(|l| dialled.contains_key(&l.key)).collect();
            let is_heard = |key: &_| heard.iter().any(|link| link.key == *key);
            dialled.keys().all(|key| is_heard(key) || roster.unreachable.contains(key))
        };
        if has_next || has_heard_all {
            break;
        }
        sleep(SURVEY_STEP).await;
    }
    drop(timeout(SURVEY_TIMEOUT, syncer.claims.seek_proof(&syncer.network, &syncer.store)).await);
    syncer.pruned_past().is_some()
}
