//! Answering peers from the store. Each peer's requests are served one at a time, on threads that
//! may block, so one that asks without end only waits longer.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use fhs_consensus::{Bucket, Height, NetworkKey, encode};
use fhs_ledger::store::Snapshot;
use fhs_ledger::{Store, StoreError};
use fhs_monitoring::Channel;
use futures::FutureExt;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep};
use tracing::warn;

use crate::network::wire::{
    Lane, MAX_EPOCH_PROOFS, MAX_RANGE_BLOCKS, RANGE_BYTES, Request, Response,
};
use crate::network::{Archive, NetworkConfig, Role, Shared};

/// What a small answer counts as. At the default rate that allows 1,000 requests a second.
const LEAST_COST_BYTES: usize = 256 << 10;

/// Reads of the store at one time, for known peers and for strangers.
const KNOWN_READERS: usize = 4;
const STRANGER_READERS: usize = 1;

/// A snapshot in use keeps the blocks after it from being pruned, so it is let go in the end.
const SNAPSHOT_IDLE: Duration = Duration::from_secs(30);
const SNAPSHOT_LIFE: Duration = Duration::from_secs(3600);

struct Lease {
    snapshot: Arc<Snapshot>,
    taken_at: Instant,
    used_at: Instant,
    used_by: NetworkKey,
}

pub(crate) struct Server {
    pub(super) store: Arc<Store>,
    known_readers: Arc<Semaphore>,
    stranger_readers: Arc<Semaphore>,
    strangers_served: Mutex<Bucket<Instant>>,
    leases: Mutex<Vec<Lease>>,
}

impl Server {
    pub(crate) fn new(config: &NetworkConfig, store: Arc<Store>) -> Self {
        Self {
            store,
            known_readers: Arc::new(Semaphore::new(KNOWN_READERS)),
            stranger_readers: Arc::new(Semaphore::new(STRANGER_READERS)),
            strangers_served: Mutex::new(config.serving_limit()),
            leases: Mutex::default(),
        }
    }

    pub(super) fn release_idle_snapshots(&self) {
        self.leases.lock().retain(|lease| {
            lease.used_at.elapsed() < SNAPSHOT_IDLE && lease.taken_at.elapsed() < SNAPSHOT_LIFE
        });
    }

    fn lease(&self, snapshot: Arc<Snapshot>, peer: NetworkKey) -> Arc<Snapshot> {
        let (mut leases, now) = (self.leases.lock(), Instant::now());
        match leases.iter_mut().find(|lease| Arc::ptr_eq(&lease.snapshot, &snapshot)) {
            Some(lease) => (lease.used_at, lease.used_by) = (now, peer),
            None => {
                let snapshot = snapshot.clone();
                leases.push(Lease { snapshot, taken_at: now, used_at: now, used_by: peer });
            }
        }
        snapshot
    }

    /// A peer that has restored a snapshot needs the blocks after it.
    fn renew(&self, peer: NetworkKey) {
        for lease in self.leases.lock().iter_mut().filter(|lease| lease.used_by == peer) {
            lease.used_at = Instant::now();
        }
    }
}

impl Archive for Server {
    fn oldest(&self) -> Height {
        self.store.oldest()
    }

    fn answer<'a>(
        self: Arc<Self>,
        network: &'a Shared,
        peer: NetworkKey,
        request: Request,
        served: &'a mut Bucket<Instant>,
    ) -> BoxFuture<'a, Bytes> {
        serve(self, network, peer, request, served).boxed()
    }
}

async fn serve(
    server: Arc<Server>,
    network: &Shared,
    peer: NetworkKey,
    request: Request,
    served: &mut Bucket<Instant>,
) -> Bytes {
    let is_stranger = network.role(&peer) == Role::Stranger;
    let readers = if is_stranger { &server.stranger_readers } else { &server.known_readers };
    let (turn, reader) = (readers.clone().acquire_owned().await, server.clone());
    let read = tokio::task::spawn_blocking(move || {
        let _turn = turn;
        let response = look_up(&reader, peer, request).unwrap_or_else(|error| {
            if !matches!(error, StoreError::Pruned { .. } | StoreError::NotYet { .. }) {
                warn!(?request, %error, "cannot serve a peer");
            }
            None
        });
        response.map(|response| encode(&response))
    });
    let fits = |frame: &Vec<u8>| frame.len() <= Lane::Responses.max_frame_bytes();
    let found = read.await.ok().flatten().filter(fits);
    let frame = found.unwrap_or_else(|| encode(&Response::Unavailable));

    let cost = frame.len().max(LEAST_COST_BYTES);
    let wait = if is_stranger {
        server.strangers_served.lock().charge(cost as u64, Instant::now())
    } else {
        served.charge(cost as u64, Instant::now())
    };
    if let Some(wait) = wait {
        network.metrics.network.throttled[Channel::Sync].inc();
        sleep(wait).await;
    }
    frame.into()
}

fn look_up(
    server: &Server,
    peer: NetworkKey,
    request: Request,
) -> Result<Option<Response>, StoreError> {
    let store = &server.store;
    let snapshot = |height: Height| {
        store.snapshot(Some(height)).map(|found| found.map(|snapshot| server.lease(snapshot, peer)))
    };
    Ok(match request {
        Request::Block(hash) => store.raw_block(&hash)?.map(Response::Block),
        Request::Range { from, count } => {
            server.renew(peer);
            let count = usize::from(count).clamp(1, MAX_RANGE_BLOCKS);
            store.range(from, count, RANGE_BYTES)?.map(|range| Response::Range {
                blocks: range.blocks,
                proof: Box::new(range.proof),
                height: store.height(),
            })
        }
        Request::Epochs(from) => {
            Some(Response::Epochs(store.epoch_proofs(from.max(1), MAX_EPOCH_PROOFS)?))
        }
        Request::Manifest => {
            // One that is pinned already costs nothing, but peers trust only the current epoch.
            let chain = store.chain();
            let is_current = |pinned: &Arc<Snapshot>| {
                pinned.manifest().chain.finality.qc.ballot.epoch == chain.epoch().number()
            };
            let found = match store.snapshot(None)?.filter(is_current) {
                Some(pinned) => Some(server.lease(pinned, peer)),
                None => snapshot(chain.summary().executed.height)?,
            };
            found.map(|found| Response::Manifest(Box::new(found.manifest().clone())))
        }
        Request::Chunk { height, from } => {
            snapshot(height)?.map(|found| found.chunk(from)).transpose()?.map(Response::Chunk)
        }
    })
}
