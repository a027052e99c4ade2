import { dashboard, graph, percentiles, quantile, rate, stat, timeline } from "./panels.js";

const about = {
  uid: "fhs-consensus",
  title: "fhs / Consensus",
  description: "How views end, where a block's time goes, and how each validator does.",
};

const glance = [
  stat({
    title: "Quorum",
    description: "Whether the best-connected node can reach all validators, a quorum, or less.",
    unit: "none",
    states: [
      ["Lost", "red"],
      ["Some away", "orange"],
      ["All present", "green"],
    ],
    queries: {
      quorum:
        "max((fhs_reachable_weight >= bool fhs_quorum_weight)" +
        " + (fhs_reachable_weight >= bool fhs_total_weight))",
    },
  }),
  stat({
    title: "Weight to spare",
    description: "Reachable weight beyond a quorum. At 0, any further failure halts the chain.",
    unit: "none",
    colors: ["red", [0, "orange"], [1, "green"]],
    queries: { margin: "max(fhs_reachable_weight - fhs_quorum_weight)" },
  }),
  stat({
    title: "View",
    description: "The highest current view.",
    unit: "locale",
    queries: { view: "max(fhs_view)" },
  }),
  stat({
    title: "Epoch",
    description: "It rises with each change of validators or parameters.",
    unit: "none",
    queries: { epoch: "max(fhs_epoch)" },
  }),
  stat({
    title: "Failed views",
    description: "Views in the chosen time range that ended with an AggQC instead of a QC.",
    unit: "short",
    colors: ["green", [1, "orange"]],
    queries: { failed: 'round(max(increase(fhs_views_total{path="aggqc"}[$__range])))' },
  }),
  stat({
    title: "Blacklisted",
    description: "Validators that are banned or suspended, and so get no turns as primary.",
    unit: "none",
    colors: ["green", [1, "red"]],
    queries: { listed: "sum(max by (validator) (fhs_validator_blacklisted))" },
  }),
];

const views = [
  graph({
    title: "How views end",
    description: "qc is the fast path. aggqc means that a quorum gave up on the primary.",
    unit: "suffix: views/s",
    stacked: true,
    queries: { "{{path}}": `max by (path) (${rate("fhs_views_total")})` },
  }),
  graph({
    title: "Timeouts",
    description: "Views that each node gave up on. If only one does, the trouble is its own.",
    unit: "suffix: /min",
    queries: { "{{node}}": `60 * ${rate("fhs_timeouts_total")}` },
  }),
  graph({
    title: "Objections and offences",
    description: "Proposals refused or left without a vote, and proofs of misbehaviour.",
    unit: "suffix: /min",
    queries: {
      "{{reason}}": `60 * max by (reason) (${rate("fhs_objections_total")})`,
      offences: `60 * max(${rate("fhs_offences_total")})`,
    },
  }),
];

const latency = [
  graph({
    title: "Commit latency",
    description: "From the arrival of a block with transactions until it is final: two rounds.",
    unit: "s",
    queries: percentiles("fhs_commit_latency_seconds"),
  }),
  graph({
    title: "Median by stage",
    description: "certify and finalize are the two rounds of votes; each includes a persist.",
    unit: "s",
    queries: { "{{stage}}": quantile(0.5, "fhs_commit_stage_duration_seconds", "stage") },
  }),
  graph({
    title: "p99 by stage",
    description: "A slow persist or write points at the disk, a slow certify at the network.",
    unit: "s",
    queries: { "{{stage}}": quantile(0.99, "fhs_commit_stage_duration_seconds", "stage") },
  }),
];

const standing = [
  timeline({
    title: "Reachable",
    description: "Whether all, some or none of the chosen nodes can reach each validator.",
    unit: "none",
    states: [
      ["by none", "red"],
      ["by some", "orange"],
      ["by all", "green"],
    ],
    queries: {
      "{{validator}}":
        "min by (validator) (fhs_validator_reachable) + max by (validator) (fhs_validator_reachable)",
    },
  }),
  timeline({
    title: "Blacklist",
    description: "Suspended for missing turns, or banned on proof. A listed validator still votes.",
    unit: "none",
    states: [
      ["in rotation", "green"],
      ["suspended", "orange"],
      ["banned", "red"],
    ],
    queries: {
      "{{validator}}":
        'max by (validator) (2 * fhs_validator_blacklisted{kind="banned"}' +
        ' + ignoring (kind) fhs_validator_blacklisted{kind="suspended"})',
    },
  }),
];

const votes = rate("fhs_validator_votes_total");
const conduct = [
  graph({
    title: "Blocks proposed",
    description: "Committed blocks by proposer.",
    unit: "suffix: /min",
    stacked: true,
    queries: {
      "{{validator}}": `60 * max by (validator) (${rate("fhs_validator_proposed_blocks_total")})`,
    },
  }),
  graph({
    title: "Views missed",
    description: "Turns as primary that left no block in the chain.",
    unit: "suffix: /min",
    stacked: true,
    queries: {
      "{{validator}}": `60 * max by (validator) (${rate("fhs_validator_missed_views_total")})`,
    },
  }),
  graph({
    title: "Share of QCs signed",
    description:
      "A QC takes the first votes that make a quorum, so a low share is slow, and 0 is away.",
    unit: "percentunit",
    queries: {
      "{{validator}}": `avg by (validator) (${votes} / (${votes} + ${rate("fhs_validator_missed_votes_total")}))`,
    },
  }),
];

export default dashboard(about, {
  "At a glance": [glance],
  Views: [views],
  Latency: [latency],
  Validators: [standing, conduct],
});
