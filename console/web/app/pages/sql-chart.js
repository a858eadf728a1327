// Charts an answer that has numbers: as lines if it starts with a time, and otherwise as bars.

import { Plot, colourAt } from "../chart.js";
import { h, svg } from "../dom.js";
import { number } from "../format.js";
import { aside, card, swatch } from "../parts.js";

const COLUMNS_MAX = 4;
const LINES_MAX = 10;
const BARS_MAX = 20;

/** @type {(value: unknown) => string} */
export const textOf = (value) => (typeof value === "string" ? value : JSON.stringify(value));

/** @type {(value: unknown) => number | null} */
const numberOf = (value) => (value === null ? null : Number(textOf(value)));

/** @type {(answer: Answer, query: string, signal: AbortSignal) => HTMLElement | null} */
export function chartOf(answer, query, signal) {
  const { columns, rows } = answer;
  const [keys, last] = [groupKeysOf(query), columns.length - 1];
  /** @param {number} at */
  const isNumber = (at) => ["integer", "float"].includes(columns[at].type);
  /** @param {number} at */
  const isKey = (at) => keys.includes(String(at + 1)) || keys.includes(columns[at].name);
  if (last < 1 || last >= COLUMNS_MAX || rows.length < 2 || !isNumber(last)) return null;
  // The numbers at the end are the values, and what stands before them says of what. A number that
  // the query groups by, or that tells rows apart, is such a label too.
  let labels = last;
  while (labels > 1 && isNumber(labels - 1) && !isKey(labels - 1)) labels -= 1;
  const areDistinct = () =>
    new Set(rows.map((row) => JSON.stringify(row.slice(0, labels)))).size === rows.length;
  if (!["timestamp", "date"].includes(columns[0].type)) {
    while (labels < last && !areDistinct()) labels += 1;
    return bars(answer, labels);
  }
  while (keys.length > 0 && labels < last && !areDistinct()) labels += 1;
  if (areDistinct()) return lines(answer, labels, signal);
  const advice =
    "There is no chart, since several rows have the same time. Group by the time to get one.";
  return h("p", { class: "muted" }, advice);
}

/** The names and positions in a query's last GROUP BY. @param {string} query */
function groupKeysOf(query) {
  const clause = [
    ...query.matchAll(/\bgroup\s+by\b(.*?)(?=\b(?:having|order|limit|union)\b|$)/gis),
  ].at(-1);
  return clause?.[1].split(",").map((key) => key.trim().replace(/^"|"?;?$/g, "")) ?? [];
}

/** As if it were in UTC, so that the axis has the date and the time that the table has. @param {string} text */
const secondAsWritten = (text) =>
  Date.parse(text.includes("T") ? `${text.replace(/(Z|[+-]\d\d:\d\d)$/, "")}Z` : text) / 1000;

/**
 * Adds a time to each stretch that has no rows, so that no line runs through it.
 * @param {number[]} times In order.
 */
function withGaps(times) {
  const steps = times.slice(1).map((time, at) => time - times[at]);
  const sorted = steps.toSorted((a, b) => a - b);
  // Times that were rounded are one step apart, and others some steps. Two times say nothing.
  const areRounded = times.every((time) => time % 60 === 0) || sorted[0] === 1;
  const usual = areRounded ? 1.5 * sorted[0] : 3 * sorted[Math.floor((sorted.length - 1) / 2)];
  const isGap = (/** @type {number} */ at) =>
    at < steps.length && (steps[at] > usual || steps.length === 1);
  return times.flatMap((time, at) => (isGap(at) ? [time, time + steps[at] / 2] : [time]));
}

/** @type {(answer: Answer, labels: number, signal: AbortSignal) => HTMLElement} */
function lines({ columns, rows, truncated }, labels, signal) {
  /** By the labels as JSON, since 1 and "1" read alike. @type {Map<string, {name: string, points: Map<number, number | null>}>} */
  const series = new Map();
  /** @type {Set<number>} */
  const seconds = new Set();
  for (const row of rows) {
    const second = secondAsWritten(textOf(row[0]));
    if (Number.isNaN(second)) continue;
    seconds.add(second);
    for (let at = labels; at < columns.length; at += 1) {
      const isNamed = labels === 1 || columns.length > labels + 1;
      const parts = [...row.slice(1, labels), ...(isNamed ? [columns[at].name] : [])];
      const line = series.get(JSON.stringify(parts)) ?? {
        name: parts.map(textOf).join(" "),
        points: new Map(),
      };
      series.set(JSON.stringify(parts), line);
      line.points.set(second, numberOf(row[at]));
    }
  }
  const times = withGaps([...seconds].sort((a, b) => a - b));
  /** @param {{points: Map<number, number | null>}} line */
  const size = ({ points }) =>
    [...points.values()].reduce((sum, value) => (sum ?? 0) + Math.abs(value ?? 0), 0) ?? 0;
  const largest = [...series.values()].sort((a, b) => size(b) - size(a)).slice(0, LINES_MAX);
  /** @type {Line[]} */
  const drawn = largest.map(({ name, points }) => ({
    name,
    labels: [name],
    values: times.map((second) => points.get(second) ?? null),
  }));
  const plot = new Plot("The answer over time", 260, signal, undefined, { isAsWritten: true });
  plot.draw(times, drawn, null);
  const keys = drawn.map((line) =>
    h("span", { class: "key" }, swatch(plot.colour(line)), h("span", {}, line.name)),
  );
  const cut = series.size > LINES_MAX ? `The ${LINES_MAX} largest of ${series.size} lines. ` : "";
  return card(
    null,
    plot.element,
    h("div", { class: "legend" }, keys),
    aside([cut, truncated && "Only of the rows that were fetched. ", "Times are as in the table."]),
  );
}

/** Of the last column. @type {(answer: Answer, labels: number) => HTMLElement} */
function bars({ columns, rows }, labels) {
  const shown = rows.slice(0, BARS_MAX);
  const values = shown.map((row) => numberOf(row.at(-1)));
  const [least, most] = [Math.min, Math.max].map((pick) => pick(0, ...values.map((it) => it ?? 0)));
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
