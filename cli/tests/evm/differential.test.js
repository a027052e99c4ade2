// Random transactions run on the chain, and then, block for block, on anvil. Both must give the same
// answers. ROUNDS makes the run longer, and HARDFORK must name the chain's if it is not osaka.

import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { createRequire } from "node:module";
import { dirname, join } from "node:path";
import { test } from "node:test";

import { ethers } from "ethers";

import { compile } from "../../../evm/contracts/compile.js";
import { accounts, call, chain, hex, until } from "./chain.js";

const ROUNDS = Number(process.env.ROUNDS ?? 12);
const ROUND_TRANSACTIONS = 16;
const HARDFORK = process.env.HARDFORK ?? "osaka";
const PRECOMPILES = [...Array(17).keys()].map((index) => index + 1).concat(0x100);

const [url] = chain.urls;
const probe = compile("Probe");
const abi = new ethers.Interface(probe.abi);

let draws = 0;
const draw = () => ethers.id(`${chain.seed} ${draws++}`);
const below = (/** @type {number} */ limit) => Number(BigInt(draw()) % BigInt(limit));
/** @type {<T>(items: T[]) => T} */
const pick = (items) => items[below(items.length)];
const bytes = (/** @type {number} */ length) =>
  ethers.dataSlice(ethers.concat(Array.from({ length: length / 32 + 1 }, draw)), 0, length);

/** Starts anvil on a free port of the loopback, and gives its URL. */
async function startAnvil(/** @type {import("node:test").TestContext} */ t) {
  const platform = `${process.platform}-${process.arch.replace("x64", "amd64")}`;
  const manifest = createRequire(import.meta.url).resolve(
    `@foundry-rs/anvil-${platform}/package.json`,
  );
  const flags = `--host 127.0.0.1 --port 0 --no-mining --order fifo --chain-id 1337 --hardfork ${HARDFORK}`;
  const anvil = spawn(join(dirname(manifest), "bin/anvil"), flags.split(" "));
  t.after(() => anvil.kill());
  let printed = "";
  anvil.stdout.on("data", (text) => (printed += text));
  const [, address] = await until("anvil to listen", () => printed.match(/Listening on (\S+)\s/));
  return `http://${address}`;
}

/** Creation code: empty, reverting, destroyed at once, destroyable, starting with 0xef, random. */
const creations = () => [
  "0x",
  "0x5f5ffd",
  "0x33ff",
  "0x6133ff5f526002601ef3",
  "0x60ef5f5360015ff3",
  `0x5f5f${pick(["f3", "55", "fe", "a0", "5d", "1e"])}`,
];

/**
 * @param {string} to The probe.
 * @param {string[]} known Every address that has come up.
 * @returns {ethers.TransactionRequest}
 */
function randomRequest(to, known) {
  /** @type {(name: string, ...values: unknown[]) => { to: string, data: string }} */
  const calling = (name, ...values) => ({ to, data: abi.encodeFunctionData(name, values) });
  const length = pick([0, 32, 64, 96, 128, 160, 192, 213, 256]);
  const input = pick([bytes(length), ethers.hexlify(new Uint8Array(length))]);
  const value = pick([0, 0, below(1e9)]);
  return pick([
    () => ({ to: pick([...known, bytes(20)]), value }),
    () => ({ to: pick(known), data: bytes(below(2000)) }),
    () => ({ ...calling("store", below(4), pick([0, 1, draw()])), value }),
    () => calling("note", below(5), input),
    () => calling("fail", below(4)),
    () => calling("failWithin"),
    () => ({ ...calling("relay", ethers.toBeHex(pick(PRECOMPILES), 20), input), value }),
    () => ({
      ...calling("relay", pick(known), pick(["0x", calling("fail", below(4)).data])),
      value,
    }),
    () => ({ ...calling("spawn", pick(creations()), below(3)), value }),
    () => ({ data: pick(creations()), value }),
  ])();
}

/** Leaves out what differs by design: the blocks' own numbers, hashes and times. */
const comparable = (/** @type {unknown} */ answer) =>
  JSON.parse(JSON.stringify(answer), (key, value) =>
    /^(block[A-Z]|blob)/.test(key) ? undefined : value,
  );

/** @type {(frame: any) => unknown} */
const outline = ({ type, from, input, gasUsed, error, calls = [] }) => [
  type,
  from,
  input,
  gasUsed,
  Boolean(error),
  calls.map(outline),
];

test(`receipts, gas, logs and balances are anvil's, with seed ${chain.seed}`, async (t) => {
  const anvil = await startAnvil(t);
  const price = await call(url, "eth_gasPrice");
  const wallets = accounts.slice(0, 4).map((account) => new ethers.Wallet(account.private_key));
  for (const { address } of wallets) {
    await call(anvil, "anvil_setBalance", address, await call(url, "eth_getBalance", address));
  }
  const to = ethers.getCreateAddress({ from: wallets[0].address, nonce: 0 });
  const known = [ethers.ZeroAddress, to, ...wallets.map((wallet) => wallet.address)];
  const nonces = wallets.map(() => 0);

  /** @type {(sender: number, request: ethers.TransactionRequest) => Promise<string>} */
  const send = async (sender, request) => {
    const [type, fee] = [below(3), Number(price) + below(5)];
    const fees =
      type === 2 ? { maxFeePerGas: fee, maxPriorityFeePerGas: below(fee + 1) } : { gasPrice: fee };
    const list =
      type > 0 && below(2) ? { accessList: [{ address: pick(known), storageKeys: [draw()] }] } : {};
    const whole = { type, chainId: 1337, nonce: nonces[sender]++, ...fees, ...list, ...request };
    return call(url, "eth_sendRawTransaction", await wallets[sender].signTransaction(whole));
  };
  /** @type {(method: string, ...params: unknown[]) => Promise<any[]>} */
  const both = (method, ...params) =>
    Promise.all([url, anvil].map((node) => call(node, method, ...params)));

  const hashes = [await send(0, { data: probe.bytecode, gasLimit: 3e6 })];
  let [mirrored, failures] = [0, 0];
  for (let round = 0; round < ROUNDS; round++) {
    // They go all at once, so that a block holds several.
    const requests = Array.from({ length: ROUND_TRANSACTIONS }, () => randomRequest(to, known));
    const sending = requests.map((it) =>
      send(below(4), { ...it, gasLimit: pick([110_000, 500_000]) }),
    );
    hashes.push(...(await Promise.all(sending)));
    for (const hash of hashes)
      await until("a receipt", () => call(url, "eth_getTransactionReceipt", hash));

    for (const latest = Number(await call(url, "eth_blockNumber")); mirrored < latest;) {
      const block = await call(url, "eth_getBlockByNumber", hex(++mirrored), false);
      if (block.transactions.length === 0) continue;
      await call(anvil, "anvil_setNextBlockBaseFeePerGas", price);
      for (const hash of block.transactions) {
        await call(
          anvil,
          "eth_sendRawTransaction",
          await call(url, "eth_getRawTransactionByHash", hash),
        );
      }
      await call(anvil, "evm_mine");
      const theirs = await call(anvil, "eth_getBlockByNumber", "latest", false);
      for (const key of ["transactions", "gasUsed", "logsBloom", "baseFeePerGas"]) {
        assert.deepEqual(block[key], theirs[key], key);
      }
    }
    for (const hash of hashes.splice(0)) {
      const [ours, theirs] = await both("eth_getTransactionReceipt", hash);
      assert.deepEqual(comparable(ours), comparable(theirs));
      const [sent, mirror] = await both("eth_getTransactionByHash", hash);
      assert.deepEqual(comparable(sent), comparable(mirror));
      const traces = await both("debug_traceTransaction", hash, { tracer: "callTracer" });
      // anvil gives the outermost call all the gas that its block had used by then.
      assert.deepEqual(outline(traces[0]), outline({ ...traces[1], gasUsed: theirs.gasUsed }));
      const named = ours.logs.map(
        (/** @type {any} */ log) => log.topics[2] && ethers.dataSlice(log.topics[2], 12),
      );
      known.push(
        ...[ours.to, ours.contractAddress, ...named].filter((it) => it && !known.includes(it)),
      );
      failures += Number(ours.status === "0x0");
    }
  }
  for (const address of known) {
    for (const method of ["eth_getBalance", "eth_getTransactionCount", "eth_getCode"]) {
      const [ours, theirs] = await both(method, address, "latest");
      assert.equal(ours, theirs, `${method} of ${address}`);
    }
  }
  for (const key of [0, 1, 2, 3]) {
    const slot = ethers.solidityPackedKeccak256(["uint256", "uint256"], [key, 0]);
    const [ours, theirs] = await both("eth_getStorageAt", to, slot, "latest");
    assert.equal(ours, theirs, `word ${key}`);
  }
  assert.ok(failures > 0 && failures < (ROUNDS * ROUND_TRANSACTIONS) / 2, `${failures} failed`);
});
