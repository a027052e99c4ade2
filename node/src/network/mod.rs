//! Encrypted connections to peers, and what travels over them. `docs/network.md` is the manual.
//!
//! The network has threads of its own, so that no load on the RPC server delays a vote. Each
//! connection is a [`Link`] with one stream for each [`Lane`], which the connection's own task reads
//! and writes: a message crosses no other task between the caller, the socket and the [`Inbox`].

mod admission;
mod bucket;
mod config;
mod dialer;
mod gossip;
mod handler;
mod inbox;
mod lanes;
mod link;
mod muxer;
mod proposals;
mod roster;
mod shared;
mod status;
mod swarm;
pub(crate) mod transport;
pub(crate) mod wire;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use fhs_consensus::{
    Block, ChainState, Hash, Height, Message, NetworkKey, Recipient, Transaction, encode,
};
use fhs_ledger::Store;
use fhs_monitoring::Metrics;
use tokio::runtime::Runtime;
use tokio::task::JoinSet;

pub(crate) use self::bucket::Bucket;
pub use self::config::{NetworkConfig, PeerAddress, PeerEntry, PeerSyntaxError};
pub(crate) use self::dialer::addresses;
pub(crate) use self::inbox::{Full, Inbox};
pub(crate) use self::link::{Fault, Link};
pub(crate) use self::proposals::Ticket;
pub(crate) use self::roster::Role;
use self::shared::Command;
pub(crate) use self::shared::Shared;
pub use self::transport::{Greeting, greet_peer};
use self::wire::{Control, Lane};
use crate::sync::{self, SyncStatus};

/// What the network starts from.
pub(crate) struct NetworkSetup<'a> {
    pub(crate) config: NetworkConfig,
    /// How many inbound connections may be shaking hands at once.
    pub(crate) max_handshakes: usize,
    /// The Ed25519 seed of this node's [`NetworkKey`].
    pub(crate) secret: &'a [u8; 32],
    /// The state after the last committed block.
    pub(crate) committed: &'a ChainState,
    /// What peers are served from.
    pub(crate) store: Arc<Store>,
    pub(crate) metrics: Arc<Metrics>,
}

/// Why the network could not start, or has stopped.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message is its documentation")]
pub enum NetworkError {
    #[error("cannot listen for peers on {address}: {cause}")]
    Listen { address: SocketAddr, cause: io::Error },
    #[error("cannot start the network: {cause}")]
    Start { cause: String },
    #[error("the network has stopped: {cause}")]
    Stopped { cause: String },
}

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
    /// Listens, dials and serves the store. Nothing is delivered or synced until [`Self::attach`].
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
        threads.tasks.spawn(sync::keep_up(shared.clone()));
        Ok((Self { shared }, threads))
    }

    /// Starts to deliver to `inbox`, and to download blocks whenever we fall behind. Peers are told,
    /// so that they send again what was dropped until now.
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
    pub(crate) fn publish(&self, block: Arc<Block>) {
        self.shared.command(Command::Publish(block));
    }

    /// Sends the longest prefix of `transactions` that `peer`'s queue has room for, and returns its
    /// length. That is 0 if the peer is not connected.
    pub(crate) fn send_transactions(
        &self,
        peer: NetworkKey,
        transactions: &[Transaction],
    ) -> usize {
        let Some(link) = self.shared.link(&peer) else { return 0 };
        let mut sent = 0;
        while sent < transactions.len() {
            let (frame, count) = wire::encode_batch(&transactions[sent..]);
            if !link.send(Lane::Transactions, frame) {
                break;
            }
            sent += count;
        }
        sent
    }

    /// Asks `from` for a block, or another peer if it is not connected. An answer goes to
    /// [`Inbox::fetched`]; nothing is retried.
    pub(crate) fn fetch(&self, block: Hash, from: NetworkKey) {
        sync::fetch(&self.shared, block, from);
    }

    /// Says that `peer` seems to have committed blocks that we lack.
    pub(crate) fn hint_sync(&self, peer: NetworkKey) {
        if let Some(link) = self.shared.link(&peer) {
            link.raise_claim(self.shared.height() + 1);
        }
        self.shared.sync.hurry();
    }

    /// Drops `peer` for a while, for sending what no honest node would, such as a forged QC.
    pub(crate) fn punish(&self, peer: NetworkKey, cause: impl ToString) {
        if let Some(link) = self.shared.link(&peer) {
            link.close(Fault::invalid(cause));
        }
    }

    /// Whether `peer` is connected, and done starting.
    pub(crate) fn is_reachable(&self, peer: &NetworkKey) -> bool {
        self.shared.link(peer).is_some_and(|link| link.is_reachable())
    }

    /// The connected peers, by key.
    pub(crate) fn peers(&self) -> Vec<PeerInfo> {
        let roster = self.shared.roster();
        let describe = |link: &Arc<Link>| PeerInfo {
            key: link.key,
            validator: roster.name(&link.key).map(str::to_owned),
            address: link.address,
            inbound: link.inbound,
            height: link.claim().map_or(Height(0), |(_, height)| height),
            clock_ahead_us: link.state().clock_ahead_us,
        };
        roster.ready().map(describe).collect()
    }

    pub(crate) fn sync_status(&self) -> SyncStatus {
        sync::status(&self.shared)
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
