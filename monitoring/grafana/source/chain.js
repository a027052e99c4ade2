import { dashboard, graph, mean, percentiles, quantile, rate, stat } from "./panels.js";

const about = {
  uid: "fhs-chain",
  title: "fhs / Chain",
  description: "What the chain's users get: progress, throughput and latency.",
};

const glance = [
  stat({
    title: "Chain",
    description: "Halted if every chosen node has waited too long for a commit that is due.",
    unit: "none",
    states: [
      ["Running", "green"],
      ["Halted", "red"],
    ],
    queries: { halted: "min(fhs_commit_overdue)" },
  }),
  stat({
    title: "Height",
    description: "The highest committed block.",
    unit: "locale",
    queries: { height: "max(fhs_height)" },
  }),
  stat({
    title: "Last commit",
    description: "Time since a block was committed. An idle chain commits once a heartbeat.",
    unit: "s",
    queries: { age: "min(fhs_last_commit_age_seconds)" },
  }),
  stat({
    title: "Transactions",
    description: "Transactions committed each second.",
    unit: "suffix: tx/s",
    queries: { committed: `round(max(${rate("fhs_committed_transactions_total")}), 0.1)` },
  }),
  stat({
    title: "Median finality",
    description: "From a transaction's admission to the mempool until its block is final.",
    unit: "s",
    queries: { p50: quantile(0.5, "fhs_transaction_latency_seconds") },
  }),
  stat({
    title: "Validators",
    description: "The size of the current validator set.",
    unit: "none",
    queries: { validators: "max(count by (node) (fhs_validator_weight))" },
  }),
];

const throughput = [
  graph({
    title: "Transactions",
    description: "Transactions executed each second, by whether they took effect.",
    unit: "suffix: tx/s",
    stacked: true,
    queries: { "{{outcome}}": `max by (outcome) (${rate("fhs_executed_transactions_total")})` },
  }),
  graph({
    title: "Time to finality",
    description: "From admission to the mempool until commit, sampled once a block.",
    unit: "s",
    queries: percentiles("fhs_transaction_latency_seconds"),
  }),
];

const blocks = [
  graph({
    title: "Blocks",
    description: "Blocks committed each second. A node that catches up shows above the rest.",
    unit: "suffix: blocks/s",
    queries: { "{{node}}": rate("fhs_committed_blocks_total") },
  }),
  graph({
    title: "Transactions in a block",
    description: "Blocks grow with load, since each takes whatever is waiting.",
    unit: "short",
    queries: {
      mean: mean("fhs_block_transactions"),
      p99: quantile(0.99, "fhs_block_transactions"),
    },
  }),
  graph({
    title: "Block size",
    description: "Near max_block_bytes, blocks are full and transactions queue.",
    unit: "bytes",
    queries: { mean: mean("fhs_block_size_bytes"), p99: quantile(0.99, "fhs_block_size_bytes") },
  }),
];

const mempool = [
  graph({
    title: "Waiting",
    description: "Transactions in each node's mempool.",
    unit: "short",
    queries: { "{{node}}": "fhs_mempool_transactions" },
  }),
  graph({
    title: "Capacity used",
    description: "A full mempool refuses transactions with a retryable error.",
    unit: "percentunit",
    colors: ["green", [0.8, "orange"]],
    queries: { "{{node}}": "fhs_mempool_bytes / fhs_mempool_capacity_bytes" },
  }),
  graph({
    title: "Backlog",
    description: "What each node has accepted from its own clients, and has not yet committed.",
    unit: "bytes",
    queries: { "{{node}}": "fhs_backlog_bytes" },
  }),
  graph({
    title: "Time to drain",
    description:
      "How long that takes to commit. A node refuses what would wait much over a second.",
    unit: "s",
    colors: ["green", [5, "orange"]],
    queries: { "{{node}}": "fhs_backlog_drain_seconds" },
  }),
  graph({
    title: "Block limit",
    description: "What each validator's next block may hold. It falls after a missed view.",
    unit: "bytes",
    queries: { "{{node}}": "fhs_block_limit_bytes" },
  }),
  graph({
    title: "Admitted, refused and dropped",
    description:
      "On the busiest node. Dropped transactions were admitted, then expired or lost out.",
    unit: "suffix: tx/s",
    queries: {
      admitted: `max(${rate("fhs_mempool_admitted_total")})`,
      "refused: {{reason}}": `max by (reason) (${rate("fhs_mempool_refused_total")})`,
      dropped: `max(${rate("fhs_mempool_dropped_total")})`,
    },
  }),
];

export default dashboard(about, {
  "At a glance": [glance],
  "Throughput and latency": [throughput],
  Blocks: [blocks],
  Mempool: [mempool],
});
