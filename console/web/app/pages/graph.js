// One graph, large: its ranges, zoom, series and alerts.

import { call, errorBox, poll, removeButton } from "../api.js";
import { Plot } from "../chart.js";
import { describeGraph, graphState } from "../definitions.js";
import { h, update } from "../dom.js";
import { counted, length, number } from "../format.js";
import { card, developerAction, heading, notice, swatch, table } from "../parts.js";
import { drawChart, isTotal, rangeChoices, rangeOf, readChart, refreshMs } from "../range.js";
import { go, link, remember } from "../route.js";
import { now, time, zone } from "../time.js";
import { alertTable } from "./alerts.js";

const RANGE_SECONDS_MIN = 10;

/** @type {(view: View) => HTMLElement[]} */
export function graph({ name, params, signal }) {
  const [range, hidden] = [rangeOf(params), new Set(params.getAll("hide"))];
  /** @param {import("../range.js").Range} range */
  const href = (range) => link("graphs", name, { ...range, hide: [...hidden] });
  /** @type {(from: number, until: number) => void} */
  const zoom = (from, until) => {
    const seconds = Math.max(RANGE_SECONDS_MIN, Math.round(until - from));
    const start = Math.max(0, Math.round((from + until - seconds) / 2));
    go(
      href(
        start + seconds >= now()
          ? { from: `${seconds}s`, until: null }
          : { from: String(start), until: String(start + seconds) },
      ),
    );
  };
  const [plot, removal] = [new Plot(name, 380, signal, zoom), errorBox()];
  const [about, caption, choices] = [h("span"), h("div", { class: "grow" }), h("div")];
  const [notes, details] = [h("div", { class: "stack" }), h("div", { class: "stack" })];
  /** @type {Chart | undefined} */
  let chart;
  /** @type {Alert[]} */
  let alerts = [];

  function show() {
    update(choices, rangeChoices(range, href));
    actions.hidden = plot.element.hidden = hint.hidden = !chart;
    if (!chart) return;
    const { definition, times, every, series } = chart;
    series.forEach((line) => plot.colour(line));
    drawChart(
      plot,
      chart,
      series.filter((line) => !hidden.has(line.name)),
    );
    update(about, describeGraph(definition));
    const seconds =
      times.length > 0 &&
      `${time(times[0])} to ${time(times[times.length - 1] + every)} ${zone()}, `;
    update(
      caption,
      !range.until && graphState(chart),
      " ",
      h(
        "span",
        { class: "muted" },
        seconds,
        `${isTotal(chart) ? "per" : "in slots of"} ${length(every)}`,
      ),
    );
    update(notes, remarks(chart));
    const columns = [
      "Series",
      "#Last",
      "#Lowest",
      "#Highest",
      isTotal(chart) ? "#Total" : `#Overall ${definition.agg}`,
    ];
    update(
      details,
      series.length > 0 && card(null, table(columns, series.map(seriesRow))),
      alerts.length > 0 && card("Alerts", alertTable(alerts, removal)),
    );
  }

  /** @param {Line} line */
  function seriesRow(line) {
    const onclick = () => {
      if (!hidden.delete(line.name)) hidden.add(line.name);
      remember(href(range));
      setTimeout(show);
    };
    const tick = h("input", { type: "checkbox", checked: !hidden.has(line.name), onclick });
    const known = line.values.filter((value) => value != null);
    const bound = { exact: "", lower_bound: "≥ ", approximate: "~ " }[line.accuracy ?? "exact"];
    const figures =
      known.length > 0
        ? [known.at(-1), Math.min(...known), Math.max(...known)]
        : [null, null, null];
    return [
      h(
        "label",
        { class: "key", title: line.name },
        tick,
        swatch(plot.colour(line)),
        h("span", {}, line.name),
      ),
      ...[...figures, line.overall].map((it) => (it == null ? "" : bound) + number(it)),
    ];
  }

  /** Moves each end by a multiple of the range. @type {(text: string, label: string, start: number, end: number) => HTMLElement} */
  const move = (text, label, start, end) => {
    const onclick = () => {
      if (!chart) return;
      const [from, seconds] = [chart.times[0], chart.times.length * chart.every];
      zoom(from + start * seconds, from + seconds + end * seconds);
    };
    return h(
      "button",
      { type: "button", onclick, title: label, "aria-label": label, "data-keeps-focus": label },
      text,
    );
  };

  const errors = poll(signal, async () => {
    const [read, all] = await Promise.all([
      readChart(name, range, signal),
      call("v1/alerts", { signal }),
    ]);
    [chart, alerts] = [
      read,
      /** @type {Alert[]} */ (all).filter((alert) => alert.definition.graph === name),
    ];
    show();
    return refreshMs(read);
  });
  const moves = [
    move("←", "Earlier", -0.5, -0.5),
    move("−", "Zoom out", -0.5, 0.5),
    move("+", "Zoom in", 0.25, -0.25),
    move("→", "Later", 0.5, 0.5),
  ];
  const actions = h(
    "div",
    { class: "bar" },
    developerAction("New alert", link("new-alert", "", { graph: name })),
    removeButton(`v1/graphs/${name}`, `Remove ${name}, with all its points?`, removal, () =>
      go(link("graphs")),
    ),
  );
  const controls = h("div", { class: "bar" }, caption, choices, moves);
  const hint = h("small", { class: "muted" }, "Drag over the chart to zoom.");
  const body = card(null, controls, plot.element, hint);
  show();
  return [heading(name, about, actions), errors, removal, body, notes, details];
}

/** @param {Chart} chart */
function remarks({ definition, status, series, gaps, expired, incomplete }) {
  const failures = [
    status.errors > 0 && `Its program failed on ${counted(status.errors, "event")}`,
    status.gaps > 0 && `${counted(status.gaps, "part")} could not be read`,
    incomplete > 0 && `${counted(incomplete, "slot")} in this range may lack events`,
    gaps > 0 && `${counted(gaps, "slot")} in this range cannot be read`,
  ].filter(Boolean);
  return [
    status.skipped > 0 &&
      notice(
        "warn",
        `${counted(status.skipped, "event")} skipped`,
        `Only events with a number at ${definition.value} are in the graph.`,
      ),
    failures.length > 0 && notice("warn", failures.join(". "), status.last_problem),
    expired > 0 &&
      notice(
        "muted",
        `The points of ${counted(expired, "slot")} have expired`,
        "They are left blank. A longer range reads the roll-ups, which are kept for longer.",
      ),
    series.some((line) => line.missing_max) &&
      notice(
        "warn",
        "A series marked ≥ or ~ is not exact",
        "There were too many series to count each one, so some of its events are under “other”. A large series may also be missing from the chart.",
      ),
    series.some((line) => line.labels === null) &&
      notice(
        "muted",
        `All but the ${definition.series_max} heaviest series are under “other”`,
        "Split by a field with fewer values, or add the graph again with a higher --series-max.",
      ),
  ];
}
