// The explorer on an `evm` chain, whose only transaction paid a contract that logs its payer.

import { test } from "node:test";

import { call, chain } from "../evm/chain.js";
import { inTab, launch, search, shows } from "./browser.js";

const [url] = chain.urls;

test("the explorer shows a transaction, its logs and its accounts", async (context) => {
  const [log] = await call(url, "eth_getLogs", { fromBlock: "earliest" });
  const { from, gasUsed } = await call(url, "eth_getTransactionReceipt", log.transactionHash);
  const browser = await launch();
  context.after(() => browser.close());
  await inTab(browser, url, async (page) => {
    await search(page, log.transactionHash);
    await shows(page, "Transaction", `${Number(gasUsed).toLocaleString("en-US")} of 100,000`);
    await shows(page, "Logs", log.topics[1]);
    await page.getByRole("link", { name: new RegExp(from, "i") }).click();
    await shows(page, "Account", "1,000,000,000,000,000,000,000,000 wei");
    await shows(page, "History", "committed");
    await search(page, log.address);
    await shows(page, "Contract", await call(url, "eth_getCode", log.address));
  });
});
