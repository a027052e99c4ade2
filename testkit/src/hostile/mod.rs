//! A peer that speaks the node's real wire protocol and keeps none of its rules.

mod liar;
mod offences;
mod renegade;
mod siege;
mod tasks;
mod topics;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use fhs_consensus::{Block, Hash, Message, NetworkKey, NewView, Qc, encode};
pub use fhs_node::wire::{Control, Lane, Request, Response, Status};
use fhs_node::wire::{TOPIC, multiaddr, peer_id};
use futures::AsyncWriteExt;
use libp2p::gossipsub::IdentTopic;
use libp2p::identity::Keypair;
use libp2p::swarm::dial_opts::DialOpts;
use libp2p::{Stream, Swarm};
use parking_lot::Mutex;
use tokio::runtime::Runtime;
use tokio::sync::{mpsc, oneshot};

pub use self::liar::Liar;
pub use self::offences::Traitor;
pub use self::renegade::Attack;
pub use self::siege::Siege;
use self::tasks::{Behaviour, Connection};
use crate::{Node, wait_for, wait_until};

/// Turns an honest node's answer into ours, or into silence.
type Tamper = Arc<dyn Fn(Request, Response) -> Option<Response> + Send + Sync>;

type Job = Box<dyn FnOnce(&mut Swarm<Behaviour>) + Send>;

/// Something that a node has sent.
enum Heard {
    Block(Arc<Block>),
    Message(NetworkKey, Message),
    Transactions(Vec<Bytes>),
}

/// What the peer has heard, and how it is to behave.
#[derive(Default)]
struct State {
    connections: BTreeMap<NetworkKey, Arc<Connection>>,
    /// How often each node has hung up on us.
    hang_ups: BTreeMap<NetworkKey, usize>,
    statuses: BTreeMap<NetworkKey, Status>,
    blocks: BTreeMap<Hash, Arc<Block>>,
    high_qc: Option<Qc>,
    /// Each node's latest.
    new_views: BTreeMap<NetworkKey, NewView>,
    requests: Vec<Request>,
    responses: usize,
    claim: Option<Status>,
    is_mute: bool,
    /// Whether it passes for a release that takes batches, and so is sent outlines.
    takes_batches: bool,
    /// The receipts that nodes have asked for.
    owed_receipts: Vec<(NetworkKey, u64)>,
    upstream: Option<(NetworkKey, Tamper)>,
    /// If set, it is given what the peer hears, in place of the notes above.
    tap: Option<std::sync::mpsc::Sender<Heard>>,
}

/// The peer. Left alone it sends a status now and then, reads all that it is sent, and answers no
/// request. Every method blocks.
pub struct Hostile {
    key: NetworkKey,
    state: Arc<Mutex<State>>,
    jobs: mpsc::UnboundedSender<Job>,
    runtime: Runtime,
}

impl Hostile {
    /// A peer with a new key.
    pub fn stranger(genesis_hash: Hash) -> Self {
        Self::new(&rand::random(), genesis_hash)
    }

    /// A peer with the network key of this seed.
    pub fn new(seed: &[u8; 32], genesis_hash: Hash) -> Self {
        Self::start(seed, genesis_hash, State::default())
    }

    /// The same, passing for a release that takes batches.
    pub fn modern(seed: &[u8; 32], genesis_hash: Hash) -> Self {
        Self::start(seed, genesis_hash, State { takes_batches: true, ..State::default() })
    }

    fn start(seed: &[u8; 32], genesis_hash: Hash, state: State) -> Self {
        let mut builder = tokio::runtime::Builder::new_multi_thread();
        let runtime = builder.worker_threads(1).enable_all().build().expect("no runtime");
        let keys = Keypair::ed25519_from_bytes(*seed).expect("any seed is a key");
        let key = fhs_node::wire::network_key(&keys.public().to_peer_id()).expect("it is Ed25519");
        let (state, (jobs, queue)) = (Arc::new(Mutex::new(state)), mpsc::unbounded_channel());
        runtime.spawn(tasks::run(keys, genesis_hash, Arc::clone(&state), queue));
        Self { key, state, jobs, runtime }
    }

    /// Its identity.
    pub fn key(&self) -> NetworkKey {
        self.key
    }

    fn with_swarm<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Swarm<Behaviour>) -> T + Send + 'static,
    ) -> T {
        let (sender, outcome) = oneshot::channel();
        drop(self.jobs.send(Box::new(move |swarm| drop(sender.send(job(swarm))))));
        outcome.blocking_recv().expect("the hostile peer has died")
    }

    /// Accepts connections at `address`.
    pub fn listen(&self, address: SocketAddr) {
        self.with_swarm(move |swarm| swarm.listen_on(multiaddr(address)).expect("cannot listen"));
    }

    /// Dials `node` once, unless it is connected or being dialled.
    pub fn dial(&self, node: &Node) {
        self.dial_address(node.key(), node.peer_address());
    }

    fn dial_address(&self, key: NetworkKey, address: SocketAddr) {
        let options = DialOpts::peer_id(peer_id(&key))
            .addresses(vec![multiaddr(address)])
            .allocate_new_port();
        self.with_swarm(move |swarm| drop(swarm.dial(options.build())));
    }

    /// Dials `node` until it lets us in.
    #[track_caller]
    pub fn connect(&self, node: &Node) {
        wait_until(&format!("{} to let the hostile peer in", node.name()), || {
            self.dial(node);
            self.is_connected(node)
        });
    }

    /// Whether `node` has accepted our connection, and it is still open.
    pub fn is_connected(&self, node: &Node) -> bool {
        self.status_of(node).is_some()
    }

    /// The last status that `node` sent over the open connection.
    pub fn status_of(&self, node: &Node) -> Option<Status> {
        let key = node.key();
        self.state.lock().statuses.get(&key).cloned()
    }

    /// How many of our connections to `node` have ended.
    pub fn hang_ups(&self, node: &Node) -> usize {
        let key = node.key();
        self.state.lock().hang_ups.get(&key).copied().unwrap_or(0)
    }

    /// Sends this status from now on.
    pub fn claim(&self, status: Status) {
        self.state.lock().claim = Some(status);
    }

    /// Stops sending statuses.
    pub fn go_mute(&self) {
        self.state.lock().is_mute = true;
    }

    /// Passes for `honest`, which must be connected: repeats its status, and answers each request
    /// with what `tamper` makes of its answer.
    pub fn mirror(
        &self,
        honest: &Node,
        tamper: impl Fn(Request, Response) -> Option<Response> + Send + Sync + 'static,
    ) {
        let key = honest.key();
        self.state.lock().upstream = Some((key, Arc::new(tamper)));
    }

    /// Every request that we have been sent.
    pub fn requests(&self) -> Vec<Request> {
        self.state.lock().requests.clone()
    }

    /// How many answers we have been sent.
    pub fn responses(&self) -> usize {
        self.state.lock().responses
    }

    /// Every proposal that we have been sent.
    pub fn proposals(&self) -> Vec<Arc<Block>> {
        self.state.lock().blocks.values().cloned().collect()
    }

    /// The highest QC that we have seen, with its block if we have seen that too.
    pub fn certified(&self) -> Option<(Qc, Arc<Block>)> {
        let state = self.state.lock();
        let qc = state.high_qc.clone()?;
        state.blocks.get(&qc.block()).map(|block| (qc, block.clone()))
    }

    fn connection(&self, node: &Node) -> Option<Arc<Connection>> {
        let key = node.key();
        self.state.lock().connections.get(&key).cloned()
    }

    /// Writes bytes to a lane as they are. Says whether the connection took them.
    pub fn write(&self, node: &Node, lane: Lane, bytes: &[u8]) -> bool {
        self.connection(node).is_some_and(|link| self.runtime.block_on(link.write(lane, bytes)))
    }

    /// Writes one frame to a lane. Says whether the connection took it.
    pub fn send(&self, node: &Node, lane: Lane, frame: &[u8]) -> bool {
        self.write(node, lane, &encode(&frame))
    }

    /// Writes one frame in the background, if the node with this key is connected.
    fn post(&self, key: NetworkKey, lane: Lane, frame: Vec<u8>) {
        if let Some(link) = self.state.lock().connections.get(&key).cloned() {
            self.runtime.spawn(async move { link.write(lane, &encode(&frame)).await });
        }
    }

    /// Sends a consensus message. Says whether the connection took it.
    pub fn message(&self, node: &Node, message: Message) -> bool {
        self.send(node, Lane::Control, &encode(&Control::Consensus(message)))
    }

    /// Asks `node` for something, and waits for the answer.
    pub fn request(&self, node: &Node, request: Request) -> Option<Response> {
        self.ask(node.key(), request)
    }

    fn ask(&self, key: NetworkKey, request: Request) -> Option<Response> {
        let link = self.state.lock().connections.get(&key).cloned()?;
        self.runtime.block_on(link.request(request))
    }

    /// Opens another stream for `lane`, writes `bytes` to it, and hands it over still open.
    pub fn open(&self, node: &Node, lane: Lane, bytes: &[u8]) -> Option<Stream> {
        let connection = self.connection(node)?;
        self.runtime.block_on(async {
            let mut stream = connection.open(lane).await?;
            stream.write_all(bytes).await.ok()?;
            stream.flush().await.ok().map(|()| stream)
        })
    }

    /// Publishes `data` as a proposal, once every connected node has subscribed.
    #[track_caller]
    pub fn gossip(&self, data: &Bytes) {
        wait_for("the nodes to subscribe to proposals", || {
            let data = data.to_vec();
            self.with_swarm(move |swarm| {
                let gossipsub = &mut swarm.behaviour_mut().gossipsub;
                let is_ready = gossipsub.all_peers().all(|(_, topics)| !topics.is_empty());
                is_ready.then(|| drop(gossipsub.publish(IdentTopic::new(TOPIC), data)))
            })
        });
    }
}
