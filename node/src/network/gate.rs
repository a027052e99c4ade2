//! Who gets a connection.

use std::collections::{BTreeMap, HashMap};
use std::convert::Infallible;
use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use fhs_consensus::{Bucket, Hash, NetworkKey, encode};
use fhs_monitoring::PeerFault;
use libp2p::core::Endpoint;
use libp2p::core::transport::PortUse;
use libp2p::swarm::{ConnectionDenied, ConnectionId, FromSwarm, NetworkBehaviour, ToSwarm};
use libp2p::{Multiaddr, PeerId};
use parking_lot::Mutex;
use tokio::time::Instant;
use tracing::warn;

use super::handler::Handler;
use super::muxer::Throttle;
use super::transport::{Greeting, Judge, network_key, socket_address};
use super::wire::{Hello, Lane, WIRE_VERSION};
use super::{Link, Role, Shared, status};

/// Of the inbound connections that have yet to say who they are.
const MAX_HANDSHAKES_PER_ADDRESS: usize = 64;
const HANDSHAKES_PER_SECOND: u64 = 200;

/// How long a peer is refused after a fault. A validator's bug must not cost the chain its vote.
const KNOWN_PEER_BAN: Duration = Duration::from_secs(2);
const STRANGER_BAN: Duration = Duration::from_secs(60);

const WARNING_INTERVAL: Duration = Duration::from_secs(60);

/// Keys, each until some time. When it is full, those that expire first make room.
#[derive(Default)]
struct Expiring(BTreeMap<NetworkKey, Instant>);

impl Expiring {
    const CAPACITY: usize = 1024;

    fn contains(&self, key: &NetworkKey) -> bool {
        self.0.get(key).is_some_and(|until| *until > Instant::now())
    }

    fn insert(&mut self, key: NetworkKey, duration: Duration) {
        if self.0.len() >= Self::CAPACITY {
            let soonest = self.0.values().min().copied();
            self.0.retain(|_, until| Some(*until) != soonest);
        }
        self.0.insert(key, Instant::now() + duration);
    }
}

/// Keeps peers that try again and again from filling the log.
struct Warnings {
    warned: Expiring,
    bucket: Bucket<Instant>,
}

impl Warnings {
    fn new() -> Self {
        Self { warned: Expiring::default(), bucket: Bucket::new(1, 64) }
    }

    fn is_due(&mut self, key: NetworkKey) -> bool {
        let is_due = !self.warned.contains(&key) && self.bucket.try_take(Instant::now());
        if is_due {
            self.warned.insert(key, WARNING_INTERVAL);
        }
        is_due
    }
}

/// Refuses a peer of another chain or version, and throttles a stranger.
pub(super) fn judge(shared: Arc<Shared>, genesis_hash: Hash) -> Judge {
    let warnings = Mutex::new(Warnings::new());
    Arc::new(move |greeting: &Greeting, address: &Multiaddr| {
        let key = greeting.key;
        if let Some(cause) = mismatch(greeting, genesis_hash) {
            shared.metrics.network.dropped_peers[PeerFault::Handshake].inc();
            if warnings.lock().is_due(key) {
                let (peer, address) = (shared.label(&key), socket_address(address));
                warn!(%peer, %address, "handshake failed: {cause}");
            }
            return Err(io::Error::other(cause));
        }
        let (shared, rate) = (shared.clone(), shared.config.stranger_bytes_per_second.get());
        let applies = move || shared.role(&key) == Role::Stranger;
        Ok(Some(Throttle { bucket: Bucket::new(rate, rate), applies: Box::new(applies) }))
    })
}

fn mismatch(greeting: &Greeting, ours: Hash) -> Option<String> {
    let (version, theirs) = (greeting.version, greeting.genesis_hash);
    if theirs != ours {
        return Some(format!("the peer's genesis hash is {theirs}, and ours is {ours}"));
    }
    (version != WIRE_VERSION)
        .then(|| format!("the peer's wire version is {version}, and ours is {WIRE_VERSION}"))
}

/// The behaviour that makes a [`Link`] of each connection that it lets in.
pub(super) struct Gate {
    shared: Arc<Shared>,
    handshakes: HashMap<ConnectionId, IpAddr>,
    max_handshakes: usize,
    handshake_rate: Bucket<Instant>,
    banned: Expiring,
    warnings: Warnings,
}

impl Gate {
    pub(super) fn new(shared: Arc<Shared>, max_handshakes: usize) -> Self {
        Self {
            shared,
            handshakes: HashMap::new(),
            max_handshakes,
            handshake_rate: Bucket::new(HANDSHAKES_PER_SECOND, max_handshakes as u64),
            banned: Expiring::default(),
            warnings: Warnings::new(),
        }
    }

    pub(super) fn ban(&mut self, key: NetworkKey) {
        let is_stranger = self.shared.role(&key) == Role::Stranger;
        self.banned.insert(key, if is_stranger { STRANGER_BAN } else { KNOWN_PEER_BAN });
    }

    fn refuse(&self, cause: &'static str) -> ConnectionDenied {
        self.shared.metrics.network.dropped_peers[PeerFault::Refused].inc();
        ConnectionDenied::new(cause)
    }

    /// Why there is no place for `key`, if it is a stranger and there is none.
    fn shortage(&self, key: &NetworkKey) -> Option<&'static str> {
        let (roster, config) = (self.shared.roster(), &self.shared.config);
        if roster.role(key) != Role::Stranger {
            None
        } else if !config.open {
            Some("network.open is false, and its key is not in network.allow")
        } else {
            let is_full = roster.strangers().count() >= config.max_strangers;
            is_full.then_some("network.max_strangers are connected already")
        }
    }

    fn admit(
        &mut self,
        connection: ConnectionId,
        peer: PeerId,
        address: &Multiaddr,
        inbound: bool,
    ) -> Result<Handler, ConnectionDenied> {
        let key = network_key(&peer).ok_or_else(|| self.refuse("not an Ed25519 key"))?;
        let address = socket_address(address);
        // Should two dials cross, both may fail; the dialer then has one end go first.
        if self.shared.link(&key).is_some() {
            return Err(ConnectionDenied::new("it is connected already"));
        }
        if self.banned.contains(&key) {
            return Err(self.refuse("it was dropped for a fault a moment ago"));
        }
        if let Some(cause) = self.shortage(&key) {
            if self.warnings.is_due(key) {
                warn!(peer = %key, %address, "refused a peer: {cause}");
            }
            return Err(self.refuse(cause));
        }
        let Shared { commands, metrics, .. } = &*self.shared;
        let traffic = metrics.transfer.peer(self.shared.roster().name(&key));
        let (link, queues) = Link::new(
            (commands.clone(), metrics.clone()),
            traffic,
            key,
            connection,
            address,
            inbound,
        );
        link.send(Lane::Control, status::frame(&self.shared));
        let takes_transactions = self.shared.takes_transactions(&key);
        let hello = Hello { version: env!("CARGO_PKG_VERSION").to_owned(), takes_transactions };
        link.send(Lane::Notes, encode(&hello).into());
        self.shared.roster_mut().links.insert(key, link.clone());
        Ok(Handler::new(self.shared.clone(), link, queues))
    }
}

impl NetworkBehaviour for Gate {
    type ConnectionHandler = Handler;
    type ToSwarm = Infallible;

    fn handle_pending_inbound_connection(
        &mut self,
        connection: ConnectionId,
        _: &Multiaddr,
        remote: &Multiaddr,
    ) -> Result<(), ConnectionDenied> {
        let ip = socket_address(remote).ip();
        let from_there = self.handshakes.values().filter(|other| **other == ip).count();
        let has_room =
            self.handshakes.len() < self.max_handshakes && from_there < MAX_HANDSHAKES_PER_ADDRESS;
        if !has_room || !self.handshake_rate.try_take(Instant::now()) {
            return Err(self.refuse("too many handshakes"));
        }
        self.handshakes.insert(connection, ip);
        Ok(())
    }

    fn handle_established_inbound_connection(
        &mut self,
        connection: ConnectionId,
        peer: PeerId,
        _: &Multiaddr,
        remote: &Multiaddr,
    ) -> Result<Handler, ConnectionDenied> {
        self.handshakes.remove(&connection);
        self.admit(connection, peer, remote, true)
    }

    fn handle_established_outbound_connection(
        &mut self,
        connection: ConnectionId,
        peer: PeerId,
        remote: &Multiaddr,
        _: Endpoint,
        _: PortUse,
    ) -> Result<Handler, ConnectionDenied> {
        self.admit(connection, peer, remote, false)
    }

    fn on_swarm_event(&mut self, event: FromSwarm) {
        if let FromSwarm::ListenFailure(failure) = event {
            self.handshakes.remove(&failure.connection_id);
        }
    }

    fn on_connection_handler_event(&mut self, _: PeerId, _: ConnectionId, event: Infallible) {
        match event {}
    }

    fn poll(&mut self, _: &mut Context<'_>) -> Poll<ToSwarm<Infallible, Infallible>> {
        Poll::Pending
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn another_wire_version_is_refused_with_both_numbers() {
        let (key, genesis_hash) = (NetworkKey::default(), Hash::of(b"chain"));
        let same = Greeting { key, version: WIRE_VERSION, genesis_hash, clock_ahead_us: 0 };
        assert_eq!(mismatch(&same, genesis_hash), None);
        let cause = mismatch(&Greeting { version: 99, ..same }, genesis_hash);
        assert_eq!(cause.unwrap(), "the peer's wire version is 99, and ours is 1");
    }

    #[test]
    fn endless_keys_do_not_grow_the_list_of_bans() {
        let mut banned = Expiring::default();
        let key = |number: u32| NetworkKey(Hash::of(&number.to_le_bytes()).0);
        (0..2000).for_each(|number| banned.insert(key(number), STRANGER_BAN));
        assert!(banned.0.len() <= Expiring::CAPACITY);
        assert!(banned.contains(&key(1999)) && !banned.contains(&key(0)));
    }
}
