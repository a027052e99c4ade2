// Makes sense of opaque bytes: records, and transactions as docs/formats.md lays them out.

import { count, html, idLink, muted, size } from "./dom.js";

/** @import { Child } from "./dom.js" */

const SHOWN_BYTES = 4096;
const SYSTEM_PREFIX = "\xfffhs-sys";
const BECH32 = "qpzry9x8gf2tvdw0s3jn54khce6mua7l";

/** @param {string} base64 */
export const decode = (base64) =>
  Uint8Array.from(atob(base64), (character) => character.charCodeAt(0));

/**
 * The bytes as text, unless they are not UTF-8 or hold characters that hide or reorder others.
 * @param {Uint8Array} bytes
 * @param {boolean} isCut Whether the last character may be incomplete.
 */
function readable(bytes, isCut) {
  try {
    const text = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true }).decode(bytes, {
      stream: isCut,
    });
    return /(?![\t\n\r])[\p{Cc}\p{Cf}]/u.test(text) ? null : text;
  } catch {
    return null;
  }
}

/**
 * Text where the bytes are text, and hex otherwise.
 * @param {Uint8Array} bytes
 */
export function show(bytes) {
  if (bytes.length === 0) return muted("empty");
  const [shown, isCut] = [bytes.subarray(0, SHOWN_BYTES), bytes.length > SHOWN_BYTES];
  const text = readable(shown, isCut);
  const hex = () => Array.from(shown, (byte) => byte.toString(16).padStart(2, "0")).join("");
  return html(
    "span",
    {},
    text === null && muted("hex "),
    html("bdi", { class: "mono bytes" }, text ?? hex()),
    isCut && muted(` … ${size(bytes.length)} in all`),
  );
}

/**
 * The address of the account with this key, in bech32m (BIP 350).
 * @param {Uint8Array} key
 */
export function address(key) {
  const bits = Array.from(key, (byte) => byte.toString(2).padStart(8, "0")).join("");
  const words = (bits.match(/.{1,5}/g) ?? []).map((word) => parseInt(word.padEnd(5, "0"), 2));
  const prefix = Array.from("fhs", (letter) => letter.charCodeAt(0));
  let sum = 1;
  for (const word of [
    ...prefix.map((c) => c >> 5),
    0,
    ...prefix.map((c) => c & 31),
    ...words,
    0,
    0,
    0,
    0,
    0,
    0,
  ]) {
    const top = sum >> 25;
    sum = ((sum & 0x1ffffff) << 5) ^ word;
    [0x3b6a57b2, 0x26508e6d, 0x1ea119fa, 0x3d4233dd, 0x2a1462b3].forEach((term, bit) => {
      if ((top >> bit) & 1) sum ^= term;
    });
  }
  const checksum = [25, 20, 15, 10, 5, 0].map((shift) => ((sum ^ 0x2bc830a3) >> shift) & 31);
  return `fhs1${[...words, ...checksum].map((word) => BECH32[word]).join("")}`;
}

/** @param {Uint8Array} key */
const account = (key) => idLink("account", address(key));

/** @param {Uint8Array} bytes */
const littleEndian = (bytes) =>
  bytes.reduceRight((value, byte) => (value << 8n) | BigInt(byte), 0n);

/**
 * @param {Uint8Array} bytes
 * @returns {Record<string, Child> | null}
 */
function accountsCall(bytes) {
  const [version, kind, payload] = [bytes[0], bytes[57], bytes.subarray(58, -64)];
  if (version !== 1 || payload.length === 0) return null;
  const signer = {
    From: account(bytes.subarray(9, 41)),
    Nonce: count(littleEndian(bytes.subarray(41, 49))),
  };
  if (kind === 0 && payload.length === 48) {
    const [to, amount] = [payload.subarray(0, 32), payload.subarray(32)];
    return { Kind: "Transfer", ...signer, To: account(to), Amount: count(littleEndian(amount)) };
  }
  const [key, value] = [payload.subarray(1, 1 + payload[0]), payload.subarray(1 + payload[0])];
  if (key.length !== payload[0]) return null;
  if (kind === 1) return { Kind: "Put a record", ...signer, Key: show(key), Value: show(value) };
  return kind === 2 && value.length === 0
    ? { Kind: "Delete a record", ...signer, Key: show(key) }
    : null;
}

/**
 * What a transaction says. Whether it was true to its sender and took effect is in its receipt.
 * @param {Uint8Array} bytes
 * @param {string} application
 * @returns {Record<string, Child>}
 */
export function describe(bytes, application) {
  if (String.fromCharCode(...bytes.subarray(0, 8)) === SYSTEM_PREFIX) {
    return { Kind: ["Evidence against a validator", "Validator change"][bytes[9]] ?? "System" };
  }
  return (application === "accounts" && accountsCall(bytes)) || { Content: show(bytes) };
}
