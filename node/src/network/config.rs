//! The `[network]` table of a node's configuration.

use std::collections::BTreeMap;
use std::fmt;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::num::NonZeroU64;
use std::str::FromStr;

use fhs_consensus::{Bucket, NetworkKey};
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

/// Where a node listens, whom it dials and whom it lets in.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct NetworkConfig {
    /// Where to listen for peers.
    pub listen: SocketAddr,
    /// Whether to dial the validators. If not, only `peers` are dialled.
    pub dial_validators: bool,
    /// More nodes to stay connected to, each as `NETWORK_KEY@host:port`.
    pub peers: Vec<PeerEntry>,
    /// The network keys of nodes that may always connect, besides validators and `peers`.
    pub allow: Vec<NetworkKey>,
    /// Whether strangers may connect: nodes that are not validators, in `peers` or in `allow`.
    pub open: bool,
    /// Whether strangers may send transactions. If not, they can only read the chain.
    pub strangers_may_write: bool,
    /// How many strangers may be connected at once.
    pub max_strangers: usize,
    /// How fast each stranger may send.
    pub stranger_bytes_per_second: NonZeroU64,
    /// How fast blocks and snapshots are served: to each known peer, and to all strangers together.
    pub serve_bytes_per_second: NonZeroU64,
    /// Where to dial validators, by name, in place of the addresses on the chain.
    pub addresses: BTreeMap<String, PeerAddress>,
    /// The signer that holds this node's validator keys; `None` signs with those in `keys/`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub signer: Option<PeerEntry>,
}

impl Default for NetworkConfig {
    fn default() -> Self {
        Self {
            listen: (Ipv4Addr::LOCALHOST, 7600).into(),
            dial_validators: true,
            peers: Vec::new(),
            allow: Vec::new(),
            open: true,
            strangers_may_write: true,
            max_strangers: 32,
            stranger_bytes_per_second: const { NonZeroU64::new(16 << 20).unwrap() },
            serve_bytes_per_second: const { NonZeroU64::new(256 << 20).unwrap() },
            addresses: BTreeMap::new(),
            signer: None,
        }
    }
}

impl NetworkConfig {
    /// One peer's share of serving, or all strangers'.
    pub(crate) fn serving_limit(&self) -> Bucket<Instant> {
        let rate = self.serve_bytes_per_second.get();
        Bucket::new(rate, rate / 4)
    }
}

/// Text that does not name a peer or its address.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{text:?} is not {expected}")]
pub struct PeerSyntaxError {
    text: String,
    expected: &'static str,
}

/// `host:port`, where the host is an IP address or a DNS name.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct PeerAddress(String);

impl FromStr for PeerAddress {
    type Err = PeerSyntaxError;

    fn from_str(text: &str) -> Result<Self, PeerSyntaxError> {
        let text = text.trim();
        let is_address = text.rsplit_once(':').is_some_and(|(host, port)| {
            let is_plain = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
            let is_host = match host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
                Some(inner) => inner.parse::<Ipv6Addr>().is_ok(),
                None => !host.is_empty() && host.chars().all(is_plain),
            };
            is_host && port.parse::<u16>().is_ok_and(|port| port > 0)
        });
        let expected = "host:port, such as node.example.org:7600";
        is_address
            .then(|| Self(text.to_owned()))
            .ok_or_else(|| PeerSyntaxError { text: text.to_owned(), expected })
    }
}

impl fmt::Display for PeerAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// A node to dial, written `NETWORK_KEY@host:port`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct PeerEntry {
    /// The key that the node must prove that it holds.
    pub key: NetworkKey,
    /// Where it listens.
    pub address: PeerAddress,
}

impl FromStr for PeerEntry {
    type Err = PeerSyntaxError;

    fn from_str(text: &str) -> Result<Self, PeerSyntaxError> {
        let expected = "NETWORK_KEY@host:port, with the key as 64 hex digits";
        let (key, address) = text
            .split_once('@')
            .and_then(|(key, address)| Some((key.parse().ok()?, address)))
            .ok_or_else(|| PeerSyntaxError { text: text.to_owned(), expected })?;
        Ok(Self { key, address: address.parse()? })
    }
}

impl fmt::Display for PeerEntry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}@{}", self.key, self.address)
    }
}

macro_rules! as_string {
    ($($type:ty),+) => {$(
        impl TryFrom<String> for $type {
            type Error = PeerSyntaxError;

            fn try_from(text: String) -> Result<Self, PeerSyntaxError> {
                text.parse()
            }
        }

        impl From<$type> for String {
            fn from(value: $type) -> Self {
                value.to_string()
            }
        }
    )+};
}

as_string!(PeerAddress, PeerEntry);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_what_it_writes() {
        let text = format!(
            "peers = [\" {}@[::1]:7600 \"]\nopen = false\n[addresses]\nnode1 = \"a.example:1\"",
            "AB".repeat(32)
        );
        let config: NetworkConfig = toml::from_str(&text).unwrap();
        assert_eq!(config.peers[0].key, NetworkKey([0xab; 32]));
        assert_eq!(config.peers[0].address.to_string(), "[::1]:7600");
        assert_eq!(toml::from_str(&toml::to_string(&config).unwrap()), Ok(config));
    }

    #[test]
    fn names_a_bad_peer_or_address() {
        for (text, cause) in [
            ("peers = [\"host:7600\"]", "NETWORK_KEY@host:port"),
            ("addresses = { a = \"host\" }", "\"host\" is not host:port"),
            ("addresses = { a = \"http://host:1\" }", "is not host:port"),
            ("addresses = { a = \"host:0\" }", "is not host:port"),
            ("stranger_bytes_per_second = 0", "nonzero"),
        ] {
            let error = toml::from_str::<NetworkConfig>(text).unwrap_err().to_string();
            assert!(error.contains(cause), "{text}: {error}");
        }
    }
}
