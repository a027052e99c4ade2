//! What the hostile peer does in the background to stay connected. It is built on stock libp2p
//! behaviours, and shares only the handshake and the encodings with the node.

use std::sync::Arc;
use std::time::Duration;

use borsh::BorshDeserialize;
use bytes::Bytes;
use fhs_consensus::limits::MAX_ENCODED_BLOCK_BYTES;
use fhs_consensus::{Block, Hash, Message, NetworkKey, Qc, encode};
use fhs_driver::Piece;
use fhs_node::wire::{self, Control, Hello, Lane, Request, Response, Status, TOPIC};
use futures::{AsyncWriteExt, StreamExt};
use libp2p::gossipsub::{self, IdentTopic, MessageAuthenticity, ValidationMode};
use libp2p::identity::Keypair;
use libp2p::swarm::{self, NetworkBehaviour, SwarmEvent};
use libp2p::{PeerId, Stream, StreamProtocol, Swarm};
use parking_lot::Mutex;
use tokio::sync::{Mutex as AsyncMutex, mpsc, oneshot};
use tokio::time::{sleep, timeout};

use super::{Heard, Job, State};
use crate::PATIENCE;

const STATUS_INTERVAL: Duration = Duration::from_millis(200);
const OPEN_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(NetworkBehaviour)]
pub(super) struct Behaviour {
    streams: libp2p_stream::Behaviour,
    pub(super) gossipsub: gossipsub::Behaviour,
}

/// Our end of one connection.
pub(super) struct Connection {
    peer: PeerId,
    control: libp2p_stream::Control,
    /// Each lane is opened when it is first written to.
    lanes: [AsyncMutex<Option<Stream>>; Lane::ALL.len()],
    /// Held for the length of a request.
    turn: AsyncMutex<()>,
    awaited: Mutex<Option<oneshot::Sender<Bytes>>>,
}

impl Connection {
    pub(super) async fn open(&self, lane: Lane) -> Option<Stream> {
        self.open_protocol(lane.protocol()).await
    }

    pub(super) async fn open_protocol(&self, protocol: &'static str) -> Option<Stream> {
        let mut control = self.control.clone();
        let opening = control.open_stream(self.peer, StreamProtocol::new(protocol));
        timeout(OPEN_TIMEOUT, opening).await.ok()?.ok()
    }

    pub(super) async fn write(&self, lane: Lane, bytes: &[u8]) -> bool {
        let mut slot = self.lanes[lane as usize].lock().await;
        if slot.is_none() {
            *slot = self.open(lane).await;
        }
        let Some(stream) = slot.as_mut() else { return false };
        let writing = async { stream.write_all(bytes).await.and(stream.flush().await) };
        matches!(timeout(PATIENCE, writing).await, Ok(Ok(())))
    }

    async fn send(&self, lane: Lane, frame: Vec<u8>) -> bool {
        self.write(lane, &encode(&frame)).await
    }

    pub(super) async fn request(&self, request: Request) -> Option<Response> {
        let (_turn, (sender, answer)) = (self.turn.lock().await, oneshot::channel());
        *self.awaited.lock() = Some(sender);
        self.send(Lane::Requests, encode(&request)).await;
        borsh::from_slice(&timeout(PATIENCE, answer).await.ok()?.ok()?).ok()
    }
}

fn behaviour() -> Behaviour {
    let config = gossipsub::ConfigBuilder::default()
        .validation_mode(ValidationMode::Anonymous)
        .validate_messages()
        .message_id_fn(|message| Hash::of(&message.data).0.into())
        .max_transmit_size(4 * MAX_ENCODED_BLOCK_BYTES)
        .build()
        .expect("a sound configuration");
    let mut gossipsub = gossipsub::Behaviour::new(MessageAuthenticity::Anonymous, config)
        .expect("anonymous mode needs no key");
    gossipsub.subscribe(&IdentTopic::new(TOPIC)).expect("every topic is allowed");
    Behaviour { streams: libp2p_stream::Behaviour::new(), gossipsub }
}

pub(super) async fn run(
    keys: Keypair,
    genesis_hash: Hash,
    state: Arc<Mutex<State>>,
    mut jobs: mpsc::UnboundedReceiver<Job>,
) {
    let transport = wire::unguarded(&keys, genesis_hash).expect("cannot make a transport");
    let config = swarm::Config::with_tokio_executor().with_idle_connection_timeout(PATIENCE);
    let mut swarm = Swarm::new(transport, behaviour(), keys.public().to_peer_id(), config);
    let mut control = swarm.behaviour().streams.new_control();
    let takes_batches = state.lock().takes_batches;
    for lane in Lane::ALL.into_iter().filter(|lane| takes_batches || !lane.is_optional()) {
        let incoming = control.accept(StreamProtocol::new(lane.protocol())).expect("a new lane");
        let state = state.clone();
        tokio::spawn(incoming.for_each_concurrent(None, move |(peer, stream)| {
            read(state.clone(), key_of(&peer), lane, stream)
        }));
    }
    loop {
        let event = tokio::select! {
            Some(job) = jobs.recv() => { job(&mut swarm); continue }
            event = swarm.select_next_some() => event,
        };
        match event {
            SwarmEvent::ConnectionEstablished { peer_id: peer, num_established, .. }
                if num_established.get() == 1 =>
            {
                let (lanes, turn, awaited) = Default::default();
                let control = control.clone();
                let connection = Arc::new(Connection { peer, control, lanes, turn, awaited });
                state.lock().connections.insert(key_of(&peer), connection.clone());
                tokio::spawn(send_statuses(state.clone(), connection));
            }
            SwarmEvent::ConnectionClosed { peer_id, num_established: 0, .. } => {
                let (mut state, key) = (state.lock(), key_of(&peer_id));
                state.connections.remove(&key).inspect(|ended| drop(ended.awaited.lock().take()));
                state.statuses.remove(&key);
                *state.hang_ups.entry(key).or_default() += 1;
            }
            SwarmEvent::Behaviour(BehaviourEvent::Gossipsub(gossipsub::Event::Message {
                message,
                ..
            })) => state.lock().note_block(message.data.into()),
            _ => {}
        }
    }
}

fn key_of(peer: &PeerId) -> NetworkKey {
    wire::network_key(peer).expect("nodes have Ed25519 keys")
}

async fn send_statuses(state: Arc<Mutex<State>>, connection: Arc<Connection>) {
    if state.lock().takes_batches {
        let hello = Hello { version: "hostile".into(), takes_transactions: true };
        connection.send(Lane::Notes, encode(&hello)).await;
    }
    loop {
        let status = state.lock().own_status();
        if let Some(status) = status
            && !connection.send(Lane::Control, encode(&Control::Status(status))).await
        {
            return;
        }
        sleep(STATUS_INTERVAL).await;
    }
}

async fn read(state: Arc<Mutex<State>>, from: NetworkKey, lane: Lane, mut stream: Stream) {
    while let Ok(length) = wire::read_length(&mut stream, lane).await
        && let Ok(frame) = wire::read_body(&mut stream, length).await
    {
        let Some(connection) = state.lock().connections.get(&from).cloned() else { continue };
        match lane {
            Lane::Control => {
                let control = borsh::from_slice(&frame).expect("a node sent a malformed frame");
                state.lock().note_control(from, control);
            }
            Lane::Proposals => state.lock().note_block(frame),
            Lane::Transactions => {
                if let Some(tap) = &state.lock().tap {
                    let mut rest = &frame[..];
                    let batch = std::iter::from_fn(|| Bytes::deserialize(&mut rest).ok());
                    drop(tap.send(Heard::Transactions(batch.collect())));
                }
            }
            Lane::Notes => {}
            Lane::Batches => {
                let piece = Piece::decode(&frame).expect("a node sent a malformed piece");
                let through = piece.offset + piece.bytes.len() as u64;
                state.lock().owed_receipts.extend(piece.wants_receipt.then_some((from, through)));
            }
            Lane::Requests => {
                let request = borsh::from_slice(&frame).expect("a node sent a malformed request");
                if let Some(response) = answer(&state, request).await {
                    connection.send(Lane::Responses, encode(&response)).await;
                }
            }
            Lane::Responses => {
                state.lock().responses += 1;
                connection.awaited.lock().take().map(|awaited| awaited.send(frame));
            }
        }
    }
}

async fn answer(state: &Mutex<State>, request: Request) -> Option<Response> {
    let (honest, tamper) = {
        let mut state = state.lock();
        state.requests.push(request);
        let (key, tamper) = state.upstream.clone()?;
        (state.connections.get(&key)?.clone(), tamper)
    };
    tamper(request, honest.request(request).await?)
}

impl State {
    fn own_status(&self) -> Option<Status> {
        let mirrored = self.upstream.as_ref().and_then(|(key, _)| self.statuses.get(key));
        let status = self.claim.as_ref().or(mirrored).cloned().unwrap_or_default();
        (!self.is_mute).then_some(status)
    }

    fn note_control(&mut self, from: NetworkKey, control: Control) {
        match control {
            Control::Consensus(message) if let Some(tap) = &self.tap => {
                drop(tap.send(Heard::Message(from, message)));
            }
            Control::Status(status) => drop(self.statuses.insert(from, status)),
            Control::Consensus(Message::Qc(qc)) => self.note_qc(qc),
            Control::Consensus(Message::NewView(new_view)) => {
                self.note_qc(new_view.high_qc.clone());
                self.new_views.insert(from, *new_view);
            }
            Control::Consensus(_) => {}
        }
    }

    fn note_block(&mut self, encoded: Bytes) {
        let block = Block::decode(encoded).expect("a node sent a malformed block");
        if let Some(tap) = &self.tap {
            return drop(tap.send(Heard::Block(Arc::new(block))));
        }
        self.note_qc(block.header().parent.clone());
        self.blocks.insert(block.hash(), Arc::new(block));
    }

    fn note_qc(&mut self, qc: Qc) {
        if self.high_qc.as_ref().is_none_or(|high| high.ballot.round() < qc.ballot.round()) {
            self.high_qc = Some(qc);
        }
    }
}
