// The methods' errors, bounds and corners, on a chain whose gas costs 7 wei.

import assert from "node:assert/strict";
import { test } from "node:test";

import { ethers } from "ethers";

import { compile } from "../../../evm/contracts/compile.js";
import { accounts, ask, call, chain, everywhere, hex, until } from "./chain.js";

const [url, otherUrl] = chain.urls;
const probe = compile("Probe");
const abi = new ethers.Interface(probe.abi);
const [sender, replacer] = [5, 6].map((index) => new ethers.Wallet(accounts[index].private_key));
const terms = {
  type: 2,
  chainId: 1337,
  maxFeePerGas: 7,
  maxPriorityFeePerGas: 0,
  gasLimit: 21_000,
};
let nonce = 0;

/** @param {ethers.TransactionRequest} request */
async function commit(request) {
  const raw = await sender.signTransaction({
    ...terms,
    gasLimit: 20e6,
    nonce: nonce++,
    ...request,
  });
  const receipt = await call(url, "eth_sendRawTransactionSync", raw);
  await everywhere(receipt.blockNumber);
  return receipt;
}

const { contractAddress: to } = await commit({ data: probe.bytecode });

/** @type {(name: string, ...values: unknown[]) => { to: string, data: string }} */
const calling = (name, ...values) => ({ to, data: abi.encodeFunctionData(name, values) });

/** @type {(code: number, words: RegExp, method: string, ...params: unknown[]) => Promise<any>} */
async function refused(code, words, method, ...params) {
  const { error } = await ask(url, method, ...params);
  assert.match(error?.message ?? "no error", words);
  assert.equal(error?.code, code);
  return error;
}

test("a bad transaction gets the error that clients know", async () => {
  const good = { ...terms, to: replacer.address, nonce };
  const authorization = await sender.authorize({ address: to, nonce: 0, chainId: 1337 });
  /** @type {[ethers.TransactionRequest, RegExp][]} */
  const cases = [
    [{ nonce: 0 }, /^nonce too low/],
    [{ chainId: 1 }, /^invalid chain id/],
    [{ maxFeePerGas: 6 }, /^transaction underpriced/],
    [{ gasLimit: 20_999 }, /^intrinsic gas too low/],
    [{ gasLimit: 30_000_001 }, /^exceeds block gas limit/],
    [{ value: 10n ** 25n }, /^insufficient funds/],
    [{ data: ethers.hexlify(new Uint8Array(140_000)) }, /^oversized data/],
    [{ type: 4, authorizationList: [authorization] }, /^transaction type not supported/],
  ];
  for (const [change, words] of cases) {
    const raw = await sender.signTransaction({ ...good, ...change });
    await refused(-32000, words, "eth_sendRawTransaction", raw);
  }
  for (const bad of ["0x", "0x02c0", "0xff6668732d737973", "0xzz", 5, null]) {
    await refused(-32602, /invalid|missing/, "eth_sendRawTransaction", bad);
  }
  assert.equal(await call(url, "eth_getTransactionCount", sender.address, "pending"), hex(nonce));
});

test("a pending transaction is found, and replaced by one that pays more", async () => {
  /** @type {(nonce: number, maxFeePerGas: number, value?: number) => Promise<string>} */
  const sign = (nonce, maxFeePerGas, value = 0) =>
    replacer.signTransaction({ ...terms, to: sender.address, nonce, maxFeePerGas, value });
  const filter = await call(url, "eth_newPendingTransactionFilter");
  // It waits for nonce 0, so no block can take it meanwhile.
  const first = await call(url, "eth_sendRawTransaction", await sign(1, 100));
  const pending = await call(url, "eth_getTransactionByHash", first);
  assert.deepEqual([pending.blockNumber, pending.from], [null, replacer.address.toLowerCase()]);
  assert.deepEqual(await call(url, "eth_getFilterChanges", filter), [first]);
  await refused(-32000, /^already known/, "eth_sendRawTransaction", await sign(1, 100));
  await refused(
    -32000,
    /^replacement transaction underpriced/,
    "eth_sendRawTransaction",
    await sign(1, 109),
  );
  await refused(4, /in the mempool/, "eth_sendRawTransactionSync", await sign(1, 100), 50);

  const second = await call(url, "eth_sendRawTransaction", await sign(1, 110, 1));
  await call(url, "eth_sendRawTransaction", await sign(0, 7));
  await until("the replacement", () => call(otherUrl, "eth_getTransactionReceipt", second));
  assert.equal(await call(url, "eth_getTransactionByHash", first), null);
});

test("a failure gives its data, and a trace of where it came from", async () => {
  for (const method of ["eth_call", "eth_estimateGas"]) {
    await refused(3, /^execution reverted: no, thank you$/, method, calling("fail", 0));
    const { data } = await refused(3, /^execution reverted$/, method, calling("fail", 1));
    assert.equal(data, abi.encodeErrorResult("Refused", [1]));
  }
  const endless = { ...calling("fail", 3), gas: hex(100_000) };
  await refused(-32000, /^out of gas/, "eth_call", endless);
  await refused(-32000, /^gas required exceeds allowance/, "eth_estimateGas", endless);

  const { status, transactionHash } = await commit(calling("failWithin"));
  const trace = await call(otherUrl, "debug_traceTransaction", transactionHash, {
    tracer: "callTracer",
  });
  assert.deepEqual([status, trace.error], ["0x0", "execution reverted"]);
  assert.deepEqual(
    trace.calls.map((/** @type {any} */ it) => [it.input, it.revertReason]),
    [[calling("fail", 0).data, "no, thank you"]],
  );
});

test("an estimate is enough, and an access list names what is read", async () => {
  for (const request of [
    calling("store", 1, 1),
    calling("store", 1, 0),
    calling("relay", to, calling("store", 2, 2).data),
  ]) {
    const gasLimit = await call(url, "eth_estimateGas", { ...request, from: sender.address });
    assert.equal((await commit({ ...request, gasLimit })).status, "0x1");
  }
  assert.equal(await call(url, "eth_estimateGas", { to: sender.address }), hex(21_000));
  const { accessList } = await call(url, "eth_createAccessList", calling("words", 2));
  const slot = ethers.solidityPackedKeccak256(["uint256", "uint256"], [2, 0]);
  assert.deepEqual(accessList, [{ address: to, storageKeys: [slot] }]);
  const overrides = { [to]: { stateDiff: { [slot]: ethers.toBeHex(9, 32) } } };
  assert.equal(BigInt(await call(url, "eth_call", calling("words", 2), "latest", overrides)), 9n);
});

test("a contract sees the blocks that the methods show", async () => {
  const block = await call(url, "eth_getBlockByNumber", "finalized", false);
  const seen = await call(url, "eth_call", calling("surroundings", 1), { blockHash: block.hash });
  const expected = [1337n, BigInt(block.number), BigInt(block.timestamp), block.parentHash];
  assert.deepEqual([...abi.decodeFunctionResult("surroundings", seen)], expected);
  assert.equal(await call(url, "eth_getBlockByNumber", "0xffffff", false), null);
  await refused(-32000, /^header not found/, "eth_getBalance", to, "0xffffffffffffffff");
});

test("logs are found through the index, and a search has bounds", async () => {
  const first = await commit(calling("note", 6000, "0x"));
  const second = await commit(calling("note", 6000, "0x"));
  const range = { address: to, fromBlock: first.blockNumber };
  const { message } = await refused(-32005, /more than 10000 results/, "eth_getLogs", range);
  assert.ok(message.endsWith(`[${first.blockNumber}, ${hex(second.blockNumber - 1)}]`), message);

  // Far enough for the index to be asked. The two floods are in it only as crowds.
  while ((await commit(calling("store", 77, 1))).blockNumber - first.blockNumber < 40);
  /** @param {number} slot */
  const about = (slot) =>
    call(otherUrl, "eth_getLogs", {
      fromBlock: "earliest",
      topics: [null, [ethers.toBeHex(slot, 32)]],
    });
  assert.deepEqual(await about(5999), [first.logs[5999], second.logs[5999]]);
  const all = await call(otherUrl, "eth_getLogs", {
    fromBlock: hex(Number(second.blockNumber) + 1),
  });
  assert.deepEqual((await about(77)).slice(2), all);

  await refused(-32602, /invalid block range/, "eth_getLogs", { fromBlock: "0x2", toBlock: "0x1" });
  await refused(-32602, /beyond current head/, "eth_getLogs", { toBlock: "0xffffff" });
  await refused(-32602, /more than 1000/, "eth_getLogs", { address: Array(1001).fill(to) });
  await refused(-32000, /^filter not found/, "eth_getFilterChanges", "0x1");
});

test("no call holds a node for long", async () => {
  const [address, gas] = [ethers.toBeHex(0xc0de, 20), hex(2n ** 64n - 1n)];
  /** @type {(code: string) => object} */
  const running = (code) => ({ [address]: { code: `0x${code.replaceAll(" ", "")}` } });
  // Hashes a kilobyte for ever, and then asks for a terabyte of memory.
  for (const code of ["5b 610400 5f 20 50 5f 56", "5f 64ffffffffff 52"]) {
    const { error } = await ask(url, "eth_call", { to: address, gas }, "latest", running(code));
    assert.match(error?.message ?? "no error", /^out of gas|^execution aborted/);
  }
  // Passes a megabyte to nobody, again and again.
  const stateOverrides = running("5b 5f5f 62100000 5f 61dead 5a fa 50 5f 56");
  const request = { to: address, gas: hex(2_500_000) };
  await refused(-32005, /trace is over/, "debug_traceCall", request, "latest", { stateOverrides });
});
