//! The running node: network, mempool, sync and the consensus driver.
//!
//! [`Node::start`] takes a home, its genesis and an [`Application`](fhs_ledger::Application), and
//! runs a validator or a follower. `docs/architecture.md` shows how the parts fit. For a whole
//! program around an application of your own, use `fhs-cli`.

mod api;
mod budget;
mod clock;
mod config;
mod descriptors;
mod driver;
mod error;
mod halt;
mod mempool;
mod network;
mod node;
mod signer;
mod sync;
mod threads;
mod verdict;

pub use config::{Config, LogConfig, LogFormat, MempoolConfig, MetricsConfig, StorageConfig};
pub use error::Error;
pub use network::wire::WIRE_VERSION;
pub use network::{
    Greeting, NetworkConfig, NetworkError, PeerAddress, PeerEntry, PeerSyntaxError, greet_peer,
};
pub use node::{Launch, Node};
#[doc(hidden)]
pub use signer::RoleFile;
pub use sync::{SnapshotMode, SyncConfig};

/// The wire protocol, for this project's test peers and fuzzer. Not a stable interface.
#[doc(hidden)]
pub mod wire {
    pub use crate::network::transport::{multiaddr, network_key, peer_id, unguarded};
    pub use crate::network::wire::*;
}
