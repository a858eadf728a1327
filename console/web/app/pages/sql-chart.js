// Charts an answer that has numbers: as lines if it starts with a time, and otherwise as bars.

import { Plot, colourAt } from "../chart.js";
import { h, svg } from "../dom.js";
import { number, zone } from "../format.js";
import { aside, card, swatch } from "../parts.js";

const COLUMNS_MAX = 4;
const LINES_MAX = 10;
const BARS_MAX = 20;

/** @type {(value: unknown) => string} */
export const textOf = (value) => (typeof value === "string" ? value : JSON.stringify(value));

/** @type {(value: unknown) => number | null} */
const numberOf = (value) => (value === null ? null : Number(textOf(value)));

/** @type {(answer: Answer, signal: AbortSignal) => HTMLElement | null} */
export function chartOf(answer, signal) {
  const { columns, rows } = answer;
  /** @param {number} at */
  const isNumber = (at) => ["integer", "float"].includes(columns[at].type);
  // The numbers at the end are the values, and what stands before them says of what.
  let labels = columns.length;
  while (labels > 1 && isNumber(labels - 1)) labels -= 1;
  const isTimed = ["timestamp", "date"].includes(columns[0]?.type);
  if (labels === columns.length || columns.length > COLUMNS_MAX || rows.length < 2) return null;
  return isTimed ? lines(answer, labels, signal) : bars(answer);
}

/** @type {(answer: Answer, labels: number, signal: AbortSignal) => HTMLElement} */
function lines({ columns, rows }, labels, signal) {
  /** @type {Map<string, Map<number, number | null>>} */
  const series = new Map();
  /** @type {Set<number>} */
  const seconds = new Set();
  for (const row of rows) {
    // A time without a zone is read as the browser's own, so the axis shows it as it is written.
    const second = Date.parse(textOf(row[0])) / 1000;
    if (Number.isNaN(second)) continue;
    seconds.add(second);
    for (let at = labels; at < columns.length; at += 1) {
      const isNamed = labels === 1 || columns.length > labels + 1;
      const name = [
        ...row.slice(1, labels).map(textOf),
        ...(isNamed ? [columns[at].name] : []),
      ].join(" ");
      series.set(name, (series.get(name) ?? new Map()).set(second, numberOf(row[at])));
    }
  }
  const times = [...seconds].sort((a, b) => a - b);
  /** @param {Map<number, number | null>} points */
  const size = (points) =>
    [...points.values()].reduce((sum, value) => (sum ?? 0) + Math.abs(value ?? 0), 0) ?? 0;
  const largest = [...series].sort((a, b) => size(b[1]) - size(a[1])).slice(0, LINES_MAX);
  /** @type {Line[]} */
  const drawn = largest.map(([name, points]) => ({
    name,
    labels: [name],
    values: times.map((second) => points.get(second) ?? null),
  }));
  const plot = new Plot("The answer over time", 260, signal);
  plot.draw(times, drawn, null);
  const keys = drawn.map((line) =>
    h("span", { class: "key" }, swatch(plot.colour(line)), h("span", {}, line.name)),
  );
  const cut = series.size > LINES_MAX ? `The ${LINES_MAX} largest of ${series.size} lines. ` : "";
  return card(
    null,
    plot.element,
    h("div", { class: "legend" }, keys),
    aside(`${cut}Times are in ${zone(times[0] ?? 0)}.`),
  );
}

/** Of the last column. @type {(answer: Answer) => HTMLElement} */
function bars({ columns, rows }) {
  const shown = rows.slice(0, BARS_MAX);
  const values = shown.map((row) => numberOf(row.at(-1)));
  const [least, most] = [Math.min, Math.max].map((pick) => pick(0, ...values.map((it) => it ?? 0)));
  const labels = Math.max(
    1,
    columns.findLastIndex(({ type }) => !["integer", "float"].includes(type)) + 1,
  );
  const bar = shown.map((row, at) => {
    const value = values[at] ?? 0;
    const share = (/** @type {number} */ part) => `${(100 * part) / (most - least || 1)}%`;
    const rect = {
      x: share(Math.min(0, value) - least),
      width: share(Math.abs(value)),
      height: "100%",
    };
    return [
      h("span", {}, row.slice(0, labels).map(textOf).join(" ")),
      svg("svg", { "aria-hidden": "true" }, svg("rect", { ...rect, rx: 2, fill: colourAt(0) })),
      h("b", {}, number(values[at])),
    ];
  });
  const cut = rows.length > BARS_MAX && aside(`The first ${BARS_MAX} rows.`);
  return card(columns.at(-1)?.name, h("div", { class: "bars" }, bar), cut);
}
