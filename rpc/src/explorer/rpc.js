// Calls the node that served the page.

/** @import { Results } from "./api.js" */

const TOKEN_KEY = "fhs-token";
const TIMEOUT_MS = 15_000;

/** The node wants a bearer token, or another one. */
export class Unauthorized extends Error {}

/** The node did not answer. */
export class Unreachable extends Error {}

export const hasToken = () => sessionStorage.getItem(TOKEN_KEY) !== null;

/**
 * Keeps the token for this tab only, and out of its URL.
 * @param {string} token
 */
export const setToken = (token) => sessionStorage.setItem(TOKEN_KEY, token);

/**
 * @template {keyof Results} Method
 * @param {Method} method
 * @param {object} params
 * @returns {Promise<Results[Method]>}
 */
export async function call(method, params = {}) {
  const token = sessionStorage.getItem(TOKEN_KEY);
  // Relative, so that the page works under a reverse proxy's path.
  const response = await fetch("./", {
    method: "POST",
    headers: {
      "Content-Type": "application/json",
      ...(token && { Authorization: `Bearer ${token}` }),
    },
    body: JSON.stringify({ jsonrpc: "2.0", id: 1, method, params }),
    signal: AbortSignal.timeout(TIMEOUT_MS),
  }).catch(() => {
    throw new Unreachable("The node does not answer.");
  });
  if (response.status === 401) throw new Unauthorized();
  const { result, error } = await response.json().catch(() => {
    throw new Unreachable(`The node does not answer (HTTP ${response.status}).`);
  });
  if (error) throw new Error(error.message);
  return result;
}
