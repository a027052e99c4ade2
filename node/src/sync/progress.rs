//! How far behind we are, by those claims that deserve belief.

use std::time::Duration;

use fhs_consensus::Height;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::Syncer;

/// A lag up to this is part of running, and does not count as syncing.
pub(super) const TOLERATED_LAG_BLOCKS: u64 = 16;

/// How long a peer's claim is believed after it last sent blocks that proved true.
const CREDIT: Duration = Duration::from_secs(3);

/// Whether the node is catching up, and with what.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SyncStatus {
    pub(crate) syncing: bool,
    /// The chain's height as far as we know, and at least our own.
    pub(crate) target: Height,
    /// Whether the peers have pruned the next block.
    pub(crate) is_stranded: bool,
}

#[derive(Clone, Copy, Default)]
struct Position {
    is_downloading: bool,
    is_stranded: bool,
    /// The height claimed by the peer that last sent true blocks, and when it did.
    credited: Option<(Height, Instant)>,
    /// Set while a snapshot is sought or restored: its height, or ours until there is one.
    snapshot: Option<Height>,
}

#[derive(Default)]
pub(crate) struct Progress {
    state: Mutex<Position>,
    hurried: Notify,
}

impl Progress {
    /// The replica has found that it lacks committed blocks.
    pub(crate) fn hurry(&self) {
        self.hurried.notify_one();
    }

    pub(super) async fn hurried(&self) {
        self.hurried.notified().await;
    }

    pub(super) fn set_downloading(&self, is_downloading: bool) {
        let mut state = self.state.lock();
        (state.is_downloading, state.credited) = (is_downloading, None);
    }

    pub(super) fn set_stranded(&self, is_stranded: bool) {
        self.state.lock().is_stranded = is_stranded;
    }

    pub(super) fn set_snapshot(&self, height: Option<Height>) {
        self.state.lock().snapshot = height;
    }

    pub(super) fn credit(&self, claim: Height) {
        self.state.lock().credited = Some((claim, Instant::now()));
    }
}

pub(super) fn status(syncer: &Syncer) -> SyncStatus {
    let (state, height) = (*syncer.progress.state.lock(), syncer.network.height());
    let vouched = syncer.network.roster().vouched_height().filter(|vouched| *vouched > height);
    let credited = state.credited.filter(|(_, at)| at.elapsed() < CREDIT).map(|(claim, _)| claim);
    let target = vouched.or(credited).max(state.snapshot).unwrap_or(height).max(height);
    let is_far = state.is_downloading && target.since(height) > TOLERATED_LAG_BLOCKS;
    let syncing = is_far || state.is_stranded || state.snapshot.is_some();
    SyncStatus { syncing, target, is_stranded: state.is_stranded }
}

pub(super) fn record_metrics(syncer: &Syncer) {
    let SyncStatus { syncing, target, .. } = status(syncer);
    syncer.network.metrics.sync.syncing.set(syncing.into());
    syncer.network.metrics.sync.target_height.set(target.0.try_into().unwrap_or(i64::MAX));
}
