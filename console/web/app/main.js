// Shows the page that the address names, and keeps the choice of colours.

import { action, card, empty, heading } from "./parts.js";
import { alertForm } from "./pages/alert-form.js";
import { alerts } from "./pages/alerts.js";
import { consumers } from "./pages/consumers.js";
import { editor } from "./pages/editor.js";
import { events } from "./pages/events.js";
import { graphForm } from "./pages/graph-form.js";
import { graph } from "./pages/graph.js";
import { graphs } from "./pages/graphs.js";
import { overview } from "./pages/overview.js";
import { ring } from "./pages/ring.js";
import { sql } from "./pages/sql.js";
import { substreams } from "./pages/substreams.js";

/** @typedef {(view: View) => HTMLElement[]} Page */

/** Each with the tab that it is under. A `/` at the end stands for a name. @type {Map<string, [Page, string]>} */
const PAGES = new Map([
  ["", [overview, ""]],
  ["events", [events, "events"]],
  ["sql", [sql, "sql"]],
  ["substreams", [substreams, "substreams"]],
  ["substreams/", [editor, "substreams"]],
  ["new-substream", [editor, "substreams"]],
  ["graphs", [graphs, "graphs"]],
  ["graphs/", [graph, "graphs"]],
  ["new-graph", [graphForm, "graphs"]],
  ["alerts", [alerts, "alerts"]],
  ["new-alert", [alertForm, "alerts"]],
  ["consumers", [consumers, "consumers"]],
  ["ring", [ring, "ring"]],
]);

/** @type {Page} */
const missing = () => [
  heading("Not found", null),
  card(
    null,
    empty(
      "There is no such page",
      "The link may be cut short.",
      action("Go to the overview", "#/", true),
    ),
  ),
];

const main = /** @type {HTMLElement} */ (document.querySelector("main"));
let visit = new AbortController();

/** @param {boolean} movesFocus */
function show(movesFocus) {
  const [, page, name, query] = /^#?\/?([^/?]*)\/?([^?]*)\??(.*)$/s.exec(location.hash) ?? [];
  const [render, tab] = PAGES.get(name ? `${page}/` : page) ?? [missing, null];
  const focused = document.activeElement?.getAttribute("data-keeps-focus");
  visit.abort();
  visit = new AbortController();
  for (const anchor of document.querySelectorAll("nav a")) {
    anchor.ariaCurrent = anchor.getAttribute("href") === `#/${tab}` ? "page" : null;
  }
  main.replaceChildren(
    ...render({ name, params: new URLSearchParams(query), signal: visit.signal }),
  );
  // A control that only changes the view keeps the focus, so that it can be pressed again.
  const same = focused && main.querySelector(`[data-keeps-focus="${focused}"]`);
  if (same instanceof HTMLElement) same.focus();
  else if (movesFocus) {
    main.focus({ preventScroll: true });
    scrollTo(0, 0);
  }
}

const theme = /** @type {HTMLSelectElement} */ (document.getElementById("theme"));

function applyTheme() {
  document.documentElement.style.colorScheme = theme.value;
  dispatchEvent(new Event("themechange"));
}

theme.value = localStorage.getItem("theme") ?? theme.value;
theme.addEventListener("change", () => {
  localStorage.setItem("theme", theme.value);
  applyTheme();
});
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", applyTheme);
document.getElementById("skip")?.addEventListener("click", () => main.focus());
addEventListener("hashchange", () => show(true));
applyTheme();
show(false);
