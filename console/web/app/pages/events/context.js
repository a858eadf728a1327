// The events around one hit, from the same source.

import { call, explain } from "../../api.js";
import { h, update } from "../../dom.js";
import { button } from "../../parts.js";
import { remember } from "../../route.js";
import { eventRow, problems } from "../../rows.js";

/** How many on each side, at first and after each press of "More". */
const COUNTS = [10, 40, 140];

/**
 * A dialog, and the function that opens it on a hit.
 * @param {import("./view.js").EventsView} view
 * @param {AbortSignal} signal
 */
export function contextDialog(view, signal) {
  const [about, notes, rows] = [
    h("p", { class: "muted" }),
    h("div", { class: "stack" }),
    h("div", { class: "rows" }),
  ];
  let shown = 0;
  const more = button("More", () => load(view.around, shown + 1));
  const title = h("div", { class: "grow" }, h("h2", {}, "Context"), about);
  const onclose = () => {
    view.around = "";
    if (!signal.aborted) remember(view.href());
  };
  const bar = h(
    "div",
    { class: "bar" },
    title,
    more,
    button("Close", () => element.close()),
  );
  /** @type {HTMLDialogElement} */
  const element = h(
    "dialog",
    { "aria-label": "Context", onclose },
    h("div", { class: "card" }, bar, notes, rows),
  );

  /** @type {(id: string, step: number) => Promise<void>} */
  async function load(id, step) {
    [shown, more.hidden] = [step, step === COUNTS.length - 1];
    try {
      const body = { source: view.source, search: view.q, around: id, context: COUNTS[step] };
      /** @type {Found} */
      const found = await call("page/search", { method: "POST", body, signal });
      if (view.around !== id) return;
      const elements = found.rows.map((row) => eventRow(row, { columns: view.columns }));
      const own = elements[found.rows.findIndex((row) => row.id === id)];
      update(
        about,
        `Newest first, with the same type and DC${found.shared ? `, and ${found.shared}` : ""}.`,
      );
      update(notes, problems(found));
      rows.replaceChildren(...elements);
      own?.setAttribute("aria-current", "true");
      own?.scrollIntoView({ block: "center" });
    } catch (error) {
      update(notes, !signal.aborted && explain(error));
    }
  }

  /** @param {string} id */
  function show(id) {
    view.around = id;
    remember(view.href());
    [rows, notes].forEach((part) => update(part));
    update(about, "Searching…");
    element.showModal();
    void load(id, 0);
  }
  return { element, show };
}
