// The Events page: a search, or a jq filter, over a live tail or any range of the past.

import { Failure, attempt, errorBox, explain } from "../../api.js";
import { h, update } from "../../dom.js";
import { button, card, developerAction, heading } from "../../parts.js";
import { link, remember } from "../../route.js";
import { contextDialog } from "./context.js";
import { download } from "./export.js";
import { Feed } from "./feed.js";
import { FieldList } from "./fields.js";
import { searchForm } from "./form.js";
import { histogram } from "./histogram.js";
import { EventsView } from "./view.js";

/** @type {(view: View) => HTMLElement[]} */
export function events({ params, signal }) {
  const [view, errors] = [new EventsView(params), errorBox()];
  remember(view.href());
  /** @type {Seconds | null} */
  let seconds = null;
  try {
    seconds = view.seconds();
  } catch (error) {
    update(errors, explain(error));
  }
  const { form, box } = searchForm(view, seconds, errors, signal);
  const results = h("div", { class: "stack" });
  /** A query with a mistake has no results, not even empty ones. @param {unknown} error */
  const failed = (error) => {
    if (!(error instanceof Failure && [400, 404].includes(error.status))) return false;
    results.hidden = true;
    update(errors, explain(error));
    const at = [...box.value].slice(0, (error.place?.column ?? 1) - 1).join("").length;
    if (error.place) box.setSelectionRange(at, at + 1);
    return true;
  };
  if (seconds) results.append(...resultsOf(view, seconds, signal, failed));
  return [heading("Events", null, actionsOf(view)), form, errors, results];
}

/** @type {(view: EventsView, seconds: Seconds, signal: AbortSignal, failed: (error: unknown) => boolean) => HTMLElement[]} */
function resultsOf(view, seconds, signal, failed) {
  const [counts, context] = [
    !view.isJq && histogram(view, seconds, signal),
    contextDialog(view, signal),
  ];
  const fields = new FieldList(view, seconds, signal, () => feed.redraw());
  const feed = new Feed(view, seconds, signal, {
    added: (rows) => fields.add(rows),
    // The first rows come sooner if the count does not compete with them.
    started: () => counts && void counts.start(),
    failed,
    showContext: context.show,
  });
  const [saved, unsaved] = [h("div", { class: "stack", role: "status" }), errorBox()];
  const save = attempt(unsaved, async () => {
    update(saved, h("p", { class: "muted" }, "Downloading…"));
    try {
      update(saved, await download(view, seconds, feed.rows, signal));
    } catch (error) {
      update(saved);
      throw error;
    }
  });
  if (view.around) queueMicrotask(() => context.show(view.around));
  const isWide = matchMedia("(width >= 860px)").matches;
  const side = h(
    "details",
    { class: "card", open: isWide },
    h("summary", {}, "Fields"),
    fields.element,
  );
  const bar = h("div", { class: "bar status" }, feed.status, button("Download", save));
  const rows = card(
    null,
    view.isLive && feed.follow(),
    bar,
    unsaved,
    saved,
    feed.notes,
    feed.element,
  );
  return [
    ...(counts ? [counts.element] : []),
    h("div", { class: "beside" }, side, rows),
    context.element,
  ];
}

/** @param {EventsView} view */
function actionsOf({ q, jq, type, substream }) {
  const isCondition = jq && !/^\s*select\b|[|{]/.test(jq);
  const program = isCondition ? `select(${jq})` : jq;
  return [
    (!jq || isCondition) &&
      developerAction(
        "Graph this",
        link("new-graph", "", { substream, type, search: q, where: jq }),
      ),
    !substream &&
      developerAction(
        "Make a substream of this",
        link("new-substream", "", { type, search: q, jq: program }),
      ),
  ];
}
