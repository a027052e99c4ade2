import { dashboard, graph, quantile, rate, stat, timeline } from "./panels.js";

const about = {
  uid: "fhs-node",
  title: "fhs / Node health",
  description: "Each node's readiness, peers, clients, storage and process.",
};

const glance = [
  stat({
    title: "Not ready",
    description: "Chosen nodes that are down, or whose /health gives a reason not to use them.",
    unit: "none",
    colors: ["green", [1, "red"]],
    queries: { unready: 'count(up{job="fhs"}) - (sum(fhs_ready) or vector(0))' },
  }),
  stat({
    title: "Fewest peers",
    description: "The peers of the worst-connected node.",
    unit: "none",
    colors: ["red", [1, "green"]],
    queries: { peers: "min(sum by (node) (fhs_peers))" },
  }),
  stat({
    title: "Least free disk",
    description: "A node stops when its disk is full.",
    unit: "bytes",
    colors: ["red", [2 * 1024 ** 3, "orange"], [10 * 1024 ** 3, "green"]],
    queries: { free: "min(fhs_disk_free_bytes)" },
  }),
  stat({
    title: "Worst clock skew",
    description: "The largest distance of a node's clock from the validators' median.",
    unit: "s",
    colors: ["green", [2, "red"]],
    queries: { skew: "max(abs(fhs_clock_skew_seconds))" },
  }),
  stat({
    title: "Shortest uptime",
    description: "Time since the latest start of any chosen node.",
    unit: "s",
    queries: { uptime: 'time() - max(process_start_time_seconds{job="fhs"})' },
  }),
  stat({
    title: "Versions",
    description: "How many different versions of the binary are running.",
    unit: "none",
    colors: ["green", [2, "orange"]],
    queries: { versions: "count(count by (version) (fhs_build_info))" },
  }),
];

const readiness = [
  timeline({
    title: "Readiness",
    description: "What each node's /health said.",
    unit: "none",
    states: [
      ["down", "red"],
      ["not ready", "orange"],
      ["syncing", "blue"],
      ["ready", "green"],
    ],
    queries: {
      "{{node}}": '1 + fhs_syncing + 2 * (fhs_ready > bool fhs_syncing) or 0 * up{job="fhs"}',
    },
  }),
  graph({
    title: "Blocks behind",
    description: "Committed height behind peers, and executed height behind committed.",
    unit: "short",
    queries: {
      "{{node}} behind peers": "fhs_sync_lag_blocks",
      "{{node}} not yet executed": "clamp_min(fhs_height - fhs_executed_height, 0)",
    },
  }),
  graph({
    title: "Snapshot restore",
    description: "Progress of a node that starts from a snapshot. Others stay at 0.",
    unit: "percentunit",
    queries: { "{{node}}": "fhs_snapshot_progress_ratio" },
  }),
];

const network = [
  graph({
    title: "Peers",
    description: "Connected peers that passed the handshake.",
    unit: "none",
    queries: { "{{node}}": "sum by (node) (fhs_peers)" },
  }),
  graph({
    title: "Traffic",
    description: "Payload of the chosen nodes: received above the line, sent below.",
    unit: "Bps",
    signed: true,
    queries: {
      "{{channel}} in": `sum by (channel) (${rate("fhs_network_received_bytes_total")})`,
      "{{channel}} out": `-sum by (channel) (${rate("fhs_network_sent_bytes_total")})`,
    },
  }),
  graph({
    title: "Traffic by peer",
    description: "The same for each validator, and for all followers together.",
    unit: "Bps",
    signed: true,
    queries: {
      "from {{peer}}": `sum by (peer) (${rate("fhs_peer_received_bytes_total")})`,
      "to {{peer}}": `-sum by (peer) (${rate("fhs_peer_sent_bytes_total")})`,
    },
  }),
  graph({
    title: "Trouble with peers",
    description:
      "Peers dropped, by reason; messages throttled or lost to a full queue; failed dials.",
    unit: "suffix: /min",
    queries: {
      "dropped: {{reason}}": `60 * sum by (reason) (${rate("fhs_peers_dropped_total")})`,
      throttled: `60 * sum(${rate("fhs_network_throttled_total")})`,
      "queue full": `60 * sum(${rate("fhs_network_dropped_messages_total")})`,
      "failed dials": `60 * sum(${rate("fhs_network_dial_failures_total")})`,
    },
  }),
];

const rpc = [
  graph({
    title: "Calls",
    description: "JSON-RPC calls, for the methods in use.",
    unit: "reqps",
    stacked: true,
    queries: {
      "{{method}}": `sum by (method) (${rate("fhs_rpc_request_duration_seconds_count")}) > 0`,
    },
  }),
  graph({
    title: "p99 time to answer",
    description: "A send that waits for its commit includes that wait.",
    unit: "s",
    queries: {
      "{{method}}": `${quantile(0.99, "fhs_rpc_request_duration_seconds", "method")} > 0`,
    },
  }),
  graph({
    title: "Errors and refusals",
    description: "Calls answered with an error, and clients turned away by a limit.",
    unit: "reqps",
    queries: {
      errors: `sum(${rate("fhs_rpc_errors_total")})`,
      "refused: {{reason}}": `sum by (reason) (${rate("fhs_rpc_refused_total")})`,
    },
  }),
  graph({
    title: "Clients",
    description: "Open connections and subscriptions.",
    unit: "none",
    queries: {
      connections: "sum(fhs_rpc_connections)",
      subscriptions: "sum(fhs_rpc_subscriptions)",
    },
  }),
];

const storage = [
  graph({
    title: "Disk used",
    description: "Of the file system that holds the database.",
    unit: "percentunit",
    colors: ["green", [0.9, "red"]],
    queries: { "{{node}}": "1 - fhs_disk_free_bytes / fhs_disk_size_bytes" },
  }),
  graph({
    title: "Database",
    description: "RocksDB's files, and what compaction has yet to rewrite.",
    unit: "bytes",
    queries: {
      "{{node}}": "fhs_rocksdb_file_bytes",
      "{{node}} to compact": "fhs_rocksdb_pending_compaction_bytes",
    },
  }),
  graph({
    title: "RocksDB memory",
    description: "Write buffers and block cache.",
    unit: "bytes",
    queries: { "{{node}}": "fhs_rocksdb_memtable_bytes + fhs_rocksdb_cache_bytes" },
  }),
  timeline({
    title: "Write stalls",
    description: "RocksDB holds writes back when the disk cannot keep up with compaction.",
    unit: "none",
    states: [
      ["flowing", "green"],
      ["stalled", "red"],
    ],
    queries: { "{{node}}": "fhs_rocksdb_write_stalled" },
  }),
];

const host = [
  graph({
    title: "CPU",
    description: "100% is one core.",
    unit: "percentunit",
    queries: { "{{node}}": rate('process_cpu_seconds_total{job="fhs"}') },
  }),
  graph({
    title: "Memory",
    description: "Resident memory of the process.",
    unit: "bytes",
    queries: { "{{node}}": 'process_resident_memory_bytes{job="fhs"}' },
  }),
  graph({
    title: "File descriptors",
    description: "Open files and sockets, as a share of the limit.",
    unit: "percentunit",
    queries: { "{{node}}": 'process_open_fds{job="fhs"} / process_max_fds{job="fhs"}' },
  }),
  graph({
    title: "Clock skew",
    description: "How far each node's clock is ahead of the other validators' median.",
    unit: "s",
    signed: true,
    queries: { "{{node}}": "fhs_clock_skew_seconds" },
  }),
];

export default dashboard(about, {
  "At a glance": [glance, readiness],
  Network: [network],
  "JSON-RPC": [rpc],
  Storage: [storage],
  Process: [host],
});
