//! How far behind we are, by those claims that deserve belief.

use std::time::Duration;

use fhs_consensus::Height;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

use crate::network::Shared;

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
struct State {
    is_downloading: bool,
    is_stranded: bool,
    /// The height claimed by the peer that last sent true blocks, and when it did.
    credited: Option<(Height, Instant)>,
    /// Set while a snapshot is sought or restored: its height, or ours until there is one.
    snapshot: Option<Height>,
}

#[derive(Default)]
pub(crate) struct Progress {
    state: Mutex<State>,
    woken: Notify,
    hurried: Notify,
}

impl Progress {
    /// A peer may have blocks that we lack.
    pub(crate) fn wake(&self) {
        self.woken.notify_one();
    }

    /// The replica has found that it lacks committed blocks.
    pub(crate) fn hurry(&self) {
        self.hurried.notify_one();
        self.wake();
    }

    pub(super) async fn woken(&self) {
        self.woken.notified().await;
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

pub(crate) fn status(shared: &Shared) -> SyncStatus {
    let (state, height) = (*shared.sync.state.lock(), shared.height());
    let vouched = shared.roster().vouched_height().filter(|vouched| *vouched > height);
    let credited = state.credited.filter(|(_, at)| at.elapsed() < CREDIT).map(|(claim, _)| claim);
    let target = vouched.or(credited).max(state.snapshot).unwrap_or(height).max(height);
    let is_far = state.is_downloading && target.since(height) > TOLERATED_LAG_BLOCKS;
    let syncing = is_far || state.is_stranded || state.snapshot.is_some();
    SyncStatus { syncing, target, is_stranded: state.is_stranded }
}

pub(crate) fn record_metrics(shared: &Shared) {
    let SyncStatus { syncing, target, .. } = status(shared);
    shared.metrics.sync.syncing.set(syncing.into());
    shared.metrics.sync.target_height.set(target.0.try_into().unwrap_or(i64::MAX));
}
