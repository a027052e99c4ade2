//! Encrypted connections to peers, and what travels over them. `docs/network.md` is the manual.
//!
//! The network has threads of its own, so that no load on the RPC server delays a vote. Each
//! connection is a [`Link`] with one stream for each [`Lane`], which the connection's own task reads
//! and writes: a message crosses no other task between the caller, the socket and the [`Inbox`].

mod command;
mod config;
mod dialer;
mod error;
mod gate;
mod gossip;
mod handler;
mod inbox;
mod lanes;
mod link;
mod muxer;
mod proposals;
mod ration;
mod roster;
mod shared;
mod status;
mod swarm;
pub(crate) mod transport;
pub(crate) mod wire;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use fhs_consensus::{
    Block, ChainState, Height, Message, NetworkKey, Recipient, Transaction, encode,
};
use fhs_driver::{Note, Outline, Piece};
use tokio::runtime::Runtime;
use tokio::task::JoinSet;

use self::command::Command;
pub(crate) use self::command::Fault;
pub use self::config::{NetworkConfig, PeerAddress, PeerEntry, PeerSyntaxError};
pub(crate) use self::dialer::addresses;
pub use self::error::NetworkError;
pub(crate) use self::inbox::{Full, Inbox, Ticket};
pub(crate) use self::link::Link;
pub(crate) use self::roster::Role;
pub(crate) use self::shared::{Archive, NetworkSetup, Shared};
pub use self::transport::{Greeting, greet_peer};
use self::wire::{Control, Lane};

/// A connected peer.
#[derive(Clone, Debug)]
pub(crate) struct PeerInfo {
    pub(crate) key: NetworkKey,
    /// Its name, if it is a validator of the current epoch.
    pub(crate) validator: Option<String>,
    pub(crate) address: SocketAddr,
    /// Whether it dialled us.
    pub(crate) inbound: bool,
    /// The height that it claims to have committed.
    pub(crate) height: Height,
    pub(crate) clock_ahead_us: i64,
}

/// A handle to the running network. No method blocks, and any thread may call them.
#[derive(Clone)]
pub(crate) struct Network {
    shared: Arc<Shared>,
}

impl Network {
    /// Listens, dials and serves the archive. Nothing is delivered until [`Self::attach`].
    pub(crate) fn start(setup: NetworkSetup<'_>) -> Result<(Self, NetworkThreads), NetworkError> {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads((cores / 4).clamp(1, 4))
            .max_blocking_threads(64)
            .thread_name("network")
            .enable_all()
            .build()
            .map_err(|cause| NetworkError::Start { cause: cause.to_string() })?;
        let handle = runtime.handle().clone();
        let mut threads = NetworkThreads { runtime: Some(runtime), tasks: JoinSet::new() };
        let _entered = handle.enter();
        let task = swarm::Task::new(setup)?;
        let shared = task.shared();
        threads.tasks.spawn(task.run());
        Ok((Self { shared }, threads))
    }

    /// Starts to deliver to `inbox`. Peers are told, so that they send again what was dropped until now.
    pub(crate) fn attach(&self, inbox: Arc<dyn Inbox>) {
        self.shared.attach(inbox);
        status::broadcast(&self.shared);
    }

    /// Takes our height and the validators from `committed`. Call it after each commit.
    pub(crate) fn follow(&self, committed: &ChainState) {
        self.shared.follow(committed);
    }

    /// Tells the peers whether they can count on our vote, if we are a validator.
    pub(crate) fn set_voting(&self, can_vote: bool) {
        self.shared.roster_mut().is_abstaining = !can_vote;
        self.shared.metrics.set_voting(can_vote);
        self.shared.status_changed.notify_one();
    }

    /// Sends to those recipients that are connected.
    pub(crate) fn send(&self, to: Recipient, message: Message) {
        let frame: Bytes = encode(&Control::Consensus(message)).into();
        self.shared.roster().for_each(to, |link| {
            link.send(Lane::Control, frame.clone());
        });
    }

    /// Sends our proposal to every peer.
    pub(crate) fn publish(&self, block: Arc<Block>, outline: Option<Arc<Outline>>) {
        self.shared.command(Command::Publish(block, outline));
    }

    /// Sends another's good proposal to the peers that have no connection to its author.
    pub(crate) fn relay(&self, from: NetworkKey, block: &Block, outline: Option<&Arc<Outline>>) {
        proposals::relay(&self.shared, from, block, outline);
    }

    /// Sends it on through the mesh.
    pub(crate) fn gossip(&self, outline: Arc<Outline>) {
        self.shared.command(Command::Gossip(outline));
    }

    pub(crate) fn send_note(&self, peer: NetworkKey, note: &Note) {
        self.shared.link(&peer).map(|link| link.send(Lane::Notes, encode(note).into()));
    }

    pub(crate) fn send_piece(&self, peer: NetworkKey, piece: &Piece) {
        self.shared.link(&peer).map(|link| link.send(Lane::Batches, piece.encode()));
    }

    /// Holds followers' blocks and sync to so many bytes a second, or lets them go.
    pub(crate) fn set_ration(&self, bytes_per_second: Option<u64>) {
        self.shared.ration.set(bytes_per_second);
    }

    /// Sends as many of `transactions` as `peer`'s queue has room for.
    pub(crate) fn send_transactions(&self, peer: NetworkKey, mut transactions: &[Transaction]) {
        let Some(link) = self.shared.link(&peer) else { return };
        while !transactions.is_empty() {
            let (frame, count) = wire::encode_batch(transactions);
            if !link.send(Lane::Transactions, frame) {
                break;
            }
            transactions = &transactions[count..];
        }
    }

    /// Drops `peer` for a while, for sending what no honest node would, such as a forged QC.
    pub(crate) fn punish(&self, peer: NetworkKey, cause: impl ToString) {
        if let Some(link) = self.shared.link(&peer) {
            link.close(Fault::invalid(cause));
        }
    }

    /// The connected peers, by key.
    pub(crate) fn peers(&self) -> Vec<PeerInfo> {
        let roster = self.shared.roster();
        let clock_ahead_us = |link: &Link| link.state().clock_ahead_us;
        let describe = |link: &Arc<Link>| PeerInfo {
            key: link.key,
            validator: roster.name(&link.key).map(str::to_owned),
            address: link.address,
            inbound: link.inbound,
            height: link.claim().map_or(Height(0), |(_, height)| height),
            clock_ahead_us: clock_ahead_us(link),
        };
        roster.ready().map(describe).collect()
    }

    pub(crate) fn shared(&self) -> &Arc<Shared> {
        &self.shared
    }
}

/// Keeps the network running. Dropping it closes every connection.
pub(crate) struct NetworkThreads {
    runtime: Option<Runtime>,
    tasks: JoinSet<NetworkError>,
}

impl NetworkThreads {
    /// Runs a task that the node cannot do without on the network's threads.
    pub(crate) fn spawn(&mut self, task: impl Future<Output = NetworkError> + Send + 'static) {
        if let Some(runtime) = &self.runtime {
            self.tasks.spawn_on(task, runtime.handle());
        }
    }

    /// Resolves only if the network dies, which the node must not outlive. Safe to cancel.
    pub(crate) async fn failed(&mut self) -> NetworkError {
        match self.tasks.join_next().await {
            Some(Ok(error)) => error,
            Some(Err(panic)) => NetworkError::Stopped { cause: panic.to_string() },
            None => std::future::pending().await,
        }
    }

    /// Closes every connection, and waits for reads of the store to end.
    pub(crate) async fn stop(mut self) {
        if let Some(runtime) = self.runtime.take() {
            let stop = move || runtime.shutdown_timeout(Duration::from_secs(2));
            drop(tokio::task::spawn_blocking(stop).await);
        }
    }
}

impl Drop for NetworkThreads {
    fn drop(&mut self) {
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}
