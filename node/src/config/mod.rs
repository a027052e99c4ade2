//! `config.toml`: the settings that each node chooses for itself.

mod file;
mod overrides;
mod tables;
mod template;
#[cfg(test)]
mod tests;

use std::net::SocketAddr;

use fhs_genesis::Problem;
use serde::{Deserialize, Serialize};

pub use self::tables::{LogConfig, LogFormat, MempoolConfig, MetricsConfig, StorageConfig};
use crate::sync::SnapshotPolicy;
use crate::{NetworkConfig, SyncConfig};

/// A node's settings. Every one has a default, and every listener's default is on loopback.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Config {
    /// Peers.
    pub network: NetworkConfig,
    /// How a new node catches up.
    pub sync: SyncConfig,
    /// The database.
    pub storage: StorageConfig,
    /// Transactions that wait for a block.
    pub mempool: MempoolConfig,
    /// The JSON-RPC server.
    pub rpc: fhs_rpc::server::Config,
    /// `/metrics` and `/health`.
    pub metrics: MetricsConfig,
    /// Logs. The program that runs the node applies these.
    pub log: LogConfig,
}

impl Config {
    /// Each address that the node listens on, with its setting.
    pub fn listeners(&self) -> [(&'static str, SocketAddr); 3] {
        [
            ("network.listen", self.network.listen),
            ("rpc.listen", self.rpc.listen),
            ("metrics.listen", self.metrics.listen),
        ]
    }

    pub(crate) fn snapshot_policy(&self) -> SnapshotPolicy<'_> {
        SnapshotPolicy { sync: &self.sync, prunes: self.storage.keep_blocks.is_some() }
    }

    /// Checks what the settings' types cannot.
    pub fn check(&self) -> Result<(), Problem> {
        let ranges = self.mempool.ranges().into_iter().chain(self.storage.ranges());
        for (key, value, range) in ranges {
            if !range.contains(&value) {
                let (least, most) = range.into_inner();
                return Err(Problem::at(key, format!("is {value}; use {least} to {most}")));
            }
        }
        let listeners = self.listeners();
        for (position, (key, address)) in listeners.iter().enumerate() {
            let clash = listeners[..position].iter().find(|(_, other)| overlap(address, other));
            if let Some((other, _)) = clash {
                return Err(Problem::at(key, format!("{other} has port {} too", address.port())));
            }
        }
        Ok(())
    }
}

fn overlap(a: &SocketAddr, b: &SocketAddr) -> bool {
    let shares_host = a.ip() == b.ip() || a.ip().is_unspecified() || b.ip().is_unspecified();
    shares_host && a.port() == b.port() && a.port() != 0
}
