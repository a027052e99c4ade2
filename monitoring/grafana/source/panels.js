// The few kinds of panel that the dashboards use, and their layout.

/**
 * @typedef {object} Spec
 * @property {string} title
 * @property {string} description
 * @property {string} unit One of Grafana's unit ids.
 * @property {Record<string, string>} queries PromQL by legend. Each is limited to the chosen nodes.
 * @property {[string, ...[number, string][]]} [colors] A base colour, then thresholds.
 * @property {[string, string][]} [states] The text and colour of the values 0, 1 and so on.
 * @property {boolean} [stacked]
 * @property {boolean} [signed] Whether values may be negative.
 *
 * @typedef {{ height: number, json: object }} Panel
 */

const datasource = { type: "prometheus", uid: "${datasource}" };
const legend = { showLegend: true, displayMode: "list", placement: "bottom", calcs: [] };
const lastValue = { calcs: ["lastNotNull"], values: false };

/** @param {string} metric */
export const rate = (metric) => `rate(${metric}[$__rate_interval])`;

/**
 * @param {number} share
 * @param {string} histogram
 * @param {string} [by]
 */
export const quantile = (share, histogram, by) =>
  `histogram_quantile(${share}, sum by (${by ? `le, ${by}` : "le"}) (${rate(`${histogram}_bucket`)}))`;

/** @param {string} histogram */
export const percentiles = (histogram) => ({
  p50: quantile(0.5, histogram),
  p90: quantile(0.9, histogram),
  p99: quantile(0.99, histogram),
});

/** @param {string} histogram */
export const mean = (histogram) =>
  `sum(${rate(`${histogram}_sum`)}) / sum(${rate(`${histogram}_count`)})`;

/**
 * Applies the chain and node selectors to every metric in a query.
 * @param {string} query
 */
function select(query) {
  return query.replace(/\b(fhs_\w+|process_\w+|up\b)(?:\{([^}]*)\})?/g, (_, name, matchers) => {
    return `${name}{${matchers ? `${matchers}, ` : ""}chain="$chain", node=~"$node"}`;
  });
}

/**
 * @param {string} type
 * @param {number} height
 * @param {Spec} spec
 * @param {{ options: object, defaults?: object, instant?: boolean }} look
 * @returns {Panel}
 */
function panel(type, height, spec, { options, defaults, instant = false }) {
  const { title, description, unit, queries, states } = spec;
  const [base, ...steps] = spec.colors ?? ["blue"];
  const thresholds = {
    mode: "absolute",
    steps: [{ value: null, color: base }, ...steps.map(([value, color]) => ({ value, color }))],
  };
  // An idle chain has no latency or block size, which PromQL gives as NaN.
  const mappings = states
    ? [{ type: "value", options: { ...states.map(([text, color]) => ({ text, color })) } }]
    : [{ type: "special", options: { match: "nan", result: { text: "idle", color: "text" } } }];
  const targets = Object.entries(queries).map(([legendFormat, query], index) => ({
    refId: String.fromCharCode(65 + index),
    expr: select(query),
    legendFormat,
    instant,
    range: !instant,
  }));
  const fieldConfig = { defaults: { unit, thresholds, mappings, ...defaults }, overrides: [] };
  return { height, json: { type, title, description, datasource, targets, fieldConfig, options } };
}

/**
 * One figure, as of now.
 * @param {Spec} spec
 */
export function stat(spec) {
  return panel("stat", 4, spec, {
    instant: true,
    defaults: { color: { mode: "thresholds" } },
    options: {
      reduceOptions: lastValue,
      colorMode: spec.states ? "background" : "value",
      graphMode: "none",
      justifyMode: "center",
      textMode: "value",
      orientation: "auto",
      wideLayout: true,
      showPercentChange: false,
      percentChangeColorMode: "standard",
    },
  });
}

/**
 * Lines over time.
 * @param {Spec} spec
 */
export function graph(spec) {
  const custom = {
    lineWidth: spec.stacked ? 1 : 2,
    fillOpacity: spec.stacked ? 45 : 10,
    gradientMode: "opacity",
    showPoints: "auto",
    stacking: { mode: spec.stacked ? "normal" : "none" },
    axisCenteredZero: spec.signed ?? false,
    thresholdsStyle: { mode: spec.colors ? "dashed" : "off" },
  };
  return panel("timeseries", 8, spec, {
    defaults: { color: { mode: "palette-classic" }, min: spec.signed ? undefined : 0, custom },
    options: { legend, tooltip: { mode: "multi", sort: "desc" } },
  });
}

/**
 * A coloured band for each series.
 * @param {Spec} spec
 */
export function timeline(spec) {
  return panel("state-timeline", 7, spec, {
    defaults: {
      color: { mode: "fixed", fixedColor: "text" },
      custom: { fillOpacity: 80, lineWidth: 0 },
    },
    options: {
      mergeValues: true,
      showValue: "auto",
      rowHeight: 0.8,
      legend: { ...legend, showLegend: false },
      tooltip: { mode: "single", sort: "none" },
    },
  });
}

/**
 * @param {string} label
 * @param {string} title
 * @param {string} series
 * @param {boolean} multi
 */
function variable(label, title, series, multi) {
  const query = `label_values(${series}, ${label})`;
  const all = multi
    ? { includeAll: true, allValue: ".*", current: { text: "All", value: "$__all" } }
    : {};
  return {
    type: "query",
    name: label,
    label: title,
    datasource,
    query,
    refresh: 2,
    sort: 7,
    multi,
    ...all,
  };
}

/**
 * Lays out titled sections, each a list of lines whose panels share the width evenly.
 * @param {{ uid: string, title: string, description: string }} about
 * @param {Record<string, Panel[][]>} sections
 */
export function dashboard(about, sections) {
  /** @type {object[]} */
  const panels = [];
  let y = 0;
  for (const [title, lines] of Object.entries(sections)) {
    const gridPos = { x: 0, y: y++, w: 24, h: 1 };
    panels.push({
      id: panels.length + 1,
      type: "row",
      title,
      collapsed: false,
      panels: [],
      gridPos,
    });
    for (const line of lines) {
      const [w, h] = [24 / line.length, Math.max(...line.map(({ height }) => height))];
      for (const [column, { json }] of line.entries()) {
        panels.push({ id: panels.length + 1, ...json, gridPos: { x: column * w, y, w, h } });
      }
      y += h;
    }
  }
  const siblings = {
    type: "dashboards",
    title: "fhs",
    tags: ["fhs"],
    icon: "dashboard",
    tooltip: "",
    asDropdown: false,
    targetBlank: false,
    includeVars: true,
    keepTime: true,
  };
  return {
    ...about,
    schemaVersion: 39,
    tags: ["fhs"],
    timezone: "browser",
    time: { from: "now-15m", to: "now" },
    refresh: "5s",
    graphTooltip: 1,
    links: [siblings],
    annotations: { list: [] },
    templating: {
      list: [
        { type: "datasource", name: "datasource", label: "Source", query: "prometheus" },
        variable("chain", "Chain", 'up{job="fhs"}', false),
        variable("node", "Node", 'up{job="fhs", chain="$chain"}', true),
      ],
    },
    panels,
  };
}
