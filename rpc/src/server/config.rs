//! The `[rpc]` table of a node's configuration.

use std::net::{Ipv4Addr, SocketAddr};
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::error::ServerError;

/// Where the server listens, whom it answers, and its limits.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Config {
    /// Where to listen, for HTTP and WebSocket alike.
    pub listen: SocketAddr,
    /// The names that a request's `Host` may have, besides `localhost` and any IP address.
    /// `"*"` allows all.
    pub allowed_hosts: Vec<String>,
    /// The web origins whose pages may call, such as `https://app.example.org`. `"*"` allows all.
    pub allowed_origins: Vec<String>,
    /// A file that holds a token, which every call must then bear.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub token_file: Option<PathBuf>,
    /// The size of an HTTP body or a WebSocket message.
    pub max_request_bytes: NonZeroU32,
    /// The size of an answer.
    pub max_response_bytes: NonZeroU32,
    /// Calls in one JSON-RPC batch.
    pub max_batch_calls: NonZeroU32,
    /// The memory that all requests and unsent answers may take together.
    pub max_buffered_bytes: NonZeroU32,
    /// Open connections.
    pub max_connections: NonZeroU32,
    /// Open subscriptions.
    pub max_subscriptions: NonZeroU32,
    /// Open connections from one client, which is an IPv4 address or an IPv6 /64.
    pub max_client_connections: NonZeroU32,
    /// Open subscriptions of one client.
    pub max_client_subscriptions: NonZeroU32,
    /// Calls a second from one client, and the size of its bursts.
    pub max_client_calls_per_second: NonZeroU32,
    /// Whether the limits on one client hold for this machine too.
    pub limit_loopback: bool,
    /// How many long reads of the database, such as of blocks or ranges, run at once. By default,
    /// one for every two cores.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub read_threads: Option<NonZeroU32>,
    /// The longest that a call waits for a commit.
    pub max_wait_ms: NonZeroU32,
    /// How long a client may take to send a request, or leave a notification unread.
    pub slow_client_ms: NonZeroU32,
}

impl Default for Config {
    fn default() -> Self {
        let count = |count| NonZeroU32::new(count).expect("defaults are not zero");
        Self {
            listen: (Ipv4Addr::LOCALHOST, 7601).into(),
            allowed_hosts: Vec::new(),
            allowed_origins: Vec::new(),
            token_file: None,
            max_request_bytes: count(16 << 20),
            max_response_bytes: count(32 << 20),
            max_batch_calls: count(1000),
            max_buffered_bytes: count(192 << 20),
            max_connections: count(512),
            max_subscriptions: count(1024),
            max_client_connections: count(64),
            max_client_subscriptions: count(128),
            max_client_calls_per_second: count(2000),
            limit_loopback: false,
            read_threads: None,
            max_wait_ms: count(20_000),
            slow_client_ms: count(10_000),
        }
    }
}

impl Config {
    /// Refuses limits that contradict each other.
    pub(super) fn check(&self) -> Result<(), ServerError> {
        // One client may take half, and a request takes twice its size once it is decoded.
        let (request, response) = (self.max_request_bytes.get(), self.max_response_bytes.get());
        let least = 4 * u64::from(request) + 2 * u64::from(response) + (1 << 20);
        if u64::from(self.max_buffered_bytes.get()) < least {
            let cause = format!(
                "must be at least {least}: 4 × max_request_bytes + 2 × max_response_bytes + 1 MiB"
            );
            return Err(ServerError::Setting { key: "max_buffered_bytes", cause });
        }
        Ok(())
    }

    pub(super) fn slow_client(&self) -> Duration {
        Duration::from_millis(self.slow_client_ms.get().into())
    }

    /// How long to wait for a commit, for a client that asks for `timeout_ms`.
    pub(super) fn wait(&self, timeout_ms: Option<u64>) -> Duration {
        Duration::from_millis(timeout_ms.unwrap_or(u64::MAX).min(self.max_wait_ms.get().into()))
    }
}
