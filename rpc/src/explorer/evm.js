// What an `evm` chain adds to the pages of a transaction and of an account.

import { address } from "./bytes.js";
import { card, count, facts, html, idLink, mono, muted, note, size, table } from "./dom.js";
import { call } from "./rpc.js";

/**
 * @import { EthereumLog, Receipt } from "./api.js"
 * @import { Column } from "./dom.js"
 */

export const ADDRESS = /^0x[0-9a-f]{40}$/i;

const SHOWN_LOGS = 100;
const SHOWN_BYTES = 1024;

/** The first topics of the events that nearly every token has. */
const EVENTS = new Map([
  ["0xddf252ad1be2c89b69c2b068fc378daa952ba7f163c4a11628f55a4df523b3ef", "Transfer"],
  ["0x8c5be1e5ebec7d5bd14f71427d1e84f3dd0314c0f7b2291e5b200ac8c7c3b925", "Approval"],
]);

/** @param {string} hex */
const byteCount = (hex) => hex.length / 2 - 1;

/** @param {string} hex */
function data(hex) {
  if (hex === "0x") return muted("none");
  const shown = html("span", { class: "mono bytes" }, hex.slice(0, 2 + 2 * SHOWN_BYTES));
  const rest = byteCount(hex) > SHOWN_BYTES && muted(` … ${size(byteCount(hex))} in all`);
  return html("span", {}, shown, rest);
}

/** @param {string} amount */
const wei = (amount) => `${count(amount)} wei`;

/** @type {Column<EthereumLog>[]} */
const logColumns = [
  { title: "Index", numeric: true, cell: ({ logIndex }) => count(logIndex) },
  { title: "Contract", cell: (log) => idLink("account", log.address) },
  {
    title: "Topics",
    cell: ({ topics }) =>
      html(
        "div",
        {},
        ...topics.map((it, at) => html("div", {}, (at === 0 && EVENTS.get(it)) || data(it))),
      ),
  },
  { title: "Data", cell: (log) => data(log.data) },
];

/**
 * Gives nothing for one that is pending, had no effect, or is no Ethereum transaction.
 * @param {Receipt} receipt Its summary is the Ethereum hash.
 */
export async function transaction({ summary: hash }) {
  if (!hash) return null;
  const [sent, receipt] = await Promise.all([
    call("eth_getTransactionByHash", [hash]),
    call("eth_getTransactionReceipt", [hash]),
  ]);
  if (!sent || !receipt) return null;
  const { logs } = receipt;
  const more = logs.length > SHOWN_LOGS && note(`These are the first of ${count(logs.length)}.`);
  return {
    facts: {
      "Ethereum hash": mono(hash),
      Gas: `${count(receipt.gasUsed)} of ${count(sent.gas)}, at ${wei(receipt.effectiveGasPrice)}`,
      Input: data(sent.input),
    },
    cards:
      logs.length > 0
        ? [card("Logs", null, table(logColumns, logs.slice(0, SHOWN_LOGS)), more)]
        : [],
  };
}

/** @param {string} hex */
export async function account(hex) {
  const [balance, nonce, code] = await Promise.all([
    call("eth_getBalance", [hex]),
    call("eth_getTransactionCount", [hex]),
    call("eth_getCode", [hex]),
  ]);
  const about = facts({
    Address: mono(hex),
    Balance: wei(balance),
    "Next nonce": count(nonce),
    Code: code !== "0x" && data(code),
  });
  return card(code === "0x" ? "Account" : "Contract", null, about);
}

/**
 * The address by which the `fhs_` methods know an Ethereum account.
 * @param {string} hex
 */
export function padded(hex) {
  const pairs = hex.slice(2).padStart(64, "0").match(/../g) ?? [];
  return address(Uint8Array.from(pairs, (pair) => parseInt(pair, 16)));
}
