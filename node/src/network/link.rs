//! One connection: its queues, and what is known of the peer.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use fhs_consensus::limits::MAX_ENCODED_BLOCK_BYTES;
use fhs_consensus::{Bucket, Height, Message, NetworkKey, encode};
use fhs_driver::Dialect;
use fhs_monitoring::{Channel, Metrics, PeerTraffic};
use libp2p::swarm::ConnectionId;
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};
use tokio::time::Instant;

use super::Fault;
use super::command::Command;
use super::wire::{Hello, Lane, Request, Status};

/// Proposals from one peer that the driver has yet to judge.
pub(super) const UNJUDGED_PROPOSAL_BYTES: usize = 2 * MAX_ENCODED_BLOCK_BYTES;

/// Our requests that one peer has yet to answer.
const MAX_OPEN_REQUESTS: usize = 16;

/// What a queued frame takes up besides its bytes.
const FRAME_OVERHEAD_BYTES: usize = 128;

/// Frames to write, each holding its share of the queue's bytes.
pub(super) type Outgoing = mpsc::UnboundedReceiver<(Bytes, OwnedSemaphorePermit)>;

/// One lane's queue. A frame that is larger than the queue has it to itself.
struct Outbox {
    frames: mpsc::UnboundedSender<(Bytes, OwnedSemaphorePermit)>,
    room: Arc<Semaphore>,
    capacity_bytes: usize,
}

impl Outbox {
    fn new(lane: Lane) -> (Self, Outgoing) {
        let capacity_bytes = match lane {
            Lane::Control => 4 << 20,
            // Every peer's queue points to the same blocks.
            Lane::Proposals => 16 << 20,
            Lane::Transactions | Lane::Batches => 8 << 20,
            Lane::Requests => 64 << 10,
            Lane::Responses | Lane::Notes => 1 << 20,
        };
        let (frames, outgoing) = mpsc::unbounded_channel();
        (Self { frames, room: Arc::new(Semaphore::new(capacity_bytes)), capacity_bytes }, outgoing)
    }

    fn cost(&self, frame: &Bytes) -> u32 {
        (frame.len() + FRAME_OVERHEAD_BYTES).min(self.capacity_bytes) as u32
    }
}

/// A rate limit that grows with the chain's pace, as honest traffic does.
pub(super) struct Allowance {
    bucket: Bucket<Instant>,
    per_block: u64,
    height: Height,
}

impl Allowance {
    fn new(per_block: u64) -> Self {
        Self { bucket: Bucket::new(100, 500), per_block, height: Height(0) }
    }

    /// Takes one message's worth, if it is there, given our committed height.
    pub(super) fn try_take(&mut self, height: Height) -> bool {
        let blocks = height.since(std::mem::replace(&mut self.height, height));
        self.bucket.grant(blocks.saturating_mul(self.per_block));
        self.bucket.try_take(Instant::now())
    }
}

pub(super) struct LinkState {
    /// Until the first one arrives, the peer may yet refuse the connection.
    pub(super) status: Option<Status>,
    /// Whether any status has said that the peer is done starting. Until then it drops what we send.
    pub(super) has_started: bool,
    /// Unknown until its hello arrives, or it turns down our lane for notes.
    pub(super) dialect: Option<Dialect>,
    pub(super) hello: Option<Hello>,
    pub(super) traffic: PeerTraffic,
    pub(super) clock_ahead_us: i64,
    /// Ticks since the last frame. Ticks, not time: a pause of our own is not the peer's silence.
    pub(super) silent_ticks: u32,
    /// Frames since the last tick, of the kinds that are read however fast they come.
    pub(super) recent_frames: u32,
    pub(super) messages: Allowance,
    pub(super) proposals: Allowance,
    /// The last few messages of a peer that is no validator, in case it is about to become one.
    pub(super) early: VecDeque<Message>,
    /// Where each open request's answer goes, oldest first.
    pub(super) awaited: VecDeque<oneshot::Sender<Bytes>>,
    /// Whether the driver has been told that the peer is reachable.
    pub(super) is_announced: bool,
    pub(super) is_closed: bool,
}

/// A connection that has passed the handshake.
pub(crate) struct Link {
    pub(crate) key: NetworkKey,
    pub(super) connection: ConnectionId,
    pub(super) address: SocketAddr,
    pub(super) inbound: bool,
    pub(super) unjudged: Arc<Semaphore>,
    outboxes: Vec<Outbox>,
    state: Mutex<LinkState>,
    commands: mpsc::UnboundedSender<Command>,
    metrics: Arc<Metrics>,
}

impl Link {
    /// Also returns the far end of each lane's queue, in the order of [`Lane::ALL`].
    pub(super) fn new(
        (commands, metrics): (mpsc::UnboundedSender<Command>, Arc<Metrics>),
        traffic: PeerTraffic,
        key: NetworkKey,
        connection: ConnectionId,
        address: SocketAddr,
        inbound: bool,
    ) -> (Arc<Self>, Vec<Outgoing>) {
        let (outboxes, outgoing) = Lane::ALL.into_iter().map(Outbox::new).unzip();
        let state = LinkState {
            status: None,
            has_started: false,
            dialect: None,
            hello: None,
            traffic,
            clock_ahead_us: 0,
            silent_ticks: 0,
            recent_frames: 0,
            messages: Allowance::new(8),
            proposals: Allowance::new(2),
            early: VecDeque::new(),
            awaited: VecDeque::new(),
            is_announced: false,
            is_closed: false,
        };
        let link = Self {
            key,
            connection,
            address,
            inbound,
            unjudged: Arc::new(Semaphore::new(UNJUDGED_PROPOSAL_BYTES)),
            outboxes,
            state: Mutex::new(state),
            commands,
            metrics,
        };
        (Arc::new(link), outgoing)
    }

    pub(super) fn state(&self) -> MutexGuard<'_, LinkState> {
        self.state.lock()
    }

    /// Whether the peer has accepted the connection too, and it is still open.
    pub(crate) fn is_ready(&self) -> bool {
        let state = self.state();
        state.status.is_some() && !state.is_closed
    }

    /// Whether the peer takes proposals, consensus messages and transactions on this connection.
    pub(super) fn is_reachable(&self) -> bool {
        self.for_driver().is_some()
    }

    /// What the driver knows of a reachable peer.
    pub(super) fn for_driver(&self) -> Option<fhs_driver::Link> {
        let state = self.state();
        let dialect = state.dialect.filter(|_| state.has_started && !state.is_closed)?;
        let takes_transactions = state.hello.as_ref().is_none_or(|hello| hello.takes_transactions);
        Some(fhs_driver::Link { dialect, takes_transactions })
    }

    pub(super) fn dialect(&self) -> Option<Dialect> {
        self.state().dialect
    }

    /// Notes what the peer understands: batches if it has said `hello`. Only the first call counts.
    pub(super) fn set_dialect(&self, hello: Option<Hello>) {
        let mut state = self.state();
        if state.dialect.is_none() {
            state.dialect = Some(if hello.is_some() { Dialect::Batches } else { Dialect::Blocks });
            state.hello = hello;
            drop(self.commands.send(Command::Started(self.key)));
        }
    }

    pub(super) fn count_sent(&self, channel: Channel, bytes: usize) {
        self.metrics.network.sent_bytes[channel].inc_by(bytes as u64);
        self.state().traffic.sent_bytes[channel].inc_by(bytes as u64);
    }

    pub(super) fn count_received(&self, channel: Channel, bytes: usize) {
        self.metrics.network.received_bytes[channel].inc_by(bytes as u64);
        self.state().traffic.received_bytes[channel].inc_by(bytes as u64);
    }

    /// The oldest and the newest block that the peer claims to hold.
    pub(crate) fn claim(&self) -> Option<(Height, Height)> {
        let state = self.state();
        let status = state.status.as_ref().filter(|_| !state.is_closed)?;
        Some((status.oldest, status.height))
    }

    /// Takes in a claim that is fresher than the peer's last status.
    pub(crate) fn raise_claim(&self, height: Height) {
        if let Some(status) = &mut self.state().status {
            status.height = status.height.max(height);
        }
    }

    /// Queues a frame, and says whether there was room.
    pub(super) fn send(&self, lane: Lane, frame: Bytes) -> bool {
        let outbox = &self.outboxes[lane as usize];
        match outbox.room.clone().try_acquire_many_owned(outbox.cost(&frame)) {
            Ok(share) if frame.len() <= lane.max_frame_bytes() => {
                outbox.frames.send((frame, share)).is_ok()
            }
            _ => {
                self.metrics.network.dropped_messages[lane.channel()].inc();
                false
            }
        }
    }

    /// Queues the answer to the peer's oldest request, once there is room.
    pub(super) async fn respond(&self, frame: Bytes) {
        let outbox = &self.outboxes[Lane::Responses as usize];
        if let Ok(share) = outbox.room.clone().acquire_many_owned(outbox.cost(&frame)).await {
            drop(outbox.frames.send((frame, share)));
        }
    }

    /// Sends a request. The receiver fails if the peer goes, or has too many open already.
    pub(crate) fn request(&self, request: Request) -> oneshot::Receiver<Bytes> {
        let (sender, receiver) = oneshot::channel();
        let mut state = self.state();
        let has_room = !state.is_closed && state.awaited.len() < MAX_OPEN_REQUESTS;
        if has_room && self.send(Lane::Requests, encode(&request).into()) {
            state.awaited.push_back(sender);
        }
        receiver
    }

    /// Closes the connection for a fault of the peer's.
    pub(crate) fn close(&self, fault: Fault) {
        self.shut(Some(fault));
    }

    /// Closes the connection, unless that is under way.
    pub(super) fn shut(&self, fault: Option<Fault>) {
        let mut state = self.state();
        state.awaited.clear();
        if !std::mem::replace(&mut state.is_closed, true) {
            let (key, connection) = (self.key, self.connection);
            drop(self.commands.send(Command::Close { key, connection, fault }));
        }
    }
}
