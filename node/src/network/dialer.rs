//! When to dial whom. A peer is never given up on, and its name is resolved for each attempt.

use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use fhs_consensus::{Epoch, NetworkKey};
use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use tokio::time::{Instant, sleep_until, timeout};

use super::NetworkConfig;

const FIRST_RETRY: Duration = Duration::from_millis(50);
const LONGEST_RETRY: Duration = Duration::from_millis(1500);

/// How much longer the end with the greater key waits, so that two dials do not cross again.
const STAGGER: Duration = Duration::from_millis(250);

/// For this long after its start, a node that is hung up on tries again this soon. It may be a
/// promoted standby, whose peers are about to drop its predecessor.
const TAKEOVER: Duration = Duration::from_secs(6);
const TAKEOVER_RETRY: Duration = Duration::from_millis(200);

/// By default the resolver gives each of up to three name servers two tries of 5 s.
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(35);

/// How many of a name's addresses are tried.
const MAX_ADDRESSES: usize = 8;

struct Target {
    address: String,
    /// `None` while it is connected, or an attempt is under way.
    due: Option<Instant>,
    failures: u32,
}

type Lookup = (NetworkKey, io::Result<Vec<SocketAddr>>);

pub(super) struct Dialer {
    identity: NetworkKey,
    started: Instant,
    targets: BTreeMap<NetworkKey, Target>,
    lookups: FuturesUnordered<BoxFuture<'static, Lookup>>,
}

/// Whom a node dials, and where. Entries in `peers` win over a validator's other addresses. A key
/// may have several there, such as a node's and its standby's; they are joined by commas.
pub(crate) fn addresses(
    identity: NetworkKey,
    config: &NetworkConfig,
    epoch: &Epoch,
) -> BTreeMap<NetworkKey, String> {
    let validators =
        epoch.validators().iter().filter(|_| config.dial_validators).map(|validator| {
            let chosen = config.addresses.get(&validator.name).map(ToString::to_string);
            (validator.network_key, chosen.unwrap_or_else(|| validator.address.clone()))
        });
    let all_of = |key| {
        let entries = config.peers.iter().filter(|peer| peer.key == key);
        entries.map(|peer| peer.address.to_string()).collect::<Vec<_>>().join(",")
    };
    let peers = config.peers.iter().map(|peer| (peer.key, all_of(peer.key)));
    validators.chain(peers).filter(|(key, _)| *key != identity).collect()
}

impl Dialer {
    pub(super) fn new(identity: NetworkKey) -> Self {
        Self {
            identity,
            started: Instant::now(),
            targets: BTreeMap::new(),
            lookups: FuturesUnordered::new(),
        }
    }

    pub(super) fn set_targets(&mut self, addresses: BTreeMap<NetworkKey, String>) {
        self.targets.retain(|key, target| addresses.get(key) == Some(&target.address));
        for (key, address) in addresses {
            let due = Some(Instant::now());
            self.targets.entry(key).or_insert(Target { address, due, failures: 0 });
        }
    }

    pub(super) fn address(&self, key: &NetworkKey) -> Option<&str> {
        self.targets.get(key).map(|target| target.address.as_str())
    }

    pub(super) fn connected(&mut self, key: &NetworkKey) {
        if let Some(target) = self.targets.get_mut(key) {
            (target.due, target.failures) = (None, 0);
        }
    }

    /// Plans another attempt, and says how many have failed in a row.
    pub(super) fn retry(&mut self, key: &NetworkKey) -> u32 {
        let Some(target) = self.targets.get_mut(key) else { return 0 };
        let jitter = FIRST_RETRY.mul_f64(rand::random());
        target.due = Some(Instant::now() + delay(target.failures, self.identity > *key) + jitter);
        target.failures = target.failures.saturating_add(1);
        target.failures
    }

    /// Plans an early attempt after a peer has hung up, and says whether it is the time for that.
    pub(super) fn insist(&mut self, key: &NetworkKey) -> bool {
        let target = self.targets.get_mut(key).filter(|_| self.started.elapsed() < TAKEOVER);
        let due = Instant::now() + TAKEOVER_RETRY + FIRST_RETRY.mul_f64(rand::random());
        target.map(|target| target.due = Some(due)).is_some()
    }

    /// The next peer to dial, with its addresses. Safe to cancel.
    pub(super) async fn next(&mut self) -> Lookup {
        loop {
            let soonest = self.targets.values().filter_map(|target| target.due).min();
            tokio::select! {
                Some(lookup) = self.lookups.next() => return lookup,
                () = sleep_until(soonest.unwrap_or_else(Instant::now)), if soonest.is_some() => {}
                else => std::future::pending().await,
            }
            let now = Instant::now();
            for (key, target) in &mut self.targets {
                if target.due.take_if(|due| *due <= now).is_some() {
                    self.lookups.push(look_up(*key, target.address.clone()).boxed());
                }
            }
        }
    }
}

fn delay(failures: u32, goes_second: bool) -> Duration {
    let backoff = FIRST_RETRY.saturating_mul(1 << failures.min(16)).min(LONGEST_RETRY);
    backoff + STAGGER * u32::from(goes_second)
}

async fn look_up(key: NetworkKey, address: String) -> Lookup {
    let one = async |name: &str| -> io::Result<Vec<_>> {
        Ok(timeout(LOOKUP_TIMEOUT, tokio::net::lookup_host(name))
            .await??
            .take(MAX_ADDRESSES)
            .collect())
    };
    let found = futures::future::join_all(address.split(',').map(one)).await.into_iter();
    let either = |a: io::Result<Vec<_>>, b| match (a, b) {
        (Ok(a), Ok(b)) => Ok([a, b].concat()),
        (a, b) => a.or(b),
    };
    (key, found.reduce(either).unwrap_or(Ok(Vec::new())))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_wait_between_attempts_stays_under_two_seconds() {
        assert_eq!(delay(0, false), FIRST_RETRY);
        assert!(delay(u32::MAX, true) + FIRST_RETRY <= Duration::from_secs(2));
    }

    #[tokio::test]
    async fn each_attempt_looks_up_the_name_that_the_peer_has_then() {
        let key = NetworkKey([1; 32]);
        let mut dialer = Dialer::new(NetworkKey([0; 32]));
        for port in [7001, 7002] {
            dialer.set_targets([(key, format!("localhost:{port}"))].into());
            for failures in 1..=3 {
                let found = dialer.next().await.1.unwrap();
                assert!(found[0].ip().is_loopback() && found[0].port() == port);
                assert_eq!(dialer.retry(&key), failures);
            }
        }
    }
}
