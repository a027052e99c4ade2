//! The task that owns the libp2p swarm: it listens, dials, gossips and closes connections.

use std::io;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::sync::Arc;

use fhs_consensus::{Block, NetworkKey};
use fhs_driver::Outline;
use fhs_monitoring::{Direction, PeerFault};
use futures::StreamExt;
use libp2p::identity::Keypair;
use libp2p::swarm::dial_opts::{DialOpts, PeerCondition};
use libp2p::swarm::{self, ConnectionId, DialError, NetworkBehaviour, SwarmEvent};
use libp2p::{Swarm, TransportError};
use tokio::sync::mpsc;
use tracing::{debug, info, warn};

use super::command::Command;
use super::dialer::{self, Dialer};
use super::gate::{self, Gate};
use super::gossip::{self, Gossipsub, Held};
use super::transport::{self, multiaddr, network_key, peer_id, root_cause};
use super::{Fault, Link, NetworkError, NetworkSetup, Role, Shared, proposals, status};

/// A failure to connect is logged once it has happened this often in a row, which takes a few
/// seconds, and again about every ten minutes.
const FAILURES_BEFORE_WARNING: u32 = 7;
const FAILURES_BETWEEN_WARNINGS: u32 = 400;

const HUNG_UP: &str = "it hung up after the handshake; it may not allow our key, or be full";

#[derive(NetworkBehaviour)]
struct Behaviour {
    /// First, so that gossipsub never hears of a connection that is refused.
    gate: Gate,
    gossipsub: Gossipsub,
}

pub(super) struct Task {
    shared: Arc<Shared>,
    swarm: Swarm<Behaviour>,
    dialer: Dialer,
    commands: mpsc::UnboundedReceiver<Command>,
    /// Our last proposal, for a peer that connects or starts just after it.
    proposed: Option<(Arc<Block>, Option<Arc<Outline>>)>,
    held: Held,
}

impl Task {
    pub(super) fn new(setup: NetworkSetup<'_>) -> Result<Self, NetworkError> {
        let failed = |cause: &dyn ToString| NetworkError::Start { cause: cause.to_string() };
        let keys = Keypair::ed25519_from_bytes(*setup.secret).map_err(|cause| failed(&cause))?;
        let own_id = keys.public().to_peer_id();
        let identity = network_key(&own_id).ok_or_else(|| failed(&"not an Ed25519 key"))?;
        let genesis_hash = setup.committed.epoch().spec().genesis_hash();
        let (sender, commands) = mpsc::unbounded_channel();
        let max_handshakes = setup.max_handshakes;
        let shared = Arc::new(Shared::new(identity, setup, sender));

        let judge = gate::judge(shared.clone(), genesis_hash);
        let transport = transport::build(&keys, genesis_hash, judge).map_err(|e| failed(&e))?;
        let behaviour = Behaviour {
            gate: Gate::new(shared.clone(), max_handshakes),
            gossipsub: gossip::behaviour(shared.metrics.clone()).map_err(|cause| failed(&cause))?,
        };
        // An event may hold a whole block, so few may wait.
        let config = swarm::Config::with_tokio_executor().with_per_connection_event_buffer_size(1);
        let mut swarm = Swarm::new(transport, behaviour, own_id, config);
        let address = shared.config.listen;
        let bound = listen(&mut swarm, address);
        let bound = bound.map_err(|cause| NetworkError::Listen { address, cause })?;
        info!(address = %bound, key = %identity, "listening for peers");

        let dialer = Dialer::new(identity);
        let mut task =
            Self { shared, swarm, dialer, commands, proposed: None, held: Held::default() };
        task.choose_targets();
        Ok(task)
    }

    pub(super) fn shared(&self) -> Arc<Shared> {
        self.shared.clone()
    }

    pub(super) async fn run(mut self) -> NetworkError {
        let shared = self.shared();
        tokio::select! {
            error = self.serve() => error,
            never = status::beat(&shared) => match never {},
            never = status::announce(&shared) => match never {},
        }
    }

    async fn serve(&mut self) -> NetworkError {
        loop {
            tokio::select! {
                Some(command) = self.commands.recv() => self.on_command(command),
                (key, addresses) = self.dialer.next() => self.dial(key, addresses),
                event = self.swarm.select_next_some() => {
                    if let Err(error) = self.on_event(event) {
                        return error;
                    }
                }
            }
        }
    }

    fn on_command(&mut self, command: Command) {
        let gossipsub = &mut self.swarm.behaviour_mut().gossipsub;
        match command {
            Command::Publish(block, outline) => {
                gossip::publish(gossipsub, &self.shared, &block, outline.as_ref());
                self.proposed = Some((block, outline));
            }
            Command::Gossip(outline) => self.held.pass_on(gossipsub, &self.shared, &outline),
            Command::Ready(key) => self.on_ready(key),
            Command::Started(key) => self.on_started(key),
            Command::Close { key, connection, fault } => self.close(key, connection, fault),
            Command::EpochChanged => {
                gossip::score_peers(gossipsub, &self.shared);
                self.choose_targets();
            }
        }
    }

    fn on_event(&mut self, event: SwarmEvent<BehaviourEvent>) -> Result<(), NetworkError> {
        match event {
            SwarmEvent::Behaviour(BehaviourEvent::Gossipsub(event)) => {
                self.held.on_event(&mut self.swarm.behaviour_mut().gossipsub, &self.shared, event);
            }
            SwarmEvent::ConnectionEstablished { .. } => {
                gossip::score_peers(&mut self.swarm.behaviour_mut().gossipsub, &self.shared);
            }
            SwarmEvent::ConnectionClosed { peer_id, .. } => {
                network_key(&peer_id).into_iter().for_each(|key| self.on_closed(key));
            }
            SwarmEvent::OutgoingConnectionError { peer_id: Some(peer), error, .. } => {
                network_key(&peer).into_iter().for_each(|key| self.on_failed(key, explain(&error)));
            }
            SwarmEvent::ListenerClosed { reason, .. } => {
                let cause = reason.err().unwrap_or_else(|| io::Error::other("the socket closed"));
                return Err(NetworkError::Listen { address: self.shared.config.listen, cause });
            }
            _ => {}
        }
        Ok(())
    }

    fn choose_targets(&mut self) {
        let (shared, roster) = (&self.shared, self.shared.roster());
        let addresses = dialer::addresses(shared.identity, &shared.config, &roster.current);
        self.dialer.set_targets(addresses);
    }

    fn dial(&mut self, key: NetworkKey, addresses: io::Result<Vec<SocketAddr>>) {
        let addresses = match addresses {
            Ok(addresses) => addresses.into_iter().map(multiaddr).collect(),
            Err(error) => return self.on_failed(key, format!("cannot resolve the name: {error}")),
        };
        // Dials from the listening port would collide with the peer's dials to it.
        let options = DialOpts::peer_id(peer_id(&key))
            .condition(PeerCondition::Disconnected)
            .addresses(addresses)
            .allocate_new_port();
        if let Err(error) = self.swarm.dial(options.build()) {
            self.on_failed(key, explain(&error));
        }
    }

    fn on_failed(&mut self, key: NetworkKey, cause: String) {
        // The peer has dialled us meanwhile. If that connection closes, we dial again.
        if self.shared.link(&key).is_some() {
            return;
        }
        self.shared.metrics.network.dial_failures.inc();
        self.shared.set_link(key, None, false);
        if self.dialer.address(&key).is_some() {
            self.shared.metrics.observe_dial_failure(key, &cause, cause == HUNG_UP);
        }
        if cause == HUNG_UP && self.dialer.insist(&key) {
            return;
        }
        if self.dialer.retry(&key) % FAILURES_BETWEEN_WARNINGS == FAILURES_BEFORE_WARNING {
            let (peer, address) = (self.shared.label(&key), self.dialer.address(&key));
            warn!(%peer, address, "cannot connect, and will keep trying: {cause}");
        }
    }

    fn on_ready(&mut self, key: NetworkKey) {
        let Some(link) = self.shared.link(&key) else { return };
        self.dialer.connected(&key);
        self.count_peers();
        self.log(key, "peer connected");
        // It may be fetching a snapshot, which takes many views.
        if !link.state().has_started {
            self.shared.set_link(key, None, false);
        }
    }

    fn on_started(&mut self, key: NetworkKey) {
        let is_news = |link: &Arc<Link>| link.is_reachable() && !link.state().is_announced;
        let Some(link) = self.shared.link(&key).filter(is_news) else { return };
        self.shared.set_link(key, Some(&link), false);
        let height = self.shared.height();
        if let Some((block, outline)) = self.proposed.as_ref().filter(|it| it.0.height() > height) {
            proposals::send_directly(&self.shared, &link, block, outline.as_ref());
        }
    }

    fn close(&mut self, key: NetworkKey, connection: ConnectionId, fault: Option<Fault>) {
        self.swarm.close_connection(connection);
        let Some(Fault { kind, cause }) = fault else { return };
        self.shared.metrics.network.dropped_peers[kind].inc();
        if matches!(kind, PeerFault::Invalid | PeerFault::Flood) {
            self.swarm.behaviour_mut().gate.ban(key);
        }
        // Strangers could fill the log.
        let peer = self.shared.label(&key);
        match self.shared.role(&key) {
            Role::Stranger => debug!(%peer, ?cause, "dropped a peer"),
            _ => warn!(%peer, ?cause, "dropped a peer"),
        }
    }

    fn on_closed(&mut self, key: NetworkKey) {
        let Some(link) = self.shared.roster_mut().links.remove(&key) else { return };
        link.shut(None);
        if link.state().status.is_none() {
            return self.on_failed(key, HUNG_UP.to_owned());
        }
        self.count_peers();
        let was_announced = link.state().is_announced;
        self.shared.set_link(key, None, was_announced);
        self.dialer.retry(&key);
        self.log(key, "peer disconnected");
    }

    fn count_peers(&self) {
        let (roster, peers) = (self.shared.roster(), &self.shared.metrics.network.peers);
        for (direction, inbound) in [(Direction::Inbound, true), (Direction::Outbound, false)] {
            peers[direction].set(roster.ready().filter(|l| l.inbound == inbound).count() as i64);
        }
    }

    fn log(&self, key: NetworkKey, what: &str) {
        let peer = self.shared.label(&key);
        match self.shared.role(&key) {
            Role::Stranger => debug!(%peer, "{what}"),
            _ => info!(%peer, "{what}"),
        }
    }
}

/// Listens at `address`. `[::]` stands for every address of both families, or of IPv4 alone on a
/// machine without IPv6.
fn listen(swarm: &mut Swarm<Behaviour>, address: SocketAddr) -> io::Result<SocketAddr> {
    let is_both = address.is_ipv6() && address.ip().is_unspecified();
    let ipv4 = |port| SocketAddr::from((Ipv4Addr::UNSPECIFIED, port));
    // libp2p sets SO_REUSEPORT, and would share a port with another node without a word.
    let probe = |address| TcpListener::bind(address)?.local_addr();
    let bound = match probe(address) {
        Err(error) if is_both && error.kind() != io::ErrorKind::AddrInUse => {
            probe(ipv4(address.port()))?
        }
        bound => bound?,
    };
    let second = (is_both && bound.is_ipv6()).then(|| probe(ipv4(bound.port()))).transpose()?;
    for address in [bound].into_iter().chain(second) {
        swarm
            .listen_on(multiaddr(address))
            .map_err(|error| io::Error::other(root_cause(&error)))?;
    }
    Ok(bound)
}

fn explain(error: &DialError) -> String {
    match error {
        DialError::WrongPeerId { obtained, .. } => {
            format!("the node there has the key {}", network_key(obtained).unwrap_or_default())
        }
        DialError::Transport(attempts) => match attempts.last() {
            Some((_, TransportError::Other(error))) => root_cause(error),
            _ => error.to_string(),
        },
        _ => root_cause(error),
    }
}
