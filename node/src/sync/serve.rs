//! Answering peers from the store. Each peer's requests are served one at a time, on threads that
//! may block, so one that asks without end only waits longer.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use fhs_consensus::{Bucket, Height, NetworkKey, encode};
use fhs_ledger::{Store, StoreError};
use fhs_monitoring::Channel;
use futures::FutureExt;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep};
use tracing::warn;

use super::leases::{Leases, Tenant};
use crate::network::wire::{
    Lane, MAX_EPOCH_PROOFS, MAX_RANGE_BLOCKS, RANGE_BYTES, Request, Response,
};
use crate::network::{Archive, NetworkConfig, Role, Shared};

/// What a small answer counts as. At the default rate that allows 1,000 requests a second.
const LEAST_COST_BYTES: usize = 256 << 10;

/// Reads of the store at one time, for known peers and for strangers.
const KNOWN_READERS: usize = 4;
const STRANGER_READERS: usize = 1;

/// Pinning a snapshot takes time and sends nothing, so a peer is charged this many times that time.
const PINNING_FACTOR: f64 = 2.0;

pub(crate) struct Server {
    pub(super) store: Arc<Store>,
    known_readers: Arc<Semaphore>,
    stranger_readers: Arc<Semaphore>,
    strangers_served: Mutex<Bucket<Instant>>,
    pub(super) leases: Leases,
}

impl Server {
    pub(crate) fn new(config: &NetworkConfig, store: Arc<Store>) -> Self {
        Self {
            store,
            known_readers: Arc::new(Semaphore::new(KNOWN_READERS)),
            stranger_readers: Arc::new(Semaphore::new(STRANGER_READERS)),
            strangers_served: Mutex::new(config.serving_limit()),
            leases: Leases::default(),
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
        let (_turn, tenant) = (turn, Tenant { key: peer, is_stranger });
        let mut pinning = Duration::ZERO;
        let response = look_up(&reader, tenant, request, &mut pinning).unwrap_or_else(|error| {
            if !matches!(error, StoreError::Pruned { .. } | StoreError::NotYet { .. }) {
                warn!(?request, %error, "cannot serve a peer");
            }
            None
        });
        (response.map(|response| encode(&response)), pinning)
    });
    let fits = |frame: &Vec<u8>| frame.len() <= Lane::Responses.max_frame_bytes();
    let (found, pinning) = read.await.unwrap_or_default();
    let frame = found.filter(fits).unwrap_or_else(|| encode(&Response::Unavailable));

    let rate = network.config.serve_bytes_per_second.get() as f64;
    let pinning_cost = (PINNING_FACTOR * pinning.as_secs_f64() * rate) as u64;
    let cost = pinning_cost.max(frame.len().max(LEAST_COST_BYTES) as u64);
    let wait = if is_stranger {
        server.strangers_served.lock().charge(cost, Instant::now())
    } else {
        served.charge(cost, Instant::now())
    };
    if let Some(wait) = wait {
        network.metrics.network.throttled[Channel::Sync].inc();
        sleep(wait).await;
    }
    frame.into()
}

fn look_up(
    server: &Server,
    tenant: Tenant,
    request: Request,
    pinning: &mut Duration,
) -> Result<Option<Response>, StoreError> {
    let Server { store, leases, .. } = server;
    let mut snapshot = |height: Height| leases.at(store, (tenant, height), pinning);
    Ok(match request {
        Request::Block(hash) => store.raw_block(&hash)?.map(Response::Block),
        Request::Range { from, count } => {
            leases.renew(&tenant.key);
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
            let found = snapshot(leases.height_to_offer(store))?;
            found.map(|found| Response::Manifest(Box::new(found.manifest().clone())))
        }
        Request::Chunk { height, from } => {
            snapshot(height)?.map(|found| found.chunk(from)).transpose()?.map(Response::Chunk)
        }
    })
}
