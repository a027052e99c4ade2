// Uses the explorer as a person would. ../explorer.rs starts the chain, with node3 just killed, and
// describes it in CHAIN. CHROMIUM names the browser, and SCREENSHOTS a directory for pictures.

import assert from "node:assert/strict";
import { join } from "node:path";
import { test } from "node:test";

import { inTab, launch, search, shows } from "./browser.js";

/** @import { Page } from "playwright-core" */

const PHONE = { width: 375, height: 667 };
const chain = JSON.parse(process.env.CHAIN ?? "null");

/**
 * @param {Page} page
 * @param {string} name
 */
async function picture(page, name) {
  const dir = process.env.SCREENSHOTS;
  if (dir) await page.screenshot({ path: join(dir, `${name}.png`), fullPage: true });
}

/**
 * Requires that neither the page nor any table in it has to be scrolled sideways.
 * @param {Page} page
 * @param {string} name
 */
async function fitsPhone(page, name) {
  await picture(page, name);
  const tooWide = await page.evaluate(() =>
    [...document.querySelectorAll("html, header, .card, .scroll")]
      .filter((element) => element.scrollWidth > element.clientWidth)
      .map((element) => element.textContent?.slice(0, 40)),
  );
  assert.deepEqual(tooWide, [], name);
}

/**
 * @param {string} method
 * @param {unknown[]} params
 */
async function call(method, ...params) {
  const body = JSON.stringify({ jsonrpc: "2.0", id: 1, method, params });
  const headers = { "Content-Type": "application/json" };
  const { result, error } = await (
    await fetch(chain.url, { method: "POST", headers, body })
  ).json();
  assert.ifError(error);
  return result;
}

/** Commits one of the spare transactions, and gives its height. */
async function commit() {
  assert.ok(chain.unsent.length > 0, "out of transactions");
  const result = await call("fhs_sendTransaction", chain.unsent[0], true);
  if (result.status === "pending") return commit();
  chain.unsent.shift();
  return /** @type {number} */ (result.height);
}

/** @type {Record<string, (page: Page) => Promise<void>>} */
const visits = {
  async "new blocks, failed views and a suspension appear by themselves"(page) {
    await shows(page, "Blacklist", "Nobody");
    const height = await commit();
    await page.waitForFunction(
      (least) =>
        Number(document.querySelector('[aria-label="Latest blocks"] tbody a')?.textContent) >=
        least,
      height,
    );
    await page.locator(".box.failed", { hasText: "AggQC·3" }).first().waitFor();
    await page
      .locator(".qc", { hasText: "QC signed by node0, node1, node2" })
      .first()
      .waitFor({ state: "attached" });

    while ((await call("fhs_getBlacklist")).length === 0) await commit();
    await shows(page, "Blacklist", "node3");
    await shows(page, "Validators", "suspended");
    await picture(page, "explorer");
    await page.emulateMedia({ colorScheme: "dark" });
    await picture(page, "dark");
    await page.setViewportSize(PHONE);
    await page.waitForFunction(() => document.querySelectorAll(".tree .view").length <= 3);
    await fitsPhone(page, "phone");
  },

  async "a payment can be read back, on a phone too"(page) {
    await search(page, chain.recipient);
    await shows(page, "History", "transfer");
    const row = page.getByRole("region", { name: "History" }).locator("tbody tr");
    assert.deepEqual(await row.locator("td").allTextContents(), [
      ...[chain.transfer, String(chain.height), "transfer", chain.sender, chain.recipient],
      ...["9,007,199,254,740,993", "7", "committed"],
    ]);
    await picture(page, "history");
    await page.setViewportSize(PHONE);
    for (const [path, title] of [
      [`account/${chain.recipient}`, "History"],
      [`transaction/${chain.transfer}`, "Transaction"],
      [`block/${chain.height}`, "Transactions"],
      [`blocks/${chain.height + 20}`, "Blocks"],
      [`account/${chain.sender}`, "Records"],
    ]) {
      await page.goto(`${chain.url}/#/${path}`);
      await shows(page, title, title);
      await fitsPhone(page, `phone-${title.toLowerCase()}`);
    }
  },

  async "search finds a block, a transaction and an account, however they are pasted"(page) {
    await search(page, ` #${chain.height} `);
    await shows(page, `Block ${chain.height}`, chain.block);
    await picture(page, "block");
    await page.getByRole("link", { name: chain.transfer }).click();
    await shows(page, "Transaction", "9,007,199,254,740,993");
    await picture(page, "transaction");
    await page.getByRole("link", { name: chain.recipient }).click();
    await shows(page, "Account", "1,009,007,199,254,740,993");
    await search(page, `0x${chain.block.toUpperCase()}`);
    await shows(page, `Block ${chain.height}`, chain.block);
    await search(page, chain.transfer);
    await shows(page, "Transaction", chain.sender);
    await search(page, "0");
    await shows(page, "Block 0", "Hash");
  },

  async "a search that finds nothing says why"(page) {
    const typo = chain.sender.slice(0, -1) + (chain.sender.endsWith("q") ? "p" : "q");
    for (const [query, why] of [
      ["99999999", "There is no committed block"],
      ["ab".repeat(32), "knows nothing with the hash"],
      [typo, "typo"],
      [chain.markup, `${chain.markup}” is not a height`],
    ]) {
      await search(page, query);
      await shows(page, "Nothing to show", why);
    }
  },

  async "markup in a record stays text"(page) {
    await search(page, chain.record);
    await shows(page, "Transaction", chain.markup);
    await page.getByRole("link", { name: chain.sender }).click();
    await shows(page, "Records", `<b>key</b>${chain.markup}`);
    await picture(page, "account");
    assert.equal(await page.locator("main :is(img, script, b)").count(), 0);
    // The browser itself refuses markup, and logs that it did.
    page.removeAllListeners("console");
    const write = page.evaluate(() => void (document.createElement("p").innerHTML = "<i>"));
    await assert.rejects(write, /TrustedHTML/);
  },

  async "long lists come in pages"(page) {
    await page.getByRole("link", { name: "Browse all" }).click();
    await shows(page, "Blocks", "Proposer");
    await search(page, chain.sender);
    await page
      .getByRole("region", { name: "Records" })
      .getByRole("button", { name: "Show more" })
      .click();
    await shows(page, "Records", "hex ff1d");
    assert.equal(
      await page.getByRole("region", { name: "Records" }).locator("tbody tr").count(),
      31,
    );
  },

  async "a fork is drawn beside the main branch"(page) {
    const kinds = await page.evaluate(async (module) => {
      const { drawTree } = await import(module);
      /** @type {(view: number, height: number, parent: number) => object} */
      const block = (view, height, parent) => {
        const qc = { block: `b${parent}`, view: parent, signers: ["a", "b", "c"] };
        return {
          hash: `b${view}`,
          parent: qc.block,
          view,
          height,
          qc,
          proposer: "a",
          transaction_count: 0,
        };
      };
      const blocks = [block(2, 2, 1), block(3, 3, 2), block(5, 3, 2)];
      const tree = { root_height: 1, view: 7, high_qc: { block: "b2" }, blocks };
      /** @type {SVGElement} */
      const drawing = drawTree([block(1, 1, 0)], tree, 1200);
      return [...drawing.querySelectorAll(".box")].map(
        (box) => `${box.classList[1]}@${box.querySelector("rect")?.getAttribute("y")}`,
      );
    }, "/explorer/tree.js");
    const main = (/** @type {string} */ kind) => `${kind}@38`;
    assert.deepEqual(kinds, [
      ...["final", "certified", "failed"].map(main),
      "proposed@130",
      ...["proposed", "failed", "open"].map(main),
    ]);
  },

  async "it says when the node is gone, and carries on when it is back"(page) {
    await shows(page, "Validators", "node0");
    await page.context().setOffline(true);
    await page.getByRole("status").filter({ hasText: "unreachable" }).waitFor();
    await page.context().setOffline(false);
    await page.getByRole("status").filter({ hasText: "connected" }).waitFor();
  },
};

/** @param {Page} page */
async function seeHalt(page) {
  await page.getByRole("status").filter({ hasText: "not ready" }).waitFor();
  await shows(page, "This node is not ready", "a quorum is 2. Missing: node1");
  await shows(page, "Validators", "missing");
  assert.equal(await page.getByText("active", { exact: true }).count(), 0);
  await picture(page, "halted");
  await page.setViewportSize(PHONE);
  await page.waitForFunction(() => document.querySelectorAll(".tree .view").length <= 3);
  await fitsPhone(page, "phone-halted");
  await search(page, chain.prunedAccount);
  await shows(page, "History", "keeps no block below height");
  await shows(page, "This node is not ready", "no_quorum");
  await fitsPhone(page, "phone-pruned");
}

/** @param {Page} page */
async function signIn(page) {
  await page.getByLabel("Bearer token").fill("wrong");
  await page.keyboard.press("Enter");
  await shows(page, "Token needed", "refused that token");
  await picture(page, "token");
  await page.getByLabel("Bearer token").fill(chain.token);
  await page.keyboard.press("Enter");
  await shows(page, "Validators", "node0");
  await page.reload();
  await shows(page, "Validators", "node0");
  assert.ok(!page.url().includes(chain.token));
}

test("the explorer", async (context) => {
  const browser = await launch();
  try {
    for (const [name, visit] of Object.entries(visits)) {
      await context.test(name, () => inTab(browser, chain.url, visit));
    }
    await context.test("it owns up to a halt and to pruning", () =>
      inTab(browser, chain.haltedUrl, seeHalt),
    );
    await context.test("it asks for a token", () => inTab(browser, chain.guardedUrl, signIn));
  } finally {
    await browser.close();
  }
});
