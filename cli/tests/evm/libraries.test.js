// ethers and viem, as they come, on four validators. Each sends to one node and reads from others.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";

import { ethers } from "ethers";
import * as viem from "viem";
import { privateKeyToAccount } from "viem/accounts";

import { TOKEN_HEX, compile } from "../../../evm/contracts/compile.js";
import { PATIENCE_MS, accounts, chain, everywhere, until } from "./chain.js";

const token = compile("Token");
const socketUrl = (/** @type {number} */ index) => chain.urls[index].replace("http", "ws");

test("the token that `fhs bench` deploys is the compiled one", () => {
  assert.equal(readFileSync(TOKEN_HEX, "utf8"), token.bytecode, "run evm/contracts/compile.js");
});

test("ethers deploys and uses a token", async (t) => {
  const options = { pollingInterval: 50, cacheTimeout: -1 };
  const [sending, reading] = chain.urls.map(
    (url) => new ethers.JsonRpcProvider(url, undefined, options),
  );
  const socket = new ethers.WebSocketProvider(socketUrl(2));
  t.after(() => [sending, reading, socket].forEach((provider) => provider.destroy()));
  const [owner, friend] = [
    new ethers.Wallet(accounts[0].private_key, sending),
    accounts[1].address,
  ];

  const deployed = await new ethers.ContractFactory(token.abi, token.bytecode, owner).deploy();
  const address = await (await deployed.waitForDeployment()).getAddress();
  const [writer, reader, listener] = [owner, reading, socket].map(
    (runner) => new ethers.Contract(address, token.abi, runner),
  );
  /** @type {bigint[]} */
  const heard = [];
  await listener.on(listener.filters.Transfer(null, friend), (event) => heard.push(event.args[2]));
  // Calls on one socket are answered after the subscription that went ahead of them.
  await socket.getBlockNumber();

  const heights = [];
  for (const type of [0, 1, 2]) {
    const sent = await writer.transfer(friend, 100 + type, { type });
    assert.equal((await sent.wait()).status, 1);
    const receipt = await until("a receipt", () => reading.getTransactionReceipt(sent.hash));
    const found = await reading.getTransaction(sent.hash);
    assert.deepEqual([receipt.type, receipt.from], [type, owner.address]);
    assert.equal(found && ethers.Transaction.from(found).hash, sent.hash);
    heights.push(receipt.blockNumber);
  }
  assert.equal(await reader.balanceOf(friend), 303n);
  assert.equal(await reader.balanceOf(friend, { blockTag: heights[0] }), 100n);
  assert.equal((await reader.queryFilter(reader.filters.Transfer(owner.address))).length, 3);
  await until("three events", () => heard.length === 3);
  assert.deepEqual(heard, [100n, 101n, 102n]);

  const tooMuch = writer.transfer.staticCall(friend, 10n ** 31n);
  await assert.rejects(
    tooMuch,
    (/** @type {any} */ { revert }) => revert.name === "ERC20InsufficientBalance",
  );
  const payment = { to: friend, value: 1, gasLimit: 21_000 };
  await assert.rejects(owner.sendTransaction({ ...payment, nonce: 0 }), { code: "NONCE_EXPIRED" });
  const stranger = ethers.Wallet.createRandom(sending);
  await assert.rejects(stranger.sendTransaction(payment), { code: "INSUFFICIENT_FUNDS" });
});

test("viem deploys and uses a token", async () => {
  const network = viem.defineChain({
    id: 1337,
    name: "devnet",
    nativeCurrency: { name: "Ether", symbol: "ETH", decimals: 18 },
    rpcUrls: { default: { http: [chain.urls[2]] } },
  });
  const [account, friend] = [privateKeyToAccount(accounts[2].private_key), accounts[3].address];
  const wallet = viem.createWalletClient({ account, chain: network, transport: viem.http() });
  const reader = viem.createPublicClient({
    transport: viem.http(chain.urls[3]),
    pollingInterval: 50,
  });
  const socket = viem.createPublicClient({ transport: viem.webSocket(socketUrl(0)) });
  const final = async (/** @type {viem.Hash} */ hash) => {
    const receipt = await reader.waitForTransactionReceipt({ hash, timeout: PATIENCE_MS });
    await everywhere(receipt.blockNumber);
    return receipt;
  };
  /** @type {viem.Block[]} */
  const heads = [];
  const unwatch = socket.watchBlocks({ onBlock: (head) => heads.push(head) });
  try {
    const { contractAddress: address } = await final(await wallet.deployContract(token));
    assert.ok(address);
    const contract = { address, abi: token.abi };
    const filter = await reader.createContractEventFilter({ ...contract, eventName: "Transfer" });
    const transfer = { ...contract, functionName: "transfer", args: [friend, 5n] };
    const receipt = await final(await wallet.writeContract(transfer));
    assert.equal(receipt.status, "success");

    const balance = { ...contract, functionName: "balanceOf", args: [friend] };
    assert.equal(await reader.readContract({ ...balance, blockTag: "finalized" }), 5n);
    const events = viem.parseEventLogs({ abi: token.abi, logs: receipt.logs });
    assert.deepEqual(await reader.getFilterChanges({ filter }), events);
    assert.deepEqual(await reader.getFilterChanges({ filter }), []);
    await until("its block's head", () => heads.some((head) => head.hash === receipt.blockHash));
    const broke = reader.simulateContract({ ...transfer, account: accounts[4].address });
    await assert.rejects(broke, /ERC20InsufficientBalance/);
  } finally {
    unwatch();
    (await socket.transport.getRpcClient()).close();
  }
});
