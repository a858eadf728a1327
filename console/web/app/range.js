// The range of time that a page shows, and graphs drawn over it.

import { call, poll } from "./api.js";
import { Plot } from "./chart.js";
import { describeGraph } from "./definitions.js";
import { h, update } from "./dom.js";
import { length } from "./format.js";
import { action, card, empty, swatch } from "./parts.js";
import { link, query } from "./route.js";
import { time } from "./time.js";

/** @typedef {{from: string, until: string | null}} Range Each is a time as the API takes it. */

const AGES = ["5m", "15m", "1h", "6h", "24h", "7d", "30d", "365d"];
const LEGEND_LINES_MAX = 6;

/** @type {(params: URLSearchParams) => Range} */
export const rangeOf = (params) => ({
  from: params.get("from") ?? AGES[0],
  until: params.get("until"),
});

/** @type {(range: Range, href: (range: Range) => string) => HTMLElement} */
export function rangeChoices(range, href) {
  const choices = AGES.map((from) => {
    const isCurrent = from === range.from && !range.until;
    return h(
      "a",
      {
        href: href({ from, until: null }),
        "aria-current": isCurrent && "true",
        "data-keeps-focus": from,
      },
      from,
    );
  });
  return h("div", { class: "choices", role: "group", "aria-label": "Range of time" }, choices);
}

/** @type {(name: string, range: Range, signal: AbortSignal) => Promise<Chart>} */
export const readChart = (name, range, signal) =>
  call(`v1/graphs/${encodeURIComponent(name)}${query(range)}`, { signal });

/** @param {Chart} chart */
export const refreshMs = (chart) => (chart.every === 1 || !hasValues(chart) ? 1500 : 10_000);

/** @param {Chart} chart */
const hasValues = (chart) =>
  chart.series.some((line) => line.overall != null && line.overall !== 0);

/** @param {Chart} chart */
export const isTotal = (chart) => ["count", "sum"].includes(chart.definition.agg);

/** @type {(plot: Plot, chart: Chart, lines: Line[]) => void} */
export function drawChart(plot, chart, lines) {
  // A total of a slot that has not ended would look like a sudden fall.
  const open = chart.times.findIndex((time) => time + chart.every > chart.status.complete_until);
  const hasEnough =
    open > 0 &&
    chart.series.some((line) => line.values[open - 1] != null && line.values[open - 2] != null);
  const hidesOpen = isTotal(chart) && chart.every > 1 && hasEnough;
  const shown = lines.map((line) => ({
    ...line,
    values: hidesOpen ? line.values.map((value, at) => (at < open ? value : null)) : line.values,
  }));
  // A flat zero would hide that all its events are elsewhere, or that it has had none.
  const [first, last] = chart.status.span ?? [Infinity, -Infinity];
  const isElsewhere =
    first >= chart.times[0] + chart.times.length * chart.every || last < chart.times[0];
  plot.draw(chart.times, isElsewhere ? [] : shown, whyEmpty(chart));
}

/** @param {Chart} chart */
function whyEmpty(chart) {
  const { name, status, error, definition } = chart;
  if (error) return empty("This graph is stuck", error);
  if (hasValues(chart)) return empty("Every series is hidden", "Tick one below.");
  if (status.complete_until === 0)
    return empty("Starting", "Its first points come within a few seconds.");
  if (status.span) {
    const [from, last] = status.span;
    const all = action("Show them all", link("graphs", name, { from, until: last + 1 }));
    return empty(
      "No points in this range",
      `Its events run from ${time(from)} to ${time(last)}.`,
      all,
    );
  }
  if (status.skipped > 0)
    return empty(
      "No numbers",
      `No event has had a number at ${definition.value}. Check that path.`,
    );
  return empty(
    "No events have matched yet",
    status.last_problem ?? "Check its source and its condition on the Events page.",
  );
}

/** @type {(graph: Graph, range: Range, signal: AbortSignal) => HTMLElement} */
function graphCard({ name, definition }, range, signal) {
  const [plot, legend] = [new Plot(name, 180, signal), h("div", { class: "legend" })];
  const about = h("p", { class: "muted" }, describeGraph(definition));
  const errors = poll(signal, async () => {
    const chart = await readChart(name, range, signal);
    drawChart(plot, chart, chart.series);
    const named = definition.by.length > 0 ? chart.series : [];
    const keys = named
      .slice(0, LEGEND_LINES_MAX)
      .map((line) =>
        h("div", { class: "key" }, swatch(plot.colour(line)), h("span", {}, line.name)),
      );
    const more = named.length > LEGEND_LINES_MAX && `${named.length - LEGEND_LINES_MAX} more`;
    const notes = [more, isTotal(chart) && `per ${length(chart.every)}`];
    update(
      legend,
      keys,
      notes.map((note) => note && h("span", { class: "muted" }, note)),
    );
    return refreshMs(chart);
  });
  const title = h("h2", {}, h("a", { href: link("graphs", name, range) }, name));
  return card(null, h("div", {}, title, about), errors, plot.element, legend);
}

/** A grid of small charts, which are made anew only when the graphs change. */
export class Gallery {
  element = h("div", { class: "grid" });
  #ids = "";
  #shown = new AbortController();

  /** @type {(graphs: Graph[], range: Range, signal: AbortSignal) => void} */
  show(graphs, range, signal) {
    const ids = graphs.map((graph) => graph.id).join();
    this.element.hidden = graphs.length === 0;
    if (ids === this.#ids) return;
    this.#shown.abort();
    [this.#ids, this.#shown] = [ids, new AbortController()];
    const either = AbortSignal.any([signal, this.#shown.signal]);
    this.element.replaceChildren(...graphs.map((graph) => graphCard(graph, range, either)));
  }
}
