// The search box, and the choice of what and when to search.

import { attempt } from "../../api.js";
import { sourceSelect } from "../../definitions.js";
import { h } from "../../dom.js";
import { field, input, select } from "../../parts.js";
import { go } from "../../route.js";
import { dateAndTime, secondOf, zone } from "../../time.js";
import { ALL, LIVE } from "./view.js";

const RANGES = [LIVE, "15m", "1h", "24h", "7d", "30d", ALL];

const MODES = {
  search: {
    placeholder: "Any word",
    hint: 'word   "a phrase"   start*   status:500   ms>=200   user:*   /regex/   a OR b   -not',
  },
  jq: { placeholder: ".status >= 500", hint: "A jq condition, or a program such as {path, ms}" },
};

/**
 * @param {import("./view.js").EventsView} view
 * @param {Seconds | null} seconds
 * @param {HTMLElement} errors
 * @param {AbortSignal} signal
 */
export function searchForm(view, seconds, errors, signal) {
  const mode = select(view.isJq ? "jq" : "search", [
    ["search", "Search"],
    ["jq", "jq"],
  ]);
  const box = input(view.isJq ? view.jq : view.q, {
    class: "code",
    type: "search",
    "aria-label": "Query",
  });
  const hint = h("small", { class: "muted code hint" });
  const [substream, type] = [
    sourceSelect(view.substream, signal),
    input(view.type, { placeholder: "any" }),
  ];
  /** An age stays an age, and so has no date. @type {(text: string, second?: number | null) => HTMLInputElement} */
  const picker = (text, second) => {
    const isFixed = second != null && !/^now$|[dhms]$/.test(text);
    return input(isFixed ? dateAndTime(second).replace(" ", "T") : "", {
      type: "datetime-local",
      step: "1",
    });
  };
  const [from, until] = [picker(view.from, seconds?.from), picker(view.until, seconds?.until)];
  const shown = [from.value, until.value];

  /** @param {import("../../route.js").Params} range */
  function search(range) {
    const [text, isJq] = [box.value.trim(), mode.value === "jq"];
    const query = {
      q: isJq ? null : text,
      jq: isJq ? text : null,
      mode: isJq && !text ? "jq" : null,
    };
    go(
      view.href({
        ...query,
        substream: substream.value,
        type: type.value.trim(),
        around: null,
        zone: zone(),
        ...range,
      }),
    );
  }
  const onsubmit = attempt(errors, async () => {
    const [start, end] = [from, until].map(({ value }) => (value ? secondOf(value) : null));
    search({
      ...(from.value !== shown[0] && { from: start ?? ALL }),
      ...(until.value !== shown[1] && { until: end }),
    });
  });
  const choices = RANGES.map((range) => {
    const properties = {
      type: "button",
      onclick: () => search({ from: range, until: null }),
      "aria-current": range === view.range && !view.until && "true",
      "data-keeps-focus": range,
    };
    return h("button", properties, range);
  });
  mode.ariaLabel = "Language";
  mode.onchange = () => {
    const { placeholder, hint: text } = MODES[mode.value === "jq" ? "jq" : "search"];
    [box.placeholder, hint.textContent] = [placeholder, text];
  };
  mode.dispatchEvent(new Event("change"));
  const apply = h("button", { class: "primary" }, "Search");
  Object.entries({ mode, box, substream, type, from, until, apply }).forEach(([name, control]) =>
    control.setAttribute("data-keeps-focus", name),
  );
  const form = h(
    "form",
    { class: "card", role: "search", onsubmit },
    h("div", { class: "field" }, h("div", { class: "search" }, mode, box, apply), hint),
    h(
      "div",
      { class: "fields scope" },
      field("Source", substream),
      field("Type", type),
      h("div", { class: "choices", role: "group", "aria-label": "Range of time" }, choices),
      field(`From (${zone()})`, from),
      field("Until", until),
    ),
  );
  return { form, box };
}
