// The chain that ../rpc/evm.rs has started and described in CHAIN, and plain ways to talk to it.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as pause } from "node:timers/promises";

/** @typedef {`0x${string}`} Hex */

export const PATIENCE_MS = 120_000;

/** @type {{ urls: string[], dir: string, seed: number }} */
export const chain = JSON.parse(process.env.CHAIN ?? "null");

/** @type {{ address: Hex, private_key: Hex }[]} */
export const accounts = JSON.parse(readFileSync(join(chain.dir, "accounts/evm.json"), "utf8"));

/** @param {number | bigint} number */
export const hex = (number) => `0x${number.toString(16)}`;

/**
 * Gives the whole answer, which may hold an error.
 * @param {string} url
 * @param {string} method
 * @param {unknown[]} params
 * @returns {Promise<{ result?: any, error?: { code: number, message: string, data?: any } }>}
 */
export async function ask(url, method, ...params) {
  const body = JSON.stringify({ jsonrpc: "2.0", id: 1, method, params });
  const headers = { "Content-Type": "application/json" };
  return (await fetch(url, { method: "POST", headers, body })).json();
}

/**
 * @param {string} url
 * @param {string} method
 * @param {unknown[]} params
 */
export async function call(url, method, ...params) {
  const { result, error } = await ask(url, method, ...params);
  assert.equal(error, undefined, `${method}: ${JSON.stringify(error)}`);
  return result;
}

/**
 * Waits until `probe` gives something.
 * @template T
 * @param {string} what
 * @param {() => Promise<T> | T} probe
 * @returns {Promise<NonNullable<T>>}
 */
export async function until(what, probe) {
  for (const deadline = Date.now() + PATIENCE_MS; Date.now() < deadline; await pause(20)) {
    const found = await probe();
    if (found) return found;
  }
  assert.fail(`waited in vain for ${what}`);
}

/**
 * Waits until every node has this block.
 * @param {number | bigint | string} number
 */
export async function everywhere(number) {
  for (const url of chain.urls) {
    const hasIt = async () => BigInt(await call(url, "eth_blockNumber")) >= BigInt(number);
    await until(`block ${number} at ${url}`, hasIt);
  }
}
