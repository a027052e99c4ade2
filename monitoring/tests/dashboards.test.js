// Checks the dashboards against Grafana's schema, in the form of the TypeScript types that Grafana
// generates from it and publishes in its Foundation SDK.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import { fileURLToPath } from "node:url";

import ts from "typescript";

import chain from "../grafana/source/chain.js";
import consensus from "../grafana/source/consensus.js";
import node from "../grafana/source/node.js";

/** @type {Record<string, any>} */
const sources = { chain, consensus, node };

// JSON spells an enum's member as its value, and has no methods. The SDK leaves a panel's options,
// custom fields and queries open, so each kind of panel narrows them to its own types.
const SCHEMA = `
  import type * as D from "@grafana/grafana-foundation-sdk/dashboard";
  import type * as Prometheus from "@grafana/grafana-foundation-sdk/prometheus";
  import type * as Stat from "@grafana/grafana-foundation-sdk/stat";
  import type * as Timeline from "@grafana/grafana-foundation-sdk/statetimeline";
  import type * as Graph from "@grafana/grafana-foundation-sdk/timeseries";

  type Json<T> = T extends string ? \`\${T}\` : T extends object ? { [K in keyof T]: Json<T[K]> } : T;
  type Panel<Type, Options, Custom> = Omit<D.Panel, "type" | "options" | "targets" | "fieldConfig"> & {
    type: Type;
    options: Options;
    targets: Omit<Prometheus.Dataquery, "_implementsDataqueryVariant">[];
    fieldConfig: Omit<D.FieldConfigSource, "defaults"> & {
      defaults: Omit<D.FieldConfig, "custom"> & { custom?: Custom };
    };
  };
  type Dashboard = Json<Omit<D.Dashboard, "panels"> & {
    panels: (
      | D.RowPanel
      | Panel<"stat", Stat.Options, never>
      | Panel<"timeseries", Graph.Options, Graph.FieldConfig>
      | Panel<"state-timeline", Timeline.Options, Timeline.FieldConfig>
    )[];
  }>;
`;

/** @param {string} name */
const read = (name) =>
  readFileSync(new URL(`../grafana/dashboards/${name}.json`, import.meta.url), "utf8");

/**
 * What the schema has against each document.
 * @param {string[]} documents
 */
function violations(documents) {
  const path = (/** @type {number} */ index) =>
    fileURLToPath(new URL(`${index}.ts`, import.meta.url));
  const files = new Map(
    documents.map((json, index) => [
      path(index),
      `${SCHEMA} export const it: Dashboard = ${json};`,
    ]),
  );
  const options = {
    strict: true,
    skipLibCheck: true,
    types: [],
    lib: ["lib.es2020.d.ts"],
    module: ts.ModuleKind.NodeNext,
  };
  const host = ts.createCompilerHost(options);
  host.readFile = (file) => files.get(file) ?? ts.sys.readFile(file);
  const program = ts.createProgram([...files.keys()], options, host);
  return [...files.keys()].map((file) =>
    ts
      .getPreEmitDiagnostics(program, program.getSourceFile(file))
      .map(({ messageText }) => ts.flattenDiagnosticMessageText(messageText, "\n")),
  );
}

test("the committed dashboards are what their sources build", () => {
  for (const [name, source] of Object.entries(sources)) {
    const isCurrent = read(name) === `${JSON.stringify(source, null, 2)}\n`;
    assert.ok(isCurrent, `${name}.json is stale: run npm run dashboards`);
  }
});

test("the dashboards fit Grafana's schema", () => {
  assert.deepEqual(violations(Object.keys(sources).map(read)), [[], [], []]);
});

test("the schema check notices an unknown key, a bad choice and a wrong type", () => {
  const faults = [
    ['"fillOpacity"', '"fillOpaque"'],
    ['"placement": "bottom"', '"placement": "below"'],
    ['"instant": true', '"instant": "yes"'],
  ];
  const found = violations(faults.map(([good, bad]) => read("chain").replace(good, bad)));
  faults.forEach(([, bad], index) => assert.notDeepEqual(found[index], [], bad));
});

test("every panel is described, has a unit, fits the grid and obeys the node selector", () => {
  for (const panel of Object.values(sources).flatMap(({ panels }) => panels)) {
    assert.ok(Object.values(panel.gridPos).every(Number.isInteger), panel.title);
    if (panel.type !== "row") {
      assert.ok(panel.description && panel.fieldConfig.defaults.unit, panel.title);
      for (const { expr } of panel.targets) assert.match(expr, /node=~"\$node"/);
    }
  }
});
