// Headless Chromium, and the steps that every test of the explorer takes in it.

import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";

import { chromium } from "playwright-core";

/** @import { Browser, Page } from "playwright-core" */

export const PATIENCE_MS = 120_000;

export function launch() {
  const candidates = (process.env.PATH ?? "")
    .split(delimiter)
    .flatMap((dir) =>
      ["chromium", "chromium-browser", "google-chrome"].map((name) => join(dir, name)),
    );
  const executablePath = process.env.CHROMIUM ?? candidates.find((path) => existsSync(path));
  assert.ok(executablePath, "install chromium, or set CHROMIUM");
  const args = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
  ];
  return chromium.launch({ executablePath, args, timeout: PATIENCE_MS });
}

/**
 * Runs `visit` in a new tab, and fails if the page throws, breaks its policy or calls elsewhere.
 * @param {Browser} browser
 * @param {string} url
 * @param {(page: Page) => Promise<void>} visit
 */
export async function inTab(browser, url, visit) {
  const page = await browser.newPage({ viewport: { width: 1280, height: 800 } });
  page.setDefaultTimeout(PATIENCE_MS);
  /** @type {string[]} */
  const faults = [];
  page.on("pageerror", (error) => faults.push(error.message));
  page.on("dialog", (dialog) => faults.push(`dialog: ${dialog.message()}`));
  page.on(
    "console",
    (message) =>
      /Content.Security.Policy|Trusted/i.test(message.text()) && faults.push(message.text()),
  );
  page.on("request", (request) => request.url().startsWith(url) || faults.push(request.url()));
  try {
    await page.goto(url);
    await visit(page);
  } finally {
    assert.deepEqual(faults, []);
    await page.close();
  }
}

/**
 * Waits until the card with this title holds the text.
 * @param {Page} page
 * @param {string} title
 * @param {string} text
 */
export const shows = (page, title, text) =>
  page.getByRole("region", { name: title, exact: true }).filter({ hasText: text }).waitFor();

/**
 * @param {Page} page
 * @param {string} query
 */
export async function search(page, query) {
  await page.getByRole("searchbox").fill(query);
  await page.keyboard.press("Enter");
}
