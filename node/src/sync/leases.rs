//! Which snapshots are kept for which peers. The store pins only two, so no few peers may decide both.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use fhs_consensus::{Height, NetworkKey};
use fhs_ledger::store::Snapshot;
use fhs_ledger::{Store, StoreError};
use parking_lot::Mutex;
use tokio::time::Instant;

/// A snapshot in use keeps the blocks after it from being pruned, so it is let go in the end.
const SNAPSHOT_IDLE: Duration = Duration::from_secs(30);
const SNAPSHOT_LIFE: Duration = Duration::from_secs(3600);

/// A peer that asks for a snapshot.
#[derive(Clone, Copy)]
pub(super) struct Tenant {
    pub(super) key: NetworkKey,
    pub(super) is_stranger: bool,
}

struct Lease {
    snapshot: Arc<Snapshot>,
    /// When the snapshot was first leased, to anyone.
    pinned_at: Instant,
    used_at: Instant,
    is_stranger: bool,
}

impl Lease {
    fn height(&self) -> Height {
        self.snapshot.manifest().height()
    }

    fn epoch(&self) -> u64 {
        self.snapshot.manifest().chain.finality.qc.ballot.epoch
    }
}

/// Each peer has one lease. Strangers may share any snapshot, and have one more between them.
#[derive(Default)]
pub(super) struct Leases(Mutex<BTreeMap<NetworkKey, Lease>>);

impl Leases {
    /// The snapshot at `height`, if it is pinned or can be. The time that pinning takes is added to
    /// `spent`.
    pub(super) fn at(
        &self,
        store: &Store,
        (tenant, height): (Tenant, Height),
        spent: &mut Duration,
    ) -> Result<Option<Arc<Snapshot>>, StoreError> {
        {
            let mut leases = self.0.lock();
            if let Some(shared) = leases.values().find(|lease| lease.height() == height) {
                let snapshot = shared.snapshot.clone();
                return Ok(Some(grant(&mut leases, tenant, snapshot)));
            }
            leases.remove(&tenant.key);
            if tenant.is_stranger && strangers_own(&leases).next().is_some() {
                return Ok(None);
            }
        }
        let started = Instant::now();
        let pinned = store.snapshot(Some(height));
        *spent += started.elapsed();
        Ok(pinned?.map(|snapshot| grant(&mut self.0.lock(), tenant, snapshot)))
    }

    /// The height of the snapshot to offer: the current epoch's longest pinned, which no later one
    /// can push out, or else the newest. Peers trust no other epoch's, so those make room for it.
    pub(super) fn height_to_offer(&self, store: &Store) -> Height {
        let (chain, mut leases) = (store.chain(), self.0.lock());
        let current = leases.values().filter(|lease| lease.epoch() == chain.epoch().number());
        if let Some(oldest) = current.min_by_key(|lease| lease.pinned_at) {
            return oldest.height();
        }
        leases.retain(|_, lease| !lease.is_stranger);
        let first = leases.values().min_by_key(|lease| lease.pinned_at).map(Lease::height);
        leases.retain(|_, lease| Some(lease.height()) == first);
        chain.summary().executed.height
    }

    /// A peer that has restored a snapshot needs the blocks after it.
    pub(super) fn renew(&self, peer: &NetworkKey) {
        self.0.lock().get_mut(peer).into_iter().for_each(|lease| lease.used_at = Instant::now());
    }

    /// Ends the leases that are idle or old, and those that have left strangers a second snapshot.
    pub(super) fn tidy(&self) {
        let mut leases = self.0.lock();
        leases.retain(|_, lease| {
            lease.used_at.elapsed() < SNAPSHOT_IDLE && lease.pinned_at.elapsed() < SNAPSHOT_LIFE
        });
        let mut theirs: Vec<_> =
            strangers_own(&leases).map(|lease| (lease.pinned_at, lease.height())).collect();
        theirs.sort_unstable();
        theirs.dedup();
        leases.retain(|_, lease| theirs.iter().skip(1).all(|(_, extra)| *extra != lease.height()));
    }
}

fn grant(
    leases: &mut BTreeMap<NetworkKey, Lease>,
    Tenant { key, is_stranger }: Tenant,
    snapshot: Arc<Snapshot>,
) -> Arc<Snapshot> {
    let (height, used_at) = (snapshot.manifest().height(), Instant::now());
    let same = leases.values().find(|lease| lease.height() == height);
    let pinned_at = same.map_or(used_at, |lease| lease.pinned_at);
    leases.insert(key, Lease { snapshot: snapshot.clone(), pinned_at, used_at, is_stranger });
    snapshot
}

/// The leases on snapshots that no known peer uses.
fn strangers_own(leases: &BTreeMap<NetworkKey, Lease>) -> impl Iterator<Item = &Lease> {
    let known = leases.values().filter(|lease| !lease.is_stranger);
    let known: Vec<_> = known.map(Lease::height).collect();
    leases.values().filter(move |lease| !known.contains(&lease.height()))
}
