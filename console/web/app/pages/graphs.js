// All graphs over one range.

import { call, poll } from "../api.js";
import { h, update } from "../dom.js";
import { action, card, developerAction, empty, heading } from "../parts.js";
import { Gallery, rangeChoices, rangeOf } from "../range.js";
import { link } from "../route.js";

/** Each chart refreshes itself, so only this many are drawn at once. */
const GRAPHS_PER_PAGE = 12;

/** @type {(view: View) => HTMLElement[]} */
export function graphs({ params, signal }) {
  const [range, gallery, end] = [rangeOf(params), new Gallery(), h("div", { class: "stack" })];
  const page = Math.max(1, Number(params.get("page")) || 1);
  const errors = poll(signal, async () => {
    /** @type {Graph[]} */
    const all = await call("v1/graphs", { signal });
    gallery.show(all.slice((page - 1) * GRAPHS_PER_PAGE, page * GRAPHS_PER_PAGE), range, signal);
    const turns = [
      page > 1 && action("Previous", link("graphs", "", { ...range, page: page - 1 })),
      page * GRAPHS_PER_PAGE < all.length &&
        action("Next", link("graphs", "", { ...range, page: page + 1 })),
    ];
    const first = empty(
      "No graphs yet",
      "Count events, or measure a number in them, split by any field.",
      developerAction("Make the first", link("new-graph"), true),
    );
    update(end, all.length === 0 ? card(null, first) : h("div", { class: "bar" }, turns));
    return 3000;
  });
  const choices = rangeChoices(range, (range) =>
    link("graphs", "", { ...range, page: params.get("page") }),
  );
  return [
    heading("Graphs", null, choices, developerAction("New graph", link("new-graph"), true)),
    errors,
    gallery.element,
    end,
  ];
}
