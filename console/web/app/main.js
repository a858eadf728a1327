// Shows the page that the address names, once the console lets us in, and keeps the choice of
// colours and of the time zone.

import { Failure, call } from "./api.js";
import { action, card, empty, heading } from "./parts.js";
import { alertForm } from "./pages/alert-form.js";
import { alerts } from "./pages/alerts.js";
import { consumers } from "./pages/consumers.js";
import { editor } from "./pages/editor.js";
import { events } from "./pages/events/page.js";
import { graphForm } from "./pages/graph-form.js";
import { graph } from "./pages/graph.js";
import { graphs } from "./pages/graphs.js";
import { overview } from "./pages/overview.js";
import { ring } from "./pages/ring.js";
import { signIn } from "./pages/sign-in.js";
import { sql } from "./pages/sql.js";
import { substreams } from "./pages/substreams.js";
import { go } from "./route.js";
import { forgetToken, setMayDevelop } from "./session.js";
import { BROWSER_ZONE, setZone, zone } from "./time.js";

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
const signOut = /** @type {HTMLElement} */ (document.getElementById("sign-out"));
const zones = /** @type {HTMLSelectElement} */ (document.getElementById("zone"));
/** Tells this console's other tabs of a sign-out. */
const otherTabs = new BroadcastChannel("sign-out");
let visit = new AbortController();
let isSigningIn = false;

/** @param {boolean} movesFocus */
function show(movesFocus) {
  if (isSigningIn) return;
  const [, page, name, query] = /^#?\/?([^/?]*)\/?([^?]*)\??(.*)$/s.exec(location.hash) ?? [];
  const [render, tab] = PAGES.get(name ? `${page}/` : page) ?? [missing, null];
  const focused = document.activeElement?.getAttribute("data-keeps-focus");
  visit.abort();
  visit = new AbortController();
  for (const anchor of document.querySelectorAll("nav a")) {
    anchor.ariaCurrent = anchor.getAttribute("href") === `#/${tab}` ? "page" : null;
  }
  const params = new URLSearchParams(query);
  chooseZone(params.get("zone"));
  main.className = "";
  main.replaceChildren(...render({ name, params, signal: visit.signal }));
  // A control that only changes the view keeps the focus, so that it can be pressed again.
  const same = focused && main.querySelector(`[data-keeps-focus="${focused}"]`);
  if (same instanceof HTMLElement) same.focus();
  else if (movesFocus) {
    main.focus({ preventScroll: true });
    scrollTo(0, 0);
  }
}

/** A link's zone goes before the one that was last chosen here. @param {string | null} linked */
function chooseZone(linked) {
  [linked, localStorage.getItem("zone"), BROWSER_ZONE].some((name) => name && setZone(name));
  if (![...zones.options].some(({ value }) => value === zone())) zones.append(new Option(zone()));
  zones.value = zone();
}

function leave() {
  // Drafts are kept there too.
  sessionStorage.clear();
  askForToken();
}

function askForToken() {
  if (isSigningIn) return;
  isSigningIn = signOut.hidden = true;
  forgetToken();
  visit.abort();
  main.className = "";
  main.replaceChildren(...signIn(enter));
}

/** Shows the page to whoever the console takes this browser for. */
async function enter() {
  isSigningIn = false;
  try {
    /** @type {{name: string | null, roles: string[], may_develop: boolean}} */
    const { name, roles, may_develop: mayDevelop } = await call("page/caller", {});
    setMayDevelop(mayDevelop);
    signOut.hidden = name === null;
    signOut.title = `Signed in as ${name}, who may ${roles.join(", ")}`;
  } catch (error) {
    // The page itself tells of any other failure.
    if (error instanceof Failure && error.status === 403) askForToken();
  }
  show(false);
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
addEventListener("signedout", askForToken);
signOut.addEventListener("click", () => {
  otherTabs.postMessage(null);
  leave();
});
otherTabs.addEventListener("message", leave);
zones.append(
  ...["UTC", ...Intl.supportedValuesOf("timeZone").filter((name) => name !== "UTC")].map(
    (name) => new Option(name),
  ),
);
zones.addEventListener("change", () => {
  localStorage.setItem("zone", zones.value);
  go(location.hash.replace(/([?&]zone=)[^&]*/, `$1${encodeURIComponent(zones.value)}`));
});
chooseZone(null);
applyTheme();
void enter();
