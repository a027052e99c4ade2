//! The metrics that the mempool, network, sync, store and RPC server record for themselves.

use prometheus::{Histogram, HistogramVec, IntCounter, IntCounterVec, IntGauge};

use super::labels::{By, Channel, Direction, Label, Outcome, PeerFault, Refusal, RpcLimit};
use super::registrar::{Registrar, SECONDS};

/// The `peer` label of all that are no validators. No validator can have this name.
pub(super) const OTHER_PEERS: &str = "(followers)";

/// Declares a struct of handles. A metric's help text is its field's documentation too.
macro_rules! metrics {
    ($(#[$doc:meta])* $type:ident {
        $($vis:vis $field:ident: $handle:ty = $kind:ident($name:literal, $help:literal $(, $more:expr)?),)+
    }) => {
        $(#[$doc])*
        #[derive(Debug)]
        #[non_exhaustive]
        pub struct $type {
            $(#[doc = $help] $vis $field: $handle,)+
        }

        impl $type {
            pub(super) fn new(registrar: &Registrar) -> Self {
                Self { $($field: registrar.$kind($name, $help $(, $more)?),)+ }
            }
        }
    };
}

metrics! {
    /// Transactions that wait for a block.
    MempoolMetrics {
        pub transactions: IntGauge =
            gauge("fhs_mempool_transactions", "Transactions in the mempool."),
        pub bytes: IntGauge =
            gauge("fhs_mempool_bytes", "Bytes in the mempool, as counted against its capacity."),
        pub capacity_bytes: IntGauge =
            gauge("fhs_mempool_capacity_bytes", "The most that the mempool may hold."),
        pub admitted: IntCounter =
            counter("fhs_mempool_admitted_total", "Transactions admitted, from clients and peers."),
        pub refused: By<Refusal, IntCounter> =
            counter_by("fhs_mempool_refused_total", "Transactions turned away."),
        pub dropped: IntCounter =
            counter("fhs_mempool_dropped_total", "Admitted transactions that left without a block."),
        pub latency: Histogram = histogram(
            "fhs_transaction_latency_seconds",
            "From admission until commit, of one transaction in each block.",
            SECONDS
        ),
    }
}

metrics! {
    /// A node's link to its signer. All stay 0 on a node that holds its own keys.
    SignerLinkMetrics {
        pub away: IntGauge =
            gauge("fhs_signer_away", "1 while the node has a signer, and that cannot serve it."),
        pub standby: IntGauge =
            gauge("fhs_signer_standby", "1 while the signer says that another node is active."),
        pub round_trip: Histogram = histogram(
            "fhs_signer_round_trip_seconds",
            "From asking the signer for a signature until its answer.",
            SECONDS
        ),
        pub refusals: IntCounter =
            counter("fhs_signer_refusals_total", "Requests that the signer refused."),
    }
}

metrics! {
    /// Peers and their traffic.
    NetworkMetrics {
        pub peers: By<Direction, IntGauge> =
            gauge_by("fhs_peers", "Connected peers that passed the handshake."),
        pub sent_bytes: By<Channel, IntCounter> =
            counter_by("fhs_network_sent_bytes_total", "Payload bytes sent to peers."),
        pub received_bytes: By<Channel, IntCounter> =
            counter_by("fhs_network_received_bytes_total", "Payload bytes received from peers."),
        pub dropped_messages: By<Channel, IntCounter> = counter_by(
            "fhs_network_dropped_messages_total",
            "Messages discarded because a queue was full."
        ),
        pub throttled: By<Channel, IntCounter> = counter_by(
            "fhs_network_throttled_total",
            "Messages delayed or discarded because a peer was over its rate limit."
        ),
        pub dropped_peers: By<PeerFault, IntCounter> =
            counter_by("fhs_peers_dropped_total", "Peers disconnected or refused."),
        pub foreign_gossip: IntCounter = counter(
            "fhs_network_foreign_gossip_total",
            "Gossiped messages dropped unread because they are no proposal."
        ),
        pub dial_failures: IntCounter =
            counter("fhs_network_dial_failures_total", "Failed attempts to connect to a peer."),
    }
}

metrics! {
    /// Getting transactions across links.
    TransferMetrics {
        pub backlog_bytes: IntGauge = gauge(
            "fhs_backlog_bytes",
            "What this node has accepted and could commit now, but has not yet."
        ),
        pub drain_seconds: prometheus::Gauge = float(
            "fhs_backlog_drain_seconds",
            "How long the backlog should take to commit, at the recent rate."
        ),
        pub batch_bytes: IntGauge =
            gauge("fhs_batch_bytes", "Memory in the batches that wait for a block, of all origins."),
        pub block_limit_bytes: IntGauge = gauge(
            "fhs_block_limit_bytes",
            "What this validator's next block may hold. It falls after a missed view."
        ),
        pub too_slow: IntGauge = gauge(
            "fhs_link_too_slow",
            "1 while even this validator's smallest blocks miss their views."
        ),
        sent: IntCounterVec = counters(
            "fhs_peer_sent_bytes_total",
            "Payload bytes sent to each validator, and to all other peers together.",
            &["peer", Channel::NAME]
        ),
        received: IntCounterVec = counters(
            "fhs_peer_received_bytes_total",
            "Payload bytes received from each validator, and from all other peers together.",
            &["peer", Channel::NAME]
        ),
    }
}

/// The series of one peer.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PeerTraffic {
    /// Payload bytes sent to it.
    pub sent_bytes: By<Channel, IntCounter>,
    /// Payload bytes received from it.
    pub received_bytes: By<Channel, IntCounter>,
}

impl TransferMetrics {
    /// The series of the validator with this name, or with none those that all other peers share.
    pub fn peer(&self, validator: Option<&str>) -> PeerTraffic {
        let peer = validator.unwrap_or(OTHER_PEERS);
        let series =
            |family: &IntCounterVec| By::new(|kind| family.with_label_values(&[peer, kind]));
        PeerTraffic { sent_bytes: series(&self.sent), received_bytes: series(&self.received) }
    }
}

metrics! {
    /// Catching up with the chain.
    SyncMetrics {
        pub syncing: IntGauge =
            gauge("fhs_syncing", "1 while the node catches up from blocks or a snapshot."),
        pub target_height: IntGauge =
            gauge("fhs_sync_target_height", "The highest committed height known from peers."),
        pub blocks: IntCounter =
            counter("fhs_sync_blocks_total", "Blocks obtained by asking peers for them."),
        pub snapshot_height: IntGauge = gauge(
            "fhs_snapshot_height",
            "The height of the snapshot being restored, or last restored; 0 if none."
        ),
        pub snapshot_bytes: IntCounter =
            counter("fhs_snapshot_restored_bytes_total", "Snapshot bytes verified and written."),
        pub snapshot_progress: prometheus::Gauge =
            float("fhs_snapshot_progress_ratio", "How much of that snapshot is in, from 0 to 1."),
    }
}

metrics! {
    /// Execution and the database.
    StoreMetrics {
        pub executed_height: IntGauge =
            gauge("fhs_executed_height", "The last height executed and written."),
        pub earliest_height: IntGauge =
            gauge("fhs_earliest_height", "The oldest block that the store still holds."),
        pub executed: By<Outcome, IntCounter> =
            counter_by("fhs_executed_transactions_total", "Transactions executed."),
        pub file_bytes: IntGauge =
            gauge("fhs_rocksdb_file_bytes", "The size of RocksDB's table and blob files."),
        pub memtable_bytes: IntGauge =
            gauge("fhs_rocksdb_memtable_bytes", "Memory in RocksDB's write buffers."),
        pub cache_bytes: IntGauge =
            gauge("fhs_rocksdb_cache_bytes", "Memory for the state tree's nodes, the transaction filter and RocksDB's block cache."),
        pub pending_compaction_bytes: IntGauge = gauge(
            "fhs_rocksdb_pending_compaction_bytes",
            "What RocksDB estimates that compaction has yet to rewrite."
        ),
        pub write_stalled: IntGauge =
            gauge("fhs_rocksdb_write_stalled", "1 while RocksDB delays or stops writes."),
    }
}

metrics! {
    /// The JSON-RPC server.
    RpcMetrics {
        pub connections: IntGauge = gauge("fhs_rpc_connections", "Open client connections."),
        pub subscriptions: IntGauge = gauge("fhs_rpc_subscriptions", "Open subscriptions."),
        pub refused: By<RpcLimit, IntCounter> = counter_by(
            "fhs_rpc_refused_total",
            "Connections, requests and subscribers turned away by a limit."
        ),
        durations: HistogramVec = timings(
            "fhs_rpc_request_duration_seconds",
            "Time to answer a call, any wait for a commit included.",
            "method"
        ),
        errors: IntCounterVec =
            counters("fhs_rpc_errors_total", "Calls answered with an error.", &["method"]),
    }
}

/// The series of one RPC method.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct MethodMetrics {
    /// Time to answer, in seconds. Its count is the number of calls.
    pub duration: Histogram,
    /// Calls answered with an error.
    pub errors: IntCounter,
}

impl RpcMetrics {
    /// Makes a method's series. Call it at start-up for each method, and for `"unknown"`, and keep
    /// the result. The name is `'static` so that it cannot be a client's.
    pub fn method(&self, name: &'static str) -> MethodMetrics {
        MethodMetrics {
            duration: self.durations.with_label_values(&[name]),
            errors: self.errors.with_label_values(&[name]),
        }
    }
}
