// Builds elements. A string child always becomes a text node, so chain data is never markup.

/** @typedef {Node | string | null | undefined | false} Child */

/**
 * @template {Element} E
 * @param {E} element
 * @param {Record<string, string | number>} attributes
 * @param {Child[]} children
 */
function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value));
  for (const child of children) if (child) element.append(child);
  return element;
}

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Record<string, string | number>} attributes
 * @param {Child[]} children
 */
export const html = (tag, attributes, ...children) =>
  fill(document.createElement(tag), attributes, children);

/**
 * @param {keyof SVGElementTagNameMap} tag
 * @param {Record<string, string | number>} attributes
 * @param {Child[]} children
 */
export const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/**
 * Amounts come as decimal strings, and would lose digits as numbers.
 * @param {number | string | bigint} value
 */
export const count = (value) => BigInt(value).toLocaleString("en-US");

/**
 * @param {number} amount
 * @param {string} noun
 */
export const plural = (amount, noun) => `${count(amount)} ${noun}${amount === 1 ? "" : "s"}`;

/** @param {number} bytes */
export function size(bytes) {
  if (bytes < 1024) return `${bytes} B`;
  return bytes < 1024 ** 2
    ? `${(bytes / 1024).toFixed(1)} KiB`
    : `${(bytes / 1024 ** 2).toFixed(2)} MiB`;
}

/** @param {string} time */
export const clock = (time) =>
  html("time", { datetime: time, title: time }, new Date(time).toISOString().slice(11, 23));

/**
 * @param {string} page
 * @param {string | number} id
 */
export const route = (page, id) => `#/${page}/${encodeURIComponent(id)}`;

/** @param {number} height */
export const blockLink = (height) => html("a", { href: route("block", height) }, count(height));

/**
 * @param {"block" | "transaction" | "account"} page
 * @param {string} id
 * @param {string} label
 */
export const idLink = (page, id, label = id) =>
  html("a", { class: "mono", href: route(page, id), title: id }, label);

/** @param {string} text */
export const mono = (text) => html("span", { class: "mono" }, text);

/** @param {string} text */
export const muted = (text) => html("span", { class: "muted" }, text);

/**
 * @param {string} text
 * @param {"good" | "warn" | "bad" | "plain"} tone
 */
export const badge = (text, tone) => html("span", { class: `badge ${tone}` }, text);

/**
 * @param {string} title
 * @param {Child} aside
 * @param {Child[]} content
 */
export const card = (title, aside, ...content) =>
  html(
    "section",
    { class: "card", "aria-label": title },
    html(
      "div",
      { class: "heading" },
      html("h2", {}, title),
      html("span", { class: "aside" }, aside),
    ),
    ...content,
  );

/** @param {string} text */
export const note = (text) => html("p", { class: "note" }, text);

/**
 * A list of labelled values, less those that are absent.
 * @param {Record<string, Child | Child[]>} facts
 */
export function facts(facts) {
  const present = Object.entries(facts).filter(([, value]) => value);
  return html(
    "dl",
    {},
    ...present.flatMap(([name, value]) => [
      html("dt", {}, name),
      html("dd", {}, ...[value].flat()),
    ]),
  );
}

/**
 * @template T
 * @typedef {{ title: string, cell: (item: T) => Child, numeric?: boolean, minor?: boolean }} Column
 * A phone leaves a minor column out.
 */

/**
 * @template T
 * @param {Column<T>[]} columns
 * @param {T[]} items
 * @param {boolean} isStacked Whether a phone shows each row as a list of labelled values.
 */
export function table(columns, items, isStacked = false) {
  const align = (/** @type {Column<T>} */ { title, numeric, minor }) => ({
    class: `${numeric ? "number" : ""} ${minor ? "minor" : ""}`,
    "data-title": title,
  });
  const head = columns.map((column) => html("th", align(column), column.title));
  const rows = items.map((item) =>
    html("tr", {}, ...columns.map((column) => html("td", align(column), column.cell(item)))),
  );
  return html(
    "div",
    { class: isStacked ? "scroll stacked" : "scroll" },
    html("table", {}, html("thead", {}, html("tr", {}, ...head)), html("tbody", {}, ...rows)),
  );
}
