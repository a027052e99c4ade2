// The node's own verdict, which stands above every page.

import { badge, card, count, html, plural } from "./dom.js";

/** @import { Reason, Status } from "./api.js" */

/**
 * The words and the colour of the header's badge.
 * @param {Status} status
 * @returns {Parameters<typeof badge>}
 */
export function summary({ ready, syncing, lag }) {
  if (syncing) return [`syncing, ${plural(lag, "block")} behind`, "warn"];
  return ready ? ["connected, ready", "good"] : ["not ready", "bad"];
}

/**
 * Whether the node sees a chain that does not commit.
 * @param {Status} status
 */
export const isHalted = ({ reasons }) =>
  reasons.some(({ code }) => code === "stalled" || code === "no_quorum");

const sentence = (/** @type {string} */ text) => `${text.charAt(0).toUpperCase()}${text.slice(1)}.`;

/**
 * @param {Reason} reason
 * @param {"warn" | "bad"} tone
 */
const line = ({ code, message, cure }, tone) =>
  html(
    "li",
    {},
    badge(code, tone),
    html("span", {}, sentence(message), " ", html("span", { class: "muted" }, sentence(cure))),
  );

/**
 * A card with each reason and warning, or nothing if all is well.
 * @param {Status} status
 */
export function drawVerdict({ ready, reasons, warnings, halt_height }) {
  const lines = [
    ...reasons.map((it) => line(it, "bad")),
    ...warnings.map((it) => line(it, "warn")),
  ];
  if (halt_height !== null) {
    const message = `This node will stop after block ${count(halt_height)}.`;
    lines.push(html("li", {}, badge("halt height", "plain"), message));
  }
  if (lines.length === 0) return [];
  const title = ready ? "Worth knowing" : "This node is not ready";
  const drawn = card(title, !ready && "what it shows may be out of date", html("ul", {}, ...lines));
  drawn.classList.add(ready ? "warn" : "bad");
  return [drawn];
}
