// Draws the end of the chain by view: blocks, the QCs that link them, and the views that failed.

import { count, plural, route, svg } from "./dom.js";

/**
 * @import { Block, BlockTree } from "./api.js"
 *
 * @typedef {object} Column One view, or a run of failed ones.
 * @property {number} first
 * @property {number} last
 * @property {"block" | "failed" | "open"} kind What the main branch has there.
 * @property {Block} [block] The main branch's block or, after a failure, the one that follows.
 * @property {Block[]} forks The blocks of other branches.
 */

const [WIDTH, HEIGHT, GAP, TOP, LANE] = [88, 72, 42, 38, 92];
const MAX_FORKS = 2;

/**
 * @param {Block[]} blocks Oldest first.
 * @param {number} finalHeight
 * @param {number} view The current one.
 * @returns {Column[]}
 */
function layOut(blocks, finalHeight, view) {
  const byHash = new Map(blocks.map((block) => [block.hash, block]));
  const main = new Set(blocks.filter(({ height }) => height <= finalHeight));
  for (let block = blocks.at(-1); block; block = byHash.get(block.parent ?? "")) main.add(block);

  /** @type {Column[]} */
  const columns = [];
  /** @type {(kind: Column["kind"], first: number, last: number, block?: Block) => void} */
  const add = (kind, first, last, block) => {
    const forks = blocks.filter(
      (other) => !main.has(other) && first <= other.view && other.view <= last,
    );
    if (first <= last) columns.push({ kind, first, last, block, forks: forks.slice(0, MAX_FORKS) });
  };
  for (const block of blocks.filter((block) => main.has(block))) {
    if (block.qc) add("failed", block.qc.view + 1, block.view - 1, block);
    add("block", block.view, block.view, block);
  }
  const tip = blocks.at(-1)?.view ?? view;
  add("failed", tip + 1, view - 1);
  if (view > tip) add("open", view, view);
  return columns;
}

/**
 * @param {string} kind
 * @param {{ x: number, y: number }} at
 * @param {string[]} lines
 * @param {string} hint
 */
function box(kind, { x, y }, lines, hint) {
  const fit = (/** @type {string} */ line) => (line.length > 12 ? `${line.slice(0, 11)}…` : line);
  const top = y + HEIGHT / 2 + 4 - (lines.length - 1) * 9.5;
  return svg(
    "g",
    { class: `box ${kind}` },
    svg("title", {}, hint),
    svg("rect", { x, y, width: WIDTH, height: HEIGHT, rx: 10 }),
    ...lines.map((line, row) => svg("text", { x: x + WIDTH / 2, y: top + row * 19 }, fit(line))),
  );
}

/**
 * An arrow from a block to the parent that its QC certifies. It arches over any failed views.
 * @param {{ x: number, y: number }} from
 * @param {{ x: number, y: number }} to
 * @param {string[]} signers
 */
function arrow(from, to, signers) {
  const isArch = from.y === to.y && from.x - to.x > WIDTH + GAP;
  const [x1, y1] = isArch ? [from.x + 14, from.y] : [from.x, from.y + HEIGHT / 2];
  const [x2, y2] = isArch ? [to.x + WIDTH - 14, to.y - 2] : [to.x + WIDTH + 2, to.y + HEIGHT / 2];
  const bend = isArch
    ? `${x1 - 8},${y1 - 26} ${x2 + 8},${y2 - 26}`
    : `${x1 - GAP / 2},${y1} ${x2 + GAP / 2},${y2}`;
  const [x, y] = [(x1 + x2) / 2 + 1, (y1 + y2) / 2];
  return svg(
    "g",
    { class: "qc" },
    svg(
      "title",
      {},
      signers.length > 0 ? `QC signed by ${signers.join(", ")}` : "The epoch starts here",
    ),
    svg("path", { d: `M${x1},${y1} C${bend} ${x2},${y2}`, "marker-end": "url(#arrowhead)" }),
    signers.length > 0 && svg("text", { x, y: y - (isArch ? 24 : 8) }, `QC·${signers.length}`),
  );
}

/**
 * @param {Block[]} committed Oldest first.
 * @param {BlockTree} tree
 * @param {number} width In pixels; older views are left out to fit.
 */
export function drawTree(committed, tree, width) {
  const blocks = [...committed, ...tree.blocks].sort((a, b) => a.view - b.view);
  const room = Math.max(3, Math.floor((width + GAP) / (WIDTH + GAP)));
  const columns = layOut(blocks, tree.root_height, tree.view).slice(-room);
  const certified = new Set([tree.high_qc.block, ...blocks.map(({ parent }) => parent)]);

  const bottom = TOP + HEIGHT + LANE * Math.max(0, ...columns.map(({ forks }) => forks.length));

  /** @type {Map<string, { x: number, y: number }>} */
  const places = new Map();
  /** @type {Element[]} */
  const shapes = [];
  /** @type {(block: Block, at: { x: number, y: number }) => void} */
  const place = (block, at) => {
    const isFinal = block.height <= tree.root_height;
    const kind = isFinal ? "final" : certified.has(block.hash) ? "certified" : "proposed";
    const lines = [
      `#${count(block.height)}`,
      block.proposer ?? "genesis",
      `${count(block.transaction_count)} tx`,
    ];
    const shape = box(kind, at, lines, `${kind}: ${block.hash}`);
    shapes.push(isFinal ? svg("a", { href: route("block", block.height) }, shape) : shape);
    // The first block's parent is off the picture, to the left.
    const parent =
      places.size > 0 ? places.get(block.parent ?? "") : { x: 1 - WIDTH - GAP, y: TOP };
    if (parent && block.qc) shapes.push(arrow(at, parent, block.qc.signers));
    places.set(block.hash, at);
  };

  for (const [index, { kind, first, last, block, forks }] of columns.entries()) {
    const at = { x: 1 + index * (WIDTH + GAP), y: TOP };
    const label =
      first === last
        ? `view ${count(first)}`
        : `${plural(last - first + 1, "view")} to ${count(last)}`;
    shapes.push(svg("text", { class: "view", x: at.x + WIDTH / 2, y: bottom + 22 }, label));
    if (kind === "block" && block) {
      place(block, at);
    } else if (kind === "failed") {
      const signers = block?.agg_qc?.signers;
      const hint = signers
        ? `Given up by ${signers.join(", ")}`
        : "No block of this view is in the chain";
      shapes.push(
        box(kind, at, signers ? ["failed", `AggQC·${signers.length}`] : ["failed"], hint),
      );
    } else {
      shapes.push(box(kind, at, ["now"], "The current view has no block yet"));
    }
    forks.forEach((fork, lane) => place(fork, { x: at.x, y: TOP + (lane + 1) * LANE }));
  }

  const arrowhead = svg(
    "marker",
    {
      id: "arrowhead",
      viewBox: "0 0 8 8",
      refX: 7,
      refY: 4,
      markerWidth: 5,
      markerHeight: 5,
      orient: "auto",
    },
    svg("path", { d: "M0,0 8,4 0,8z" }),
  );
  const viewBox = `0 0 ${room * (WIDTH + GAP) - GAP + 2} ${bottom + 28}`;
  return svg("svg", { class: "tree", viewBox }, arrowhead, ...shapes);
}
