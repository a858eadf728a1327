// Makes an alert, beside its graph.

import { attempt, call, errorBox, poll } from "../api.js";
import { h, update } from "../dom.js";
import { parseLength } from "../format.js";
import {
  card,
  developerAction,
  empty,
  field,
  heading,
  input,
  nameInput,
  saveButton,
  select,
} from "../parts.js";
import { Gallery, rangeOf } from "../range.js";
import { go, link, remember, valuesOf } from "../route.js";

/** @type {[string, string][]} */
const CONDITIONS = [
  ["above", "A series is above"],
  ["below", "A series is below"],
  ["no_data", "There is no data"],
  ["anomaly", "A series has an anomaly"],
];

const LENGTH = {
  pattern: "\\s*(\\d+\\s*[dhms]\\s*)+",
  title: "A length of time, such as 30s or 5m",
};

/** @type {(view: View) => HTMLElement[]} */
export function alertForm({ params, signal }) {
  const drafted = {
    name: nameInput(params.get("name"), "too-many-errors"),
    graph: select(params.get("graph"), []),
    condition: select(params.get("condition"), CONDITIONS),
    threshold: input(params.get("threshold"), { type: "number", step: "any" }),
    hold: input(params.get("hold"), LENGTH),
    every: input(params.get("every"), LENGTH),
  };
  const { name, graph, condition, threshold, hold, every } = drafted;
  // It may be a secret, and so stays out of the address.
  const webhook = input(null, { type: "url", placeholder: "https://…" });
  const [errors, gallery, first] = [errorBox(), new Gallery(), h("div", { class: "stack" })];
  /** @type {Graph[]} */
  let graphs = [];

  function adapt() {
    threshold.required = ["above", "below"].includes(condition.value);
    threshold.disabled = !threshold.required;
    hold.placeholder = condition.value === "no_data" ? "60s" : "0s";
    every.placeholder = condition.value === "anomaly" ? "60s" : "1s";
    gallery.show(
      graphs.filter((its) => its.name === graph.value),
      rangeOf(params),
      signal,
    );
  }
  function oninput() {
    adapt();
    remember(link("new-alert", "", valuesOf(drafted)));
  }
  const onsubmit = attempt(errors, async () => {
    /** @type {Alert[]} */
    const all = await call("v1/alerts", {});
    const before = all.find((alert) => alert.name === name.value);
    const kept = before?.definition.webhook && !webhook.value ? " It keeps its webhook." : "";
    if (before && !confirm(`${name.value} exists. Replace it?${kept}`)) return;
    const [hold_seconds, every_seconds] = [hold, every].map(({ value }) =>
      value ? parseLength(value) : null,
    );
    const when = threshold.required
      ? { [condition.value]: threshold.valueAsNumber }
      : condition.value;
    const body = {
      graph: graph.value,
      condition: when,
      hold_seconds,
      every_seconds,
      webhook: webhook.value || undefined,
    };
    await call(`v1/alerts/${name.value}`, { method: "PUT", body });
    go(link("alerts"));
  });
  const form = h(
    "form",
    { class: "card", oninput, onsubmit },
    h("div", { class: "fields" }, field("Name", name), field("Graph", graph)),
    h("div", { class: "fields" }, field("Fires when", condition), field("Threshold", threshold)),
    h(
      "div",
      { class: "fields" },
      field("For", hold, "How long that must hold, such as 5m"),
      field(
        "In slots of",
        every,
        "If set, each slot is judged alone. If not, the average a second.",
      ),
    ),
    field(
      "Webhook",
      webhook,
      "Gets a POST when it fires and when it resolves. Without one, it only shows here.",
    ),
    errors,
    h("div", { class: "bar" }, saveButton("Create")),
  );
  const listing = poll(signal, async () => {
    graphs = await call("v1/graphs", { signal });
    const offered = [...graph.options].map((option) => option.value);
    graph.append(
      ...graphs
        .filter(({ name }) => !offered.includes(name))
        .map(({ name }) => new Option(name, name)),
    );
    form.hidden = graphs.length === 0;
    update(
      first,
      form.hidden &&
        card(
          null,
          empty(
            "An alert needs a graph",
            "Make one first, and come back from its page.",
            developerAction("New graph", link("new-graph"), true),
          ),
        ),
    );
    adapt();
    return 5000;
  });
  adapt();
  return [
    heading("New alert", "An anomaly is judged once a series has had 288 slots."),
    listing,
    first,
    h("div", { class: "split" }, form, gallery.element),
  ];
}
