// The pages for one block, transaction or account, and the search that leads to them.

import { decode, describe, show } from "./bytes.js";
import {
  badge,
  blockLink,
  card,
  count,
  facts,
  html,
  idLink,
  mono,
  muted,
  note,
  route,
  size,
  table,
} from "./dom.js";
import * as evm from "./evm.js";
import { blockTable, blocksUpTo } from "./overview.js";
import { call } from "./rpc.js";

/**
 * @import { Page, Receipt, Status } from "./api.js"
 * @import { Child, Column } from "./dom.js"
 *
 * @typedef {(id: string, status: Status) => Promise<Node[]>} Loader
 */

const PAGE_ITEMS = 25;
const HASH = /^(0x)?[0-9a-f]{64}$/i;

/** @param {Receipt} receipt */
function outcome({ status }) {
  const tones = /** @type {const} */ ({
    committed: "good",
    pending: "warn",
    failed: "bad",
    dropped: "bad",
    unknown: "plain",
  });
  return badge(status, tones[status]);
}

/**
 * A sender or a recipient. An application may name them as it likes.
 * @param {string | undefined} name
 */
const party = (name) =>
  name &&
  (/^fhs1\w+$/.test(name) || evm.ADDRESS.test(name)
    ? idLink("account", name)
    : html("bdi", { class: "mono" }, name));

/** Cuts a long identifier short on the screen, and keeps it whole for copying. */
const clipped = (/** @type {Child} */ child) => child && html("span", { class: "clip" }, child);

/** @param {Receipt} receipt */
function what({ kind, summary }) {
  const text = [kind, summary].filter(Boolean).join(" ");
  return text && show(new TextEncoder().encode(text));
}

/** @type {Column<Receipt>[]} */
const receiptColumns = [
  { title: "Hash", cell: ({ hash }) => clipped(idLink("transaction", hash)) },
  {
    title: "Block",
    numeric: true,
    cell: ({ height }) => height !== undefined && blockLink(height),
  },
  { title: "What", cell: what },
  { title: "From", cell: ({ sender }) => clipped(party(sender)) },
  { title: "To", cell: ({ recipient }) => clipped(party(recipient)) },
  { title: "Amount", numeric: true, cell: ({ amount }) => amount && count(amount) },
  { title: "Fee", numeric: true, cell: ({ fee }) => fee && count(fee) },
  {
    title: "Status",
    cell: (receipt) =>
      html("span", { class: "outcome" }, outcome(receipt), receipt.reason && ` ${receipt.reason}`),
  },
];

const keepsFrom = (/** @type {number} */ oldest) =>
  `This node keeps no block below height ${count(oldest)}, so it cannot show older transactions.`;

/**
 * A card with the first page of a list, and a button that adds the next.
 * @template T
 * @param {string} title
 * @param {Column<T>[]} columns
 * @param {(paging: object) => Promise<Page<T> | null>} load
 */
async function pagedCard(title, columns, load) {
  const content = html("div", {});
  /** @type {(items: T[], cursor?: string) => Promise<void>} */
  const extend = async (items, cursor) => {
    const page = await load({ cursor, limit: PAGE_ITEMS });
    const [all, next] = [[...items, ...(page?.items ?? [])], page?.next];
    const oldest = page?.oldest_height;
    content.replaceChildren();
    if (all.length > 0) content.append(table(columns, all, true));
    if (oldest !== undefined) content.append(note(keepsFrom(oldest)));
    else if (all.length === 0) content.append(note("None."));
    if (!next) return;
    const more = content.appendChild(html("button", { type: "button" }, "Show more"));
    more.onclick = () =>
      extend(all, next).catch((error) => more.replaceChildren(`${error.message} Try again`));
  };
  await extend([]);
  return card(title, null, content);
}

/** @type {Loader} */
async function block(id, status) {
  const found = await call("fhs_getBlock", { block: id, detail: "header" });
  if (!found)
    throw new Error(`There is no committed block ${id}. The newest is ${count(status.height)}.`);
  const { height, qc, agg_qc, executed } = found;
  const neighbours = html(
    "nav",
    {},
    height > status.oldest_height && html("a", { href: route("block", height - 1) }, "← Previous"),
    height < status.height && html("a", { href: route("block", height + 1) }, "Next →"),
  );
  const claims = agg_qc?.signers.map(
    (name, index) => `${name} (highest QC ${count(agg_qc.claims[index])})`,
  );
  const about = facts({
    Hash: mono(found.hash),
    Parent: found.parent && idLink("block", found.parent),
    Time: found.time,
    View: count(found.view),
    Epoch: [count(found.epoch), found.ends_epoch && muted(", which it ends")],
    Proposer: found.proposer,
    Size: size(found.size_bytes),
    Transactions: count(found.transaction_count),
    QC: qc?.signers.length ? `View ${count(qc.view)}, signed by ${qc.signers.join(", ")}` : null,
    AggQC: agg_qc && `View ${count(agg_qc.view)}, given up by ${claims?.join(", ")}`,
    "Executed up to": executed && blockLink(executed.height),
    "State root": executed && mono(executed.state_root),
    "Receipts root": executed && mono(executed.receipts_root),
  });
  const header = card(`Block ${count(height)}`, neighbours, about);
  if (found.transaction_count === 0) return [header];
  const receipts = (/** @type {object} */ paging) =>
    call("fhs_getReceipts", { block: height, ...paging });
  return [header, await pagedCard("Transactions", receiptColumns, receipts)];
}

/** @type {Loader} */
async function blocks(id, status) {
  const page = await blocksUpTo(status, Number(id), PAGE_ITEMS);
  const [oldest, newest] = [page.at(0)?.height ?? 0, page.at(-1)?.height ?? 0];
  const neighbours = html(
    "nav",
    {},
    oldest > status.oldest_height && html("a", { href: route("blocks", oldest - 1) }, "← Older"),
    newest < status.height && html("a", { href: route("blocks", newest + PAGE_ITEMS) }, "Newer →"),
  );
  return [card("Blocks", neighbours, blockTable(page))];
}

/** @type {Loader} */
async function transaction(hash, status) {
  const receipt = await call("fhs_getTransaction", { hash });
  if (receipt.status === "unknown") {
    const pruned =
      receipt.oldest_height === undefined ? "" : ` ${keepsFrom(receipt.oldest_height)}`;
    throw new Error(`This node knows nothing with the hash ${hash}.${pruned}`);
  }
  const raw = await call("fhs_getRawTransaction", { hash });
  const bytes = raw === null ? null : decode(raw);
  const ethereum = status.application === "evm" ? await evm.transaction(receipt) : null;
  const about = facts({
    Hash: mono(receipt.hash),
    Reason: receipt.reason,
    Block: receipt.height !== undefined && [
      blockLink(receipt.height),
      muted(`, position ${receipt.position}`),
    ],
    Time: receipt.time,
    Kind: what(receipt),
    From: party(receipt.sender),
    To: party(receipt.recipient),
    Amount: receipt.amount && count(receipt.amount),
    Nonce: receipt.nonce !== undefined && count(receipt.nonce),
    ...(ethereum?.facts ?? (bytes && describe(bytes, status.application))),
    Fee: receipt.fee && count(receipt.fee),
    Size: bytes && size(bytes.length),
  });
  return [card("Transaction", outcome(receipt), about), ...(ethereum?.cards ?? [])];
}

/** @param {string} address */
const history = (address) =>
  pagedCard("History", receiptColumns, (paging) =>
    call("fhs_getAccountHistory", { address, ...paging }),
  );

/** @type {Loader} */
async function account(address) {
  if (evm.ADDRESS.test(address))
    return [await evm.account(address), await history(evm.padded(address))];
  const found = await call("fhs_getAccount", { address });
  const about = facts({
    Address: mono(found.address),
    Balance: count(found.balance),
    "Next nonce": count(found.nonce),
  });
  const aside = found.exists
    ? `at height ${count(found.height)}`
    : badge("has never received anything", "plain");
  /** @type {Column<{ key: string, value: string }>[]} */
  const recordColumns = [
    { title: "Key", cell: ({ key }) => show(decode(key)) },
    { title: "Value", cell: ({ value }) => show(decode(value)) },
  ];
  const lists = await Promise.all([
    pagedCard("Records", recordColumns, (paging) => call("fhs_getRecords", { address, ...paging })),
    history(address),
  ]);
  return [card("Account", aside, about), ...lists];
}

/** @type {Loader} */
async function search(text, status) {
  const query = text.trim();
  if (HASH.test(query)) {
    const isBlock = await call("fhs_getBlock", { block: query, detail: "header" });
    return (isBlock ? block : transaction)(query, status);
  }
  if (/^fhs1/i.test(query) || (status.application === "evm" && evm.ADDRESS.test(query)))
    return account(query, status);
  // Heights are shown as #1,234, so they may be pasted that way.
  if (/^#?\d[\d,]*$|^latest$/.test(query)) return block(query.replace(/[#,]/g, ""), status);
  throw new Error(`“${query}” is not a height, a hash of 64 hex digits or an address (fhs1…).`);
}

/** The pages by the first part of their route. */
export const pages = new Map(Object.entries({ block, blocks, transaction, account, search }));
