//! From a socket to a connection: TCP, Noise, a greeting each way, then yamux.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use fhs_consensus::{Hash, NetworkKey, encode};
use futures::future::BoxFuture;
use futures::io::BufReader;
use futures::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, FutureExt};
use libp2p::core::muxing::StreamMuxerBox;
use libp2p::core::transport::{Boxed, DialOpts, PortUse};
use libp2p::core::upgrade::{InboundConnectionUpgrade, OutboundConnectionUpgrade, Version};
use libp2p::core::{Endpoint, UpgradeInfo};
use libp2p::identity::Keypair;
use libp2p::multiaddr::Protocol;
use libp2p::{Multiaddr, PeerId, Transport, noise, tcp};

use super::muxer::{Muxer, Throttle, Throttled};
use super::wire::WIRE_VERSION;
use crate::clock::wall_us;

/// From the first packet until the greetings are exchanged.
pub(super) const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);

/// Noise asks for 8 KiB at a time, which would otherwise be a system call each.
const READ_BUFFER_BYTES: usize = 128 << 10;

/// What comes before the key in the id of an Ed25519 peer: a multihash and a protobuf header.
const PEER_ID_PREFIX: [u8; 6] = [0x00, 0x24, 0x08, 0x01, 0x12, 0x20];

/// What a peer says in the handshake. Every wire version starts with the same bytes for this.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Greeting {
    /// The key that it proved that it holds.
    pub key: NetworkKey,
    /// Its wire version.
    pub version: u32,
    /// Its chain.
    pub genesis_hash: Hash,
    /// How far its clock is ahead of ours, less the time that the greeting took to arrive.
    pub clock_ahead_us: i64,
}

/// Shakes hands with the node at `address` (`host:port`) under a throwaway key, and hangs up.
pub async fn greet_peer(address: &str, genesis_hash: Hash) -> io::Result<Greeting> {
    let mut failure = io::Error::other("the name has no address");
    for address in tokio::net::lookup_host(address).await? {
        let heard = Arc::new(OnceLock::new());
        let record = heard.clone();
        let judge = move |greeting: &Greeting, _: &Multiaddr| {
            record.get_or_init(|| greeting.clone());
            Ok(None)
        };
        let mut transport = build(&Keypair::generate_ed25519(), genesis_hash, Arc::new(judge))?;
        let options = DialOpts { role: Endpoint::Dialer, port_use: PortUse::New };
        let dial = transport.dial(multiaddr(address), options).map_err(io::Error::other)?;
        match (dial.await, heard.get()) {
            (_, Some(greeting)) => return Ok(greeting.clone()),
            (Err(error), None) => failure = io::Error::other(root_cause(&error)),
            (Ok(_), None) => {}
        }
    }
    Err(failure)
}

/// A transport that names `genesis_hash` and accepts any peer, for tests that play one.
pub fn unguarded(keys: &Keypair, genesis_hash: Hash) -> io::Result<Boxed<Connection>> {
    build(keys, genesis_hash, Arc::new(|_, _| Ok(None)))
}

type Connection = (PeerId, StreamMuxerBox);

/// Refuses a peer, or says how its connection is throttled.
pub(super) type Judge =
    Arc<dyn Fn(&Greeting, &Multiaddr) -> io::Result<Option<Throttle>> + Send + Sync>;

pub(super) fn build(
    keys: &Keypair,
    genesis_hash: Hash,
    judge: Judge,
) -> io::Result<Boxed<Connection>> {
    Ok(tcp::tokio::Transport::new(tcp::Config::default())
        .map(|socket, _| BufReader::with_capacity(READ_BUFFER_BYTES, socket))
        .upgrade(Version::V1)
        .authenticate(noise::Config::new(keys).map_err(io::Error::other)?)
        .multiplex_ext(move |peer, endpoint| Handshake {
            peer: *peer,
            address: endpoint.get_remote_address().clone(),
            genesis_hash,
            judge,
        })
        .timeout(HANDSHAKE_TIMEOUT)
        .boxed())
}

#[derive(Clone)]
struct Handshake {
    peer: PeerId,
    address: Multiaddr,
    genesis_hash: Hash,
    judge: Judge,
}

impl Handshake {
    /// Each end writes before it reads, so that both learn of a mismatch.
    async fn run<T>(self, mut socket: T, mode: yamux::Mode) -> io::Result<Muxer<Throttled<T>>>
    where
        T: AsyncRead + AsyncWrite + Unpin,
    {
        let key = network_key(&self.peer).ok_or_else(|| io::Error::other("not an Ed25519 key"))?;
        // Failing here lets a dial go on to the peer's other addresses.
        if matches!(self.address.iter().last(), Some(Protocol::P2p(sought)) if sought != self.peer)
        {
            return Err(io::Error::other(format!("the node there has the key {key}")));
        }
        let mut bytes = encode(&(WIRE_VERSION, self.genesis_hash, wall_us()));
        socket.write_all(&bytes).await?;
        socket.flush().await?;
        socket.read_exact(&mut bytes).await?;
        let (version, genesis_hash, time_us) = borsh::from_slice(&bytes)?;
        let greeting =
            Greeting { key, version, genesis_hash, clock_ahead_us: clock_ahead_us(time_us) };
        let throttle = (self.judge)(&greeting, &self.address)?;
        Ok(Muxer::new(Throttled::new(socket, throttle), mode))
    }
}

impl UpgradeInfo for Handshake {
    type Info = &'static str;
    type InfoIter = [&'static str; 1];

    fn protocol_info(&self) -> Self::InfoIter {
        ["/fhs/link"]
    }
}

impl<T: AsyncRead + AsyncWrite + Unpin + Send + 'static> InboundConnectionUpgrade<T> for Handshake {
    type Output = Muxer<Throttled<T>>;
    type Error = io::Error;
    type Future = BoxFuture<'static, io::Result<Self::Output>>;

    fn upgrade_inbound(self, socket: T, _: Self::Info) -> Self::Future {
        self.run(socket, yamux::Mode::Server).boxed()
    }
}

impl<T: AsyncRead + AsyncWrite + Unpin + Send + 'static> OutboundConnectionUpgrade<T>
    for Handshake
{
    type Output = Muxer<Throttled<T>>;
    type Error = io::Error;
    type Future = BoxFuture<'static, io::Result<Self::Output>>;

    fn upgrade_outbound(self, socket: T, _: Self::Info) -> Self::Future {
        self.run(socket, yamux::Mode::Client).boxed()
    }
}

/// The key in `peer`, if it is an Ed25519 key.
pub fn network_key(peer: &PeerId) -> Option<NetworkKey> {
    peer.to_bytes().strip_prefix(&PEER_ID_PREFIX)?.try_into().ok().map(NetworkKey)
}

/// The libp2p name of `key`.
pub fn peer_id(key: &NetworkKey) -> PeerId {
    PeerId::from_bytes(&[&PEER_ID_PREFIX[..], &key.0].concat()).expect("the prefix is well formed")
}

/// The libp2p form of `address`.
pub fn multiaddr(address: SocketAddr) -> Multiaddr {
    Multiaddr::from(address.ip()).with(Protocol::Tcp(address.port()))
}

/// The inverse of [`multiaddr`]. TCP makes no other kind.
pub(super) fn socket_address(address: &Multiaddr) -> SocketAddr {
    let mut socket = SocketAddr::from(([0; 4], 0));
    for part in address {
        match part {
            Protocol::Ip4(ip) => socket.set_ip(IpAddr::V4(ip)),
            Protocol::Ip6(ip) => socket.set_ip(IpAddr::V6(ip)),
            Protocol::Tcp(port) => socket.set_port(port),
            _ => {}
        }
    }
    socket
}

/// libp2p wraps errors in layers that say little, or nothing at all.
pub(super) fn root_cause(error: &(dyn std::error::Error + 'static)) -> String {
    let layers = std::iter::successors(Some(error), |error| error.source());
    let text = layers.map(ToString::to_string).filter(|text| !text.is_empty()).last();
    text.unwrap_or_else(|| format!("{error:?}"))
}

pub(super) fn clock_ahead_us(their_time_us: u64) -> i64 {
    their_time_us.checked_signed_diff(wall_us()).unwrap_or(i64::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_network_key_is_its_libp2p_identity() {
        let public = Keypair::generate_ed25519().public();
        let key = NetworkKey(public.clone().try_into_ed25519().unwrap().to_bytes());
        assert_eq!(peer_id(&key), public.to_peer_id());
        assert_eq!(network_key(&public.to_peer_id()), Some(key));
        assert_eq!(network_key(&PeerId::random()), None);
    }
}
