//! What one node can say of itself.

use std::collections::BTreeMap;

use fhs_consensus::{Hash, NetworkKey};
use fhs_genesis::Address;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::scalar::{Bech32, Hex, KeyHex, Time};

/// Which chain a node is on, and how far along.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Status {
    /// The chain's name.
    pub chain_id: String,
    /// The hash that identifies the chain, and that signatures cover.
    #[schemars(with = "Hex")]
    pub genesis_hash: Hash,
    /// The application's name, such as `accounts` or `log`.
    pub application: String,
    /// `pipelined` or `basic`.
    #[schemars(with = "String")]
    pub protocol: fhs_consensus::Protocol,
    /// The newest committed block's height.
    pub height: u64,
    /// Its hash.
    #[schemars(with = "Hex")]
    pub block: Hash,
    /// Its time.
    pub time: Time,
    /// The oldest height that this node keeps.
    pub oldest_height: u64,
    /// The view that this node is in.
    pub view: u64,
    /// The current epoch.
    pub epoch: u64,
    /// Whether it is catching up.
    pub syncing: bool,
    /// How many blocks it is behind its peers.
    pub lag: u64,
    /// How many peers are connected.
    pub peers: u64,
    /// Its name in the current validator set, or null for a follower.
    pub validator: Option<String>,
    /// The key by which its peers know it.
    #[schemars(with = "KeyHex")]
    pub network_key: NetworkKey,
    /// The version of its software.
    pub version: String,
    /// Whether it is on the validators' chain, is current, and can do its job, as its `/health`
    /// says. Null from a release that does not tell.
    #[serde(default)]
    pub ready: Option<bool>,
    /// Why it is not ready.
    #[serde(default)]
    pub reasons: Vec<Reason>,
    /// What else its operator should see to.
    #[serde(default)]
    pub warnings: Vec<Reason>,
    /// The validators that cannot vote, or that are out of its reach.
    #[serde(default)]
    pub missing_validators: Vec<String>,
    /// The validators whose turns as primary take much longer than the others', by its own clock.
    #[serde(default)]
    pub slow_primaries: Vec<String>,
    /// The validators whose blocks it keeps seeing leave out transactions that they hold.
    #[serde(default)]
    pub omitting_primaries: Vec<String>,
    /// The block after which it will stop, or null.
    #[serde(default)]
    pub halt_height: Option<u64>,
    /// The peers that say that they run each release: validators by name, and others by network
    /// key. Those of a release that does not tell are under `unknown`.
    #[serde(default)]
    pub peer_versions: BTreeMap<String, Vec<String>>,
}

/// One thing that is wrong with a node.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Reason {
    /// A stable name, such as `no_quorum`. The runbook lists them.
    pub code: String,
    /// What the node has seen.
    pub message: String,
    /// What its operator should do.
    pub cure: String,
}

/// A connected peer.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Peer {
    /// The key by which it is known.
    #[schemars(with = "KeyHex")]
    pub network_key: NetworkKey,
    /// Its name in the current validator set, or null.
    pub validator: Option<String>,
    /// The far end of the connection.
    pub address: String,
    /// Whether it dialled this node.
    pub inbound: bool,
    /// The height that it claims to have committed.
    pub height: u64,
    /// How far its clock is ahead of this node's.
    pub clock_ahead_ms: i64,
}

/// How full a mempool is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct MempoolSummary {
    /// How many transactions it holds.
    pub transactions: u64,
    /// The memory that they take.
    pub bytes: u64,
    /// How many it may hold.
    pub max_transactions: u64,
    /// The memory that they may take.
    pub max_bytes: u64,
}

/// A transaction in the mempool.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct PendingTransaction {
    /// Rises with each transaction that this node admits.
    pub number: u64,
    /// The SHA-256 of its bytes.
    #[schemars(with = "Hex")]
    pub hash: Hash,
    /// Its length.
    pub size_bytes: u64,
    /// Its sender, if the application has senders.
    #[schemars(with = "Option<Bech32>")]
    pub sender: Option<Address>,
    /// Its nonce, likewise.
    pub nonce: Option<u64>,
    /// Whether it waits for an earlier nonce.
    pub behind_gap: bool,
    /// How long it has waited.
    pub age_ms: u64,
}

/// A mempool's size, and part of its content, oldest first.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Mempool {
    /// How full it is.
    #[serde(flatten)]
    pub summary: MempoolSummary,
    /// At most `limit` transactions.
    pub items: Vec<PendingTransaction>,
    /// The `cursor` of the next page, or null after the last.
    pub next: Option<String>,
}
