// Compiles the contracts in this folder. Run as a program, it writes Token.hex.

import { readFileSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { fileURLToPath } from "node:url";

import solc from "solc";

/** @typedef {{ abi: any[], bytecode: `0x${string}` }} Artifact */

export const TOKEN_HEX = new URL("Token.hex", import.meta.url);

/**
 * For the oldest hard fork that a chain can have. A warning is an error.
 * @param {string} name
 * @returns {Artifact}
 */
export function compile(name) {
  const file = `${name}.sol`;
  const input = {
    language: "Solidity",
    sources: { [file]: { content: readFileSync(new URL(file, import.meta.url), "utf8") } },
    settings: {
      evmVersion: "shanghai",
      optimizer: { enabled: true },
      metadata: { appendCBOR: false },
      outputSelection: { [file]: { [name]: ["abi", "evm.bytecode.object"] } },
    },
  };
  const { resolve } = createRequire(import.meta.url);
  const read = (/** @type {string} */ path) => ({ contents: readFileSync(resolve(path), "utf8") });
  const output = JSON.parse(solc.compile(JSON.stringify(input), { import: read }));
  if (output.errors) throw new Error(JSON.stringify(output.errors, null, 2));
  const { abi, evm } = output.contracts[file][name];
  return { abi, bytecode: `0x${evm.bytecode.object}` };
}

if (process.argv[1] === fileURLToPath(import.meta.url)) {
  writeFileSync(TOKEN_HEX, compile("Token").bytecode);
}
