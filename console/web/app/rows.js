// Events and results as rows that open, and what a search has met on its way.

import { h } from "./dom.js";
import { counted } from "./format.js";
import { indented, marked, scalarsOf } from "./json.js";
import { button, notice } from "./parts.js";
import { dateAndTime, time, zone } from "./time.js";

const SUMMARY_SCALARS_MAX = 16;
const SUMMARY_CHARS_MAX = 200;
const COLOURED_SCALARS_MAX = 5000;
const [FITTED_ROWS, COLUMN_CHARS_MAX] = [100, 50];

/** @typedef {import("./json.js").Scalar} Scalar */

const TAGS = ["epoch", "dc", "type", "subtype"];

/** A line is cut off, so what matched comes first, and what its start has said comes last. @param {Scalar} it */
const rank = ({ marks, path }) => (marks.length > 0 ? 0 : TAGS.includes(path) ? 2 : 1);

/** @param {Scalar[]} scalars */
const summaryOf = (scalars) =>
  scalars
    .toSorted((a, b) => rank(a) - rank(b))
    .slice(0, SUMMARY_SCALARS_MAX)
    .map((it) => [
      h("span", { class: "json-key" }, `${it.path}: `),
      marked(it, SUMMARY_CHARS_MAX),
      "  ",
    ]);

/** It takes the share of its row that `fitColumns` gives it. @type {(at: number, content: Child) => HTMLElement} */
export function cell(at, content) {
  const element = h("span", { class: "cell" }, content);
  element.style.flexGrow = `var(--column-${at}, 1)`;
  return element;
}

/** Divides the width among the columns by their longest values. @type {(list: HTMLElement, columns: string[], rows: Row[]) => void} */
export function fitColumns(list, columns, rows) {
  const scalars = columns.length > 0 ? rows.slice(0, FITTED_ROWS).flatMap(scalarsOf) : [];
  columns.forEach((column, at) => {
    const own = scalars.filter(({ path }) => path === column);
    const longest = own.reduce((most, { json }) => Math.max(most, json.length), column.length);
    list.style.setProperty(`--column-${at}`, String(Math.min(longest + 4, COLUMN_CHARS_MAX)));
  });
}

/** @type {(scalars: Scalar[], column: string) => Child} */
function valuesOf(scalars, column) {
  const own = scalars.filter(({ path }) => path === column).slice(0, SUMMARY_SCALARS_MAX);
  const values = own.map((it, at) => [at > 0 && ", ", marked(it, SUMMARY_CHARS_MAX)]);
  return own.length > 0 ? values : "–";
}

/**
 * @param {Row} row
 * @param {{columns?: string[], showContext?: (id: string) => void}} [options]
 */
export function eventRow(row, { columns = [], showContext } = {}) {
  const [{ id, epoch, dc, type, subtype, json }, scalars] = [row, scalarsOf(row)];
  const summary = h(
    "summary",
    {},
    h("time", {}, time(epoch)),
    h("span", { class: "tag" }, subtype ? `${type}/${subtype}` : type),
    columns.length > 0
      ? columns.map((column, at) => cell(at, valuesOf(scalars, column)))
      : h("span", { class: "cell" }, scalars.length > 0 ? summaryOf(scalars) : json),
  );
  const ontoggle = () => {
    if (element.childElementCount > 1) return;
    const tags = `${dateAndTime(epoch)} ${zone()} · DC ${dc} · type ${type}${subtype && ` · subtype ${subtype}`}`;
    const context = id && showContext && button("Show context", () => showContext(id));
    element.append(
      h("div", { class: "bar" }, h("span", { class: "muted grow" }, tags), context),
      h("pre", {}, scalars.length > COLOURED_SCALARS_MAX ? json : indented(json, scalars)),
    );
  };
  const element = h("details", { ontoggle }, summary);
  return element;
}

/** @param {Problems} found */
export function problems({ shed, errors, error_sample: sample, gaps, last_gap: gap, expired }) {
  return [
    shed &&
      notice(
        "bad",
        "The program was stopped",
        `On one chunk ${shed}. Make it cheaper, or have it give less.`,
      ),
    sample &&
      notice(
        "warn",
        `It failed on ${counted(errors, "event")}: ${sample.message}`,
        sample.event && h("pre", {}, sample.event),
      ),
    gaps > 0 && notice("warn", `${counted(gaps, "part")} could not be read`, gap),
    expired && notice("muted", "The start of this range has expired", expired),
  ];
}

/** Those of several steps together. @type {(before: Problems | null, found: Problems) => Problems} */
export const addProblems = (before, found) => ({
  shed: found.shed ?? before?.shed ?? null,
  errors: found.errors + (before?.errors ?? 0),
  error_sample: before?.error_sample ?? found.error_sample,
  gaps: found.gaps + (before?.gaps ?? 0),
  last_gap: found.last_gap ?? before?.last_gap ?? null,
  expired: found.expired ?? before?.expired ?? null,
});
