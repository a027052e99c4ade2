//! What connections and handles ask of the task that owns the swarm.

use std::sync::Arc;

use fhs_consensus::{Block, NetworkKey};
use fhs_driver::Outline;
use fhs_monitoring::PeerFault;
use libp2p::swarm::ConnectionId;

/// Work for the task that owns the swarm. Each stands for a connection, a proposal or an
/// epoch, which bounds their number.
pub(super) enum Command {
    Publish(Arc<Block>, Option<Arc<Outline>>),
    /// Send an outline on through the mesh.
    Gossip(Arc<Outline>),
    /// The peer's first status has arrived.
    Ready(NetworkKey),
    /// The peer has said that it is done starting, or what it understands.
    Started(NetworkKey),
    Close {
        key: NetworkKey,
        connection: ConnectionId,
        fault: Option<Fault>,
    },
    EpochChanged,
}

/// Why we drop a peer.
#[derive(Debug)]
pub(crate) struct Fault {
    pub(super) kind: PeerFault,
    pub(super) cause: String,
}

impl Fault {
    pub(crate) fn new(kind: PeerFault, cause: impl ToString) -> Self {
        Self { kind, cause: cause.to_string() }
    }

    /// The peer sent something malformed or forged.
    pub(crate) fn invalid(cause: impl ToString) -> Self {
        Self::new(PeerFault::Invalid, cause)
    }
}
