// The live front page: figures, the block tree, the newest blocks, validators and the blacklist.

import {
  badge,
  blockLink,
  card,
  clock,
  count,
  html,
  idLink,
  muted,
  note,
  plural,
  route,
  size,
  table,
} from "./dom.js";
import { call } from "./rpc.js";
import { drawTree } from "./tree.js";
import { isHalted } from "./verdict.js";

/**
 * @import { Block, Epoch, Listing, Status } from "./api.js"
 * @import { Child } from "./dom.js"
 */

const RECENT_BLOCKS = 16;
const LISTED_BLOCKS = 8;
const CARD_PADDING = 42;

/**
 * Up to `limit` committed blocks that end at `height`, oldest first.
 * @param {Status} status
 * @param {number} height
 * @param {number} limit
 */
export async function blocksUpTo(status, height, limit) {
  const to = Math.min(height, status.height);
  // A pruning node's oldest block may be gone by the time that it is asked for, so ask for "oldest".
  const from = to - limit + 1 > status.oldest_height ? to - limit + 1 : undefined;
  return (await call("fhs_getBlocks", { from, to, limit, detail: "header" })).items;
}

/** Everything on the front page. */
export async function loadOverview() {
  // The tree comes first, so that the committed blocks have had time to reach its root.
  const tree = await call("fhs_getBlockTree");
  const [status, epoch, blacklist, mempool] = await Promise.all([
    call("fhs_status"),
    call("fhs_getValidators"),
    call("fhs_getBlacklist"),
    call("fhs_getMempool", { limit: 1 }),
  ]);
  const blocks = await blocksUpTo(
    status,
    Math.max(tree.root_height, status.oldest_height),
    RECENT_BLOCKS,
  );
  return { tree, status, epoch, blacklist, blocks, waiting: mempool.transactions };
}

/** @param {Block} block */
function remark({ qc, view, ends_epoch }) {
  const failed = qc ? view - qc.view - 1 : 0;
  if (ends_epoch) return badge("ends its epoch", "plain");
  return failed > 0 && badge(`${plural(failed, "view")} failed`, "warn");
}

/** @param {Block[]} blocks Oldest first. */
export const blockTable = (blocks) =>
  table(
    [
      { title: "Height", cell: ({ height }) => blockLink(height) },
      { title: "Hash", minor: true, cell: ({ hash }) => idLink("block", hash, hash.slice(0, 8)) },
      { title: "Time (UTC)", cell: ({ time }) => clock(time) },
      { title: "Proposer", cell: ({ proposer }) => proposer ?? muted("genesis") },
      { title: "Tx", numeric: true, cell: (block) => count(block.transaction_count) },
      { title: "Size", numeric: true, minor: true, cell: (block) => size(block.size_bytes) },
      { title: "", minor: true, cell: remark },
    ],
    [...blocks].reverse(),
  );

/**
 * One mark for each recent QC: filled if the validator's vote is in it.
 * @param {string} name
 * @param {Block[]} blocks
 */
function votes(name, blocks) {
  const signed = blocks.flatMap(({ qc }) =>
    qc?.signers.length ? [qc.signers.includes(name)] : [],
  );
  const label = `in ${signed.filter(Boolean).length} of the last ${plural(signed.length, "QC")}`;
  const marks = signed.map((isIn) => html("i", { class: isIn ? "in" : "" }));
  return html("span", { class: "votes", role: "img", "aria-label": label, title: label }, ...marks);
}

/**
 * @param {Status} status
 * @param {string} name
 * @param {Listing[]} blacklist
 */
function standing(status, name, blacklist) {
  const listing = blacklist.find(({ validator }) => validator === name);
  const badges = [
    status.missing_validators.includes(name) && badge("missing", "bad"),
    status.slow_primaries.includes(name) && badge("slow", "warn"),
    status.omitting_primaries.includes(name) && badge("omitting", "warn"),
    listing && badge(listing.kind, listing.kind === "banned" ? "bad" : "warn"),
  ].filter(Boolean);
  const otherwise = isHalted(status) ? badge("waiting", "warn") : badge("active", "good");
  return html("span", { class: "badges" }, ...(badges.length > 0 ? badges : [otherwise]));
}

/**
 * @param {Status} status
 * @param {Epoch} epoch
 * @param {Listing[]} blacklist
 * @param {Block[]} blocks
 */
const validatorCard = (status, epoch, blacklist, blocks) =>
  card(
    "Validators",
    `quorum ${count(epoch.quorum)} of ${count(epoch.total_weight)}`,
    table(
      [
        { title: "Name", cell: ({ name, address }) => html("span", { title: address }, name) },
        { title: "Weight", numeric: true, minor: true, cell: ({ weight }) => count(weight) },
        { title: "Recent votes", cell: ({ name }) => votes(name, blocks) },
        {
          title: "",
          cell: ({ name }) => standing(status, name, blacklist),
        },
      ],
      epoch.validators,
    ),
  );

/** @param {Listing} listing */
function cause({ transaction, reason, misses }) {
  if (!transaction) return `missed ${plural(misses ?? 0, "turn")}`;
  return html(
    "a",
    { href: route("transaction", transaction), title: "The proof" },
    reason.replaceAll("_", " "),
  );
}

/** @param {Listing[]} blacklist */
function blacklistCard(blacklist) {
  if (blacklist.length === 0)
    return card("Blacklist", null, note("Nobody is banned or suspended."));
  const listings = table(
    [
      { title: "Name", cell: ({ validator }) => validator },
      { title: "Why", cell: cause },
      {
        title: "Since block",
        numeric: true,
        minor: true,
        cell: (listing) => blockLink(listing.since_height),
      },
      { title: "Until view", numeric: true, cell: (listing) => count(listing.until_view) },
    ],
    blacklist,
  );
  return card("Blacklist", "no turns as primary", listings);
}

/**
 * @param {string} label
 * @param {Child} value
 * @param {Child} detail
 */
const tile = (label, value, detail) =>
  html(
    "div",
    { class: "tile" },
    html("span", {}, label),
    html("b", {}, value),
    html("small", {}, detail),
  );

/**
 * @param {Awaited<ReturnType<typeof loadOverview>>} overview
 * @param {number} width
 */
export function drawOverview({ tree, status, epoch, blacklist, blocks, waiting }, width) {
  const tiles = [
    tile("Height", count(status.height), `${status.time.slice(0, 19).replace("T", " ")} UTC`),
    tile("View", count(tree.view), `${status.protocol} protocol`),
    tile("Epoch", count(status.epoch), plural(epoch.validators.length, "validator")),
    tile("Mempool", count(waiting), `${status.application} application`),
    tile("This node", status.validator ?? "follower", plural(status.peers, "peer")),
  ];
  const keys = ["final", "certified", "proposed", "failed"].map((kind) =>
    html("span", { class: `key ${kind}` }, kind),
  );
  const listed = blocks.slice(-LISTED_BLOCKS);
  const older = html(
    "a",
    { href: route("blocks", listed.at(-1)?.height ?? status.height) },
    "Browse all",
  );
  return [
    html("div", { class: "tiles" }, ...tiles),
    card("Block tree", html("span", {}, ...keys), drawTree(blocks, tree, width - CARD_PADDING)),
    html(
      "div",
      { class: "columns" },
      card("Latest blocks", older, blockTable(listed)),
      html(
        "div",
        { class: "stack" },
        validatorCard(status, epoch, blacklist, blocks),
        blacklistCard(blacklist),
      ),
    ),
  ];
}
