//! What clients may hold at once, each and together: connections, subscriptions and memory. Also
//! how fast each may call.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use fhs_consensus::Bucket;
use fhs_monitoring::{Metrics, RpcLimit};
use parking_lot::Mutex;

use super::config::Config;
use crate::{ErrorKind, RpcError};

/// Larger holders leave an eighth of the memory free, so that plain calls still get through.
const SMALL_LEASE_BYTES: usize = 64 << 10;

/// A client that has left is remembered, so that coming back earns it no new burst, until there
/// are this many more clients than connections.
const REMEMBERED_CLIENTS: usize = 4096;

/// What a call in progress, or its error, takes besides its text.
pub(super) const CALL_BYTES: usize = 2048;

/// The memory that a request of this size takes: its text, what is decoded from it, and its call.
pub(super) fn request_cost(bytes: usize) -> usize {
    2 * bytes + CALL_BYTES
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Resource {
    Connections,
    Subscriptions,
    Bytes,
}

#[derive(Default)]
struct Usage([AtomicUsize; 3]);

impl Usage {
    fn take(&self, resource: Resource, amount: usize, limit: usize) -> bool {
        let fits = |used: usize| used.checked_add(amount).filter(|&total| total <= limit);
        self.0[resource as usize].fetch_update(Relaxed, Relaxed, fits).is_ok()
    }

    fn give_back(&self, resource: Resource, amount: usize) {
        self.0[resource as usize].fetch_sub(amount, Relaxed);
    }
}

/// The limits, and how much of each is in use.
pub(super) struct Quotas {
    config: Config,
    metrics: Arc<Metrics>,
    usage: Usage,
    clients: Mutex<HashMap<IpAddr, Arc<ClientUsage>>>,
}

/// What one client has in use.
struct ClientUsage {
    usage: Usage,
    calls: Mutex<Bucket<Instant>>,
}

impl Quotas {
    pub(super) fn new(config: Config, metrics: Arc<Metrics>) -> Self {
        Self { config, metrics, usage: Usage::default(), clients: Mutex::default() }
    }

    /// The quota of the client at `address`.
    pub(super) fn of(self: &Arc<Self>, address: IpAddr) -> Quota {
        let is_limited = self.config.limit_loopback || !address.to_canonical().is_loopback();
        let client = is_limited.then(|| {
            let mut clients = self.clients.lock();
            if clients.len() >= REMEMBERED_CLIENTS + self.config.max_connections.get() as usize {
                clients.retain(|_, client| Arc::strong_count(client) > 1);
            }
            let rate = self.config.max_client_calls_per_second.get().into();
            let fresh =
                || ClientUsage { usage: Usage::default(), calls: Bucket::new(rate, rate).into() };
            clients.entry(client_of(address)).or_insert_with(|| Arc::new(fresh())).clone()
        });
        Quota { all: self.clone(), client }
    }

    /// Completes when no request or answer is held.
    pub(super) async fn drained(&self) {
        while self.usage.0[Resource::Bytes as usize].load(Relaxed) > 0 {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    }

    /// Counts a refusal, and words it.
    pub(super) fn refuse(&self, limit: RpcLimit, kind: ErrorKind, message: String) -> RpcError {
        self.metrics.rpc.refused[limit].inc();
        kind.error(message)
    }

    pub(super) fn request_too_large(&self) -> RpcError {
        let limit = self.config.max_request_bytes;
        let message = format!("the request is over {limit} bytes (rpc.max_request_bytes)");
        self.refuse(RpcLimit::TooLarge, ErrorKind::RequestTooLarge, message)
    }

    pub(super) fn request_too_slow(&self) -> RpcError {
        let limit = self.config.slow_client_ms;
        let message = format!("the request took over {limit} ms to arrive (rpc.slow_client_ms)");
        self.refuse(RpcLimit::Slow, ErrorKind::RequestTooSlow, message)
    }

    fn show(&self, resource: Resource, change: i64) {
        match resource {
            Resource::Connections => self.metrics.rpc.connections.add(change),
            Resource::Subscriptions => self.metrics.rpc.subscriptions.add(change),
            Resource::Bytes => {}
        }
    }
}

/// One host commonly has a whole IPv6 /64 to itself.
fn client_of(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(address) => IpAddr::V6((address.to_bits() >> 64 << 64).into()),
        address => address,
    }
}

/// One client's access to the limits.
#[derive(Clone)]
pub(super) struct Quota {
    all: Arc<Quotas>,
    /// None if the limits on one client do not hold for it.
    client: Option<Arc<ClientUsage>>,
}

impl Quota {
    /// A lease of nothing, to be grown.
    pub(super) fn empty(&self, resource: Resource) -> Lease {
        Lease { quota: self.clone(), resource, amount: 0 }
    }

    pub(super) fn lease(&self, resource: Resource, amount: usize) -> Result<Lease, RpcError> {
        let mut lease = self.empty(resource);
        lease.grow_to(amount)?;
        Ok(lease)
    }

    /// Counts `calls`, unless the client has used up its burst. A batch may overdraw it.
    pub(super) fn pace(&self, calls: usize) -> Result<(), RpcError> {
        let Some(client) = &self.client else { return Ok(()) };
        let (now, rate) = (Instant::now(), self.all.config.max_client_calls_per_second.get());
        let mut bucket = client.calls.lock();
        if bucket.is_spent(now) {
            let message = format!("over {rate} calls a second (rpc.max_client_calls_per_second)");
            return Err(self.all.refuse(RpcLimit::Busy, ErrorKind::RateLimited, message));
        }
        bucket.charge(calls as u64, now);
        Ok(())
    }

    /// Counts `calls` that have been let through already.
    pub(super) fn charge(&self, calls: usize) {
        if let Some(client) = &self.client {
            client.calls.lock().charge(calls as u64, Instant::now());
        }
    }
}

/// Part of a resource, which is given back on drop.
pub(super) struct Lease {
    quota: Quota,
    resource: Resource,
    amount: usize,
}

impl Lease {
    /// Makes it hold at least `amount`.
    pub(super) fn grow_to(&mut self, amount: usize) -> Result<(), RpcError> {
        let (Quota { all, client }, resource) = (&self.quota, self.resource);
        let Some(more) = amount.checked_sub(self.amount).filter(|&more| more > 0) else {
            return Ok(());
        };
        let [(total, total_key), (share, share_key)] = self.limits(amount);
        let refuse = |what: &str, key: &str| {
            let is_memory = resource == Resource::Bytes;
            let limit = if is_memory { RpcLimit::Busy } else { RpcLimit::Connections };
            Err(all.refuse(limit, ErrorKind::Busy, format!("{what} has reached rpc.{key}")))
        };
        if !all.usage.take(resource, more, total) {
            return refuse("the node", total_key);
        }
        if client.as_ref().is_some_and(|client| !client.usage.take(resource, more, share)) {
            all.usage.give_back(resource, more);
            return refuse("this client", share_key);
        }
        all.show(resource, more as i64);
        self.amount = amount;
        Ok(())
    }

    /// The limits on all clients and on one, with their settings, for a lease of `amount`.
    fn limits(&self, amount: usize) -> [(usize, &'static str); 2] {
        let config = &self.quota.all.config;
        let bytes = config.max_buffered_bytes.get();
        let limits = match self.resource {
            Resource::Connections => [
                (config.max_connections.get(), "max_connections"),
                (config.max_client_connections.get(), "max_client_connections"),
            ],
            Resource::Subscriptions => [
                (config.max_subscriptions.get(), "max_subscriptions"),
                (config.max_client_subscriptions.get(), "max_client_subscriptions"),
            ],
            Resource::Bytes => [
                (
                    if amount > SMALL_LEASE_BYTES { bytes / 8 * 7 } else { bytes },
                    "max_buffered_bytes",
                ),
                (bytes / 2, "max_buffered_bytes / 2"),
            ],
        };
        limits.map(|(limit, key)| (limit as usize, key))
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let Quota { all, client } = &self.quota;
        all.usage.give_back(self.resource, self.amount);
        all.show(self.resource, -(self.amount as i64));
        if let Some(client) = client {
            client.usage.give_back(self.resource, self.amount);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn quotas() -> Arc<Quotas> {
        Arc::new(Quotas::new(Config::default(), Metrics::new()))
    }

    fn client(quotas: &Arc<Quotas>, address: &str) -> Quota {
        quotas.of(address.parse().unwrap())
    }

    #[test]
    fn a_client_is_an_ipv4_address_or_an_ipv6_network() {
        let quotas = quotas();
        let pairs = [
            ("192.0.2.1", "::ffff:192.0.2.1", "192.0.2.2"),
            ("2001:db8::1", "2001:db8::2:3", "2001:db8:0:1::1"),
        ];
        for (first, same, other) in pairs {
            let held = client(&quotas, first).lease(Resource::Connections, 64).unwrap();
            assert!(client(&quotas, same).lease(Resource::Connections, 1).is_err());
            assert!(client(&quotas, other).lease(Resource::Connections, 1).is_ok());
            drop(held);
            assert!(client(&quotas, same).lease(Resource::Connections, 1).is_ok());
        }
        assert_eq!(quotas.metrics.rpc.connections.get(), 0);
    }

    #[test]
    fn large_holders_leave_room_for_others() {
        let quotas = quotas();
        let total = quotas.config.max_buffered_bytes.get() as usize;
        let (remote, local) = (client(&quotas, "192.0.2.1"), client(&quotas, "127.0.0.1"));
        let _half = remote.lease(Resource::Bytes, total / 2).unwrap();
        assert!(remote.lease(Resource::Bytes, 1).is_err());
        let _rest = local.lease(Resource::Bytes, total / 8 * 3).unwrap();
        assert!(local.lease(Resource::Bytes, SMALL_LEASE_BYTES + 1).is_err());
        assert!(local.lease(Resource::Bytes, SMALL_LEASE_BYTES).is_ok());
    }

    #[test]
    fn reconnecting_earns_no_new_burst() {
        let quotas = quotas();
        client(&quotas, "192.0.2.1").pace(1_000_000).unwrap();
        assert!(client(&quotas, "192.0.2.1").pace(1).unwrap_err().is(ErrorKind::RateLimited));
        assert!((0..3).all(|_| client(&quotas, "::1").pace(1_000_000).is_ok()));
    }

    #[test]
    fn clients_that_left_are_forgotten_in_the_end() {
        let quotas = quotas();
        (0..20_000u32).for_each(|n| drop(quotas.of(IpAddr::V4((0x0a00_0000 + n).into()))));
        assert!(quotas.clients.lock().len() <= REMEMBERED_CLIENTS + 512);
    }
}
