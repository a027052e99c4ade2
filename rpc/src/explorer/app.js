// Shows the page that the URL's fragment names, and keeps the front page live.

import { pages } from "./details.js";
import { badge, card, html, note, route } from "./dom.js";
import { drawOverview, loadOverview } from "./overview.js";
import { Unauthorized, Unreachable, call, hasToken, setToken } from "./rpc.js";
import { drawVerdict, summary } from "./verdict.js";

/** @import { Status } from "./api.js" */

const POLL_MS = 1000;

const find = (/** @type {string} */ selector) =>
  /** @type {HTMLElement} */ (document.querySelector(selector));
const [main, pause, verdict] = [find("main"), find("#pause"), find("#verdict")];
const query = /** @type {HTMLInputElement} */ (find("#search input"));

/** Counts navigations, so that a slow answer cannot land on a later page. */
let visit = 0;
let isPaused = false;

/** @type {typeof badge} */
function setState(text, tone) {
  const state = find("#state");
  if (state.textContent !== text) state.replaceChildren(badge(text, tone));
  return state;
}

/** @param {Status} status */
function showStatus(status) {
  document.title = `${status.chain_id} · fhs explorer`;
  find("#chain").textContent = status.chain_id;
  setState(...summary(status));
  const cards = drawVerdict(status);
  if (verdict.textContent !== (cards[0]?.textContent ?? "")) verdict.replaceChildren(...cards);
}

function askForToken() {
  const input = html("input", {
    type: "password",
    "aria-label": "Bearer token",
    placeholder: "Bearer token",
    // Nothing else can travel in a header.
    pattern: "[ -~]+",
    required: "",
  });
  const form = html("form", {}, input, html("button", {}, "Connect"));
  form.onsubmit = (event) => {
    event.preventDefault();
    setToken(input.value.trim());
    navigate();
  };
  const why = hasToken()
    ? "The node refused that token."
    : "This node asks for a token. Only this tab will keep it.";
  setState("locked", "plain");
  verdict.replaceChildren();
  pause.hidden = true;
  main.replaceChildren(card("Token needed", null, note(why), form));
  input.focus();
}

/** @param {unknown} error */
function showError(error) {
  if (error instanceof Unauthorized) return askForToken();
  if (error instanceof Unreachable) setState("unreachable", "bad");
  main.replaceChildren(
    card("Nothing to show", null, note(error instanceof Error ? error.message : String(error))),
  );
}

/**
 * Polls until the next navigation. Polling, not a subscription: a busy chain commits far more blocks
 * than anyone can read, and a browser cannot put a bearer token on a WebSocket.
 * @param {number} thisVisit
 */
async function watch(thisVisit) {
  let drawn = "";
  while (visit === thisVisit) {
    try {
      const overview = drawn && (isPaused || document.hidden) ? null : await loadOverview();
      if (visit !== thisVisit) return;
      if (overview && !isPaused) {
        showStatus(overview.status);
        // Redrawing what has not changed would take away the reader's selection and focus.
        const next = JSON.stringify([overview, main.clientWidth], (key, value) =>
          key === "message" ? undefined : value,
        );
        if (next !== drawn) main.replaceChildren(...drawOverview(overview, main.clientWidth));
        drawn = next;
        pause.hidden = false;
      }
    } catch (error) {
      if (visit !== thisVisit) return;
      if (error instanceof Unauthorized) return askForToken();
      // The last picture before a node went away is worth keeping.
      if (drawn) setState(error instanceof Unreachable ? "unreachable" : "not updating", "bad");
      else showError(error);
    }
    await new Promise((resolve) => setTimeout(resolve, POLL_MS));
  }
}

/** @param {boolean} paused */
function setPaused(paused) {
  isPaused = paused;
  pause.textContent = paused ? "Resume" : "Pause";
  if (paused) setState("paused", "plain");
}

async function navigate() {
  const thisVisit = ++visit;
  const [, name, id = ""] = location.hash.split("/");
  const load = pages.get(name);
  setPaused(false);
  pause.hidden = true;
  if (!load) return watch(thisVisit);
  try {
    const status = await call("fhs_status");
    showStatus(status);
    const page = await load(decodeURIComponent(id), status);
    if (visit === thisVisit) main.replaceChildren(...page);
  } catch (error) {
    if (visit === thisVisit) showError(error);
  }
}

find("#search").onsubmit = (event) => {
  event.preventDefault();
  const target = route("search", query.value.trim());
  // Searching again is how one checks on a pending transaction.
  if (location.hash === target) navigate();
  else location.hash = target;
};
pause.onclick = () => setPaused(!isPaused);
addEventListener("hashchange", navigate);
navigate();
