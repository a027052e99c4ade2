//! The `[sync]` table of a node's configuration.

use fhs_consensus::Hash;
use serde::{Deserialize, Serialize};

/// How a node that lacks the chain's past gets it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct SyncConfig {
    /// When to start from a snapshot of the state, and not from blocks.
    pub snapshot: SnapshotMode,
    /// The hash of the block that some recent epoch starts from, got from a source that the
    /// operator trusts. A new node then starts from a snapshot that descends from that block,
    /// whatever the keys of earlier epochs may have signed since they were retired.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub checkpoint: Option<Hash>,
}

/// When to start from a snapshot.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum SnapshotMode {
    /// If the peers have pruned the blocks that we need, unless this node keeps every block.
    #[default]
    Auto,
    /// Whenever the store is empty, or the peers have pruned the blocks that we need.
    Always,
    /// Not at all.
    Never,
}
