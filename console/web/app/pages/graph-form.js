// Makes a graph, beside the events that it will read.

import { attempt, call, errorBox, explain } from "../api.js";
import { list, sourceSelect } from "../definitions.js";
import { h, update } from "../dom.js";
import { card, empty, field, heading, input, nameInput, saveButton, select } from "../parts.js";
import { go, link, query, remember, valuesOf } from "../route.js";
import { eventRow, problems } from "../rows.js";
import { time } from "../time.js";

const TYPING_PAUSE_MS = 300;
const ROWS_SHOWN_MAX = 15;
const AGGREGATES = ["count", "sum", "min", "max", "mean", "p50", "p95", "p99"];

/** @type {[string, string][]} */
const STARTS = [
  ["5m", "The last 5 minutes"],
  ["1h", "The last hour"],
  ["24h", "The last day"],
  ["now", "Only what comes from now on"],
];

/** @type {(view: View) => HTMLElement[]} */
export function graphForm({ params, signal }) {
  const controls = {
    name: nameInput(params.get("name") ?? params.get("substream"), "requests"),
    substream: sourceSelect(params.get("substream"), signal),
    type: input(params.get("type"), { placeholder: "any" }),
    search: input(params.get("search"), { placeholder: "timeout status>=500", class: "code" }),
    where: input(params.get("where"), { placeholder: ".status >= 500", class: "code" }),
    agg: select(
      params.get("agg"),
      AGGREGATES.map((name) => [name, name]),
    ),
    value: input(params.get("value"), { placeholder: "ms", class: "code", list: "numbers" }),
    by: input(params.get("by"), { placeholder: "status", class: "code", list: "labels" }),
    from: select(params.get("from"), STARTS),
  };
  const { name, substream, type, search, where, agg, value, by, from } = controls;
  const [errors, outcome, rows] = [
    errorBox(),
    h("div", { class: "stack" }),
    h("div", { class: "rows capped" }),
  ];
  const [numbers, labels] = [h("datalist", { id: "numbers" }), h("datalist", { id: "labels" })];
  const source = () => ({ substream: substream.value || null, types: list(type.value) });

  let [sampling, timer] = [new AbortController(), 0];
  async function sample() {
    sampling.abort();
    sampling = new AbortController();
    const either = AbortSignal.any([signal, sampling.signal]);
    const jq = where.value.trim() && `if ${where.value}\nthen . else empty end`;
    try {
      /** @type {Found} */
      const found = await call("page/search", {
        method: "POST",
        body: { source: source(), search: search.value, jq },
        signal: either,
      });
      const none = empty(
        found.is_done
          ? "Nothing stored matches"
          : `Nothing since ${time(found.searched_from)} matches`,
        "Check the source and the condition. The graph can be made all the same.",
      );
      update(outcome, problems(found), found.rows.length === 0 && none);
      rows.replaceChildren(...found.rows.slice(0, ROWS_SHOWN_MAX).map((row) => eventRow(row)));
      const fields = [...new Map(found.rows.flatMap((row) => paths(JSON.parse(row.json), "")))];
      update(
        numbers,
        fields
          .filter(([, its]) => typeof its === "number")
          .map(([path]) => h("option", { value: path })),
      );
      update(
        labels,
        fields.map(([path]) => h("option", { value: path })),
      );
    } catch (error) {
      if (!either.aborted) update(outcome, explain(error));
    }
  }
  /** @param {Event} event */
  function oninput({ target }) {
    update(errors);
    [value.required, value.disabled] = [agg.value !== "count", agg.value === "count"];
    remember(link("new-graph", "", valuesOf(controls)));
    if (![substream, type, search, where].some((control) => control === target)) return;
    clearTimeout(timer);
    timer = setTimeout(sample, TYPING_PAUSE_MS);
  }
  const onsubmit = attempt(errors, async () => {
    /** @type {Graph[]} */
    const all = await call("v1/graphs", {});
    const again = all.some((graph) => graph.name === name.value);
    if (again && !confirm(`${name.value} exists. Replace it, and lose its points?`)) return;
    const measured = value.disabled ? null : value.value.trim();
    const body = {
      source: source(),
      search: search.value.trim(),
      where: where.value.trim() || null,
      agg: agg.value,
      value: measured,
      by: by.value.trim() ? [by.value] : [],
    };
    await call(`v1/graphs/${name.value}${query({ from: from.value, again: String(again) })}`, {
      method: "PUT",
      body,
    });
    go(link("graphs", name.value, { from: from.value === "now" ? null : from.value }));
  });
  [value.required, value.disabled] = [agg.value !== "count", agg.value === "count"];
  const form = h(
    "form",
    { class: "card", oninput, onsubmit },
    field("Name", name),
    h("div", { class: "fields" }, field("Source", substream), field("Types", type)),
    field("Search", search, "A query as on the Events page. Leave it empty for all."),
    field("Where", where, "A jq condition. Leave it empty for all."),
    h(
      "div",
      { class: "fields" },
      field("Aggregate", agg),
      field("Of the value", value, "The field of a number"),
    ),
    field(
      "Split by",
      by,
      "A line for each value of up to four fields, such as method, user.country",
    ),
    field("Start with", from),
    [numbers, labels, errors],
    h("div", { class: "bar" }, saveButton("Create")),
  );
  void sample();
  return [
    heading("New graph", "One point a second, rolled up to minutes, hours and days."),
    h("div", { class: "split" }, form, card("What it will read", outcome, rows)),
  ];
}

/** The scalars of an event that have plain names. @type {(value: unknown, path: string) => [string, unknown][]} */
function paths(value, path) {
  if (typeof value !== "object" || value === null) return path ? [[path, value]] : [];
  const fields = Array.isArray(value)
    ? []
    : Object.entries(value).filter(([name]) => /^[\w@-]+$/.test(name));
  return fields.flatMap(([name, inner]) => paths(inner, path ? `${path}.${name}` : name));
}
