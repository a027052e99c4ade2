//! The tables of the config that no other module defines.

use std::net::{Ipv4Addr, SocketAddr};
use std::ops::RangeInclusive;
use std::path::PathBuf;

use fhs_ledger::store::Options;
use serde::{Deserialize, Serialize};

/// A setting, its value, and the values that it may have.
type Range = (&'static str, u64, RangeInclusive<u64>);

const TEBIBYTE: u64 = 1 << 40;

/// The `[mempool]` table.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct MempoolConfig {
    /// The memory that waiting transactions may take.
    pub max_bytes: usize,
    /// How many transactions may wait.
    pub max_transactions: usize,
    /// How far a sender's nonces may run ahead of its committed one.
    pub max_per_sender: usize,
    /// How long a transaction may wait before it is dropped.
    pub ttl_seconds: u64,
}

impl Default for MempoolConfig {
    fn default() -> Self {
        Self {
            max_bytes: 64 << 20,
            max_transactions: 200_000,
            max_per_sender: 4096,
            ttl_seconds: 600,
        }
    }
}

impl MempoolConfig {
    pub(super) fn ranges(&self) -> [Range; 4] {
        [
            ("mempool.max_bytes", self.max_bytes as u64, 1024..=TEBIBYTE),
            ("mempool.max_transactions", self.max_transactions as u64, 1..=1_000_000_000),
            ("mempool.max_per_sender", self.max_per_sender as u64, 1..=1_000_000_000),
            ("mempool.ttl_seconds", self.ttl_seconds, 1..=365 * 86_400),
        ]
    }
}

/// The `[storage]` table.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct StorageConfig {
    /// How many of the newest blocks to keep; `None` keeps them all.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub keep_blocks: Option<u64>,
    /// The memory that the database may use for caching.
    pub cache_bytes: usize,
    /// The folder of `signed.mark`, relative to the home; `None` keeps it with the keys.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mark_dir: Option<PathBuf>,
}

impl Default for StorageConfig {
    fn default() -> Self {
        let Options { keep_blocks, cache_bytes, .. } = Options::default();
        Self { keep_blocks, cache_bytes, mark_dir: None }
    }
}

impl StorageConfig {
    /// The same settings as the store takes them.
    pub fn options(&self) -> Options {
        let mut options = Options::default();
        (options.keep_blocks, options.cache_bytes) = (self.keep_blocks, self.cache_bytes);
        options
    }

    pub(super) fn ranges(&self) -> [Range; 2] {
        [
            ("storage.keep_blocks", self.keep_blocks.unwrap_or(1), 1..=i64::MAX as u64),
            ("storage.cache_bytes", self.cache_bytes as u64, 1 << 20..=TEBIBYTE),
        ]
    }
}

/// The `[metrics]` table.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct MetricsConfig {
    /// Where to serve `/metrics` and `/health`.
    pub listen: SocketAddr,
}

impl Default for MetricsConfig {
    fn default() -> Self {
        Self { listen: (Ipv4Addr::LOCALHOST, 7602).into() }
    }
}

/// The `[log]` table.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct LogConfig {
    /// A level, then any exceptions by module: `info,fhs_node::sync=debug`.
    pub level: String,
    /// How each event is written.
    pub format: LogFormat,
}

impl Default for LogConfig {
    fn default() -> Self {
        Self { level: "info".into(), format: LogFormat::Text }
    }
}

/// How a log event is written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum LogFormat {
    /// A line for people.
    Text,
    /// One JSON object a line.
    Json,
}
