// A query in SQL, with its rows and a chart of them.

import { Failure, attempt, call, errorBox, explain } from "../api.js";
import { h, update } from "../dom.js";
import { saveFile } from "../download.js";
import { counted, whole } from "../format.js";
import { parseExactly } from "../json.js";
import { action, aside, button, card, empty, field, heading, notice, select } from "../parts.js";
import { go, link, remember } from "../route.js";
import { chartOf, textOf } from "./sql-chart.js";

/** Unless the link asks for more. */
const ROWS_USUAL = 5000;
const PAGE_ROWS = 500;
const SHOWN_CHARS_MAX = 500;

/** The server has the limit, and says so when a query reaches it. */
const QUERY_TIMEOUT_MS = 3_600_000;

const EXAMPLES = {
  "Events by the minute": `SELECT date_trunc('minute', _time) AS minute, type, count(*) AS events
FROM events
WHERE _time > now() - INTERVAL '1 hour'
GROUP BY 1, 2
ORDER BY 1, 2`,
  "Events by type": "SELECT type, count(*) AS events\nFROM events\nGROUP BY 1\nORDER BY 2 DESC",
  "The tables": "SHOW TABLES",
  "The fields": "DESCRIBE events",
};

/** @type {(view: View) => HTMLElement[]} */
export function sql({ params, signal }) {
  const text = h("textarea", { rows: 7, class: "code", spellcheck: "false" }, params.get("q"));
  const sample = select(params.get("sample"), [
    ["", "Every second"],
    ["10%", "10% of the seconds"],
    ["1%", "1% of the seconds"],
  ]);
  const partial = select(params.get("partial"), [
    ["", "Fails the query"],
    ["true", "Is left out"],
  ]);
  const [errors, result, running] = [
    errorBox(),
    h("div", { class: "stack" }),
    new AbortController(),
  ];
  const run = h("button", { class: "primary" }, "Run");
  const stop = h(
    "button",
    { type: "button", hidden: true, onclick: () => running.abort() },
    "Stop",
  );
  Object.entries({ text, sample, partial, run }).forEach(([name, control]) =>
    control.setAttribute("data-keeps-focus", name),
  );
  /** @param {Event} event */
  const onsubmit = (event) => {
    event.preventDefault();
    go(link("sql", "", { q: text.value, sample: sample.value, partial: partial.value }));
  };
  text.onkeydown = (event) => {
    if (event.key === "Enter" && (event.ctrlKey || event.metaKey)) onsubmit(event);
  };

  /** @param {string} query */
  async function answer(query) {
    const limit = Math.max(ROWS_USUAL, parseInt(params.get("limit") ?? "") || 0);
    const request = { method: "POST", body: { ...optionsOf(params), limit }, parse: parseExactly };
    const either = AbortSignal.any([signal, running.signal]);
    stop.hidden = false;
    update(result, h("p", { class: "muted", role: "status" }, "Running…"));
    try {
      const found = await call("v1/sql", {
        ...request,
        signal: either,
        timeoutMs: QUERY_TIMEOUT_MS,
      });
      result.replaceChildren(...show(found, params, signal));
    } catch (error) {
      update(result, either.aborted && h("p", { class: "muted", role: "status" }, "Stopped."));
      update(errors, !either.aborted && explain(error));
      if (error instanceof Failure && error.place) pointAt(error.place, query, errors, text);
    }
    stop.hidden = true;
  }

  const query = params.get("q");
  const examples = Object.entries(EXAMPLES).map(([name, q]) =>
    h("a", { class: "button", href: link("sql", "", { q }) }, name),
  );
  if (query) void answer(query);
  else {
    const next = "The table events has a column for each field, and each substream is a table too.";
    update(
      result,
      card(null, empty("Ask the past anything", next, h("div", { class: "bar" }, examples))),
    );
  }
  const fields = [field("Read", sample), field("What cannot be read", partial), run, stop];
  return [
    heading("SQL", "Any question about the events that are stored."),
    h(
      "form",
      { class: "card", onsubmit },
      field("Query", text, "Ctrl+Enter runs it"),
      h("div", { class: "fields" }, fields),
    ),
    errors,
    result,
  ];
}

/** @type {(place: Place, query: string, errors: HTMLElement, text: HTMLTextAreaElement) => void} */
function pointAt({ line, column }, query, errors, text) {
  const lines = query.split("\n");
  const before = [...(lines[line - 1] ?? "")].slice(0, column - 1).join("");
  const mark = `${lines[line - 1] ?? ""}\n${before.replace(/[^\t]/gu, " ")}^`;
  errors.firstElementChild?.append(
    h("p", {}, `Line ${line}, column ${column}:`),
    h("pre", { class: "marked" }, mark),
  );
  const start = [...lines.slice(0, line - 1), before].join("\n").length;
  text.setSelectionRange(start, start + (/^[\w.]+/.exec(query.slice(start))?.[0].length ?? 1));
}

/** @param {URLSearchParams} params */
const optionsOf = (params) => ({
  query: params.get("q"),
  sample: params.get("sample"),
  partial: params.has("partial"),
});

/** @type {(answer: Answer, params: URLSearchParams, signal: AbortSignal) => HTMLElement[]} */
function show(answer, params, signal) {
  const { rows, truncated, notes, seconds, stats } = answer;
  const summary = [
    `${truncated ? "The first " : ""}${counted(rows.length, "row")} in ${seconds.toFixed(3)} s`,
    `${counted(stats.events_read, "event")} read`,
    ...stats.indexes.map((name) => `by the index ${name}`),
  ];
  const errors = errorBox();
  /** The query runs again, since the page may have only its first rows. @type {(format: string, name: string) => HTMLElement} */
  const download = (format, name) => {
    const body = { ...optionsOf(params), format };
    const request = { method: "POST", body, signal, timeoutMs: QUERY_TIMEOUT_MS, parse: String };
    const save = attempt(errors, async () => saveFile(name, await call("v1/sql", request)));
    return button(`Download ${format.toUpperCase()}`, save);
  };
  const about = h("p", { class: "muted grow", role: "status" }, summary.join(" · "));
  const chart = chartOf(answer, params.get("q") ?? "", signal);
  return [
    ...notes.map((note) => notice("warn", note.charAt(0).toUpperCase() + note.slice(1))),
    ...(chart ? [chart] : []),
    card(
      null,
      h(
        "div",
        { class: "bar" },
        about,
        download("csv", "answer.csv"),
        download("json", "answer.ndjson"),
      ),
      errors,
      pagedTable(answer, params),
    ),
  ];
}

/** @type {(answer: Answer, params: URLSearchParams) => HTMLElement[]} */
function pagedTable({ columns, rows, truncated }, params) {
  const classes = columns.map(({ type }) => ["integer", "float"].includes(type) && "number");
  const head = columns.map(({ name, type }, at) =>
    h("th", { scope: "col", class: classes[at], title: type }, name),
  );
  /** @type {(value: unknown, at: number) => HTMLElement} */
  const cell = (value, at) => {
    const text = textOf(value);
    const shown = text.length > SHOWN_CHARS_MAX ? `${text.slice(0, SHOWN_CHARS_MAX)}…` : text;
    return h("td", { class: classes[at] }, value === null ? aside("null") : shown);
  };
  const [body, pager] = [h("tbody"), h("div", { class: "bar" })];
  const table = h("table", {}, h("thead", {}, h("tr", {}, head)), body);
  const frame = h(
    "div",
    { class: "scroll answer", tabindex: 0, role: "group", "aria-label": "Rows" },
    table,
  );
  const pages = Math.max(1, Math.ceil(rows.length / PAGE_ROWS));
  /** @param {import("../route.js").Params} changes */
  const href = (changes) => link("sql", "", { ...Object.fromEntries(params), ...changes });

  /** @param {number} page */
  function turnTo(page) {
    const [first, end] = [(page - 1) * PAGE_ROWS, Math.min(page * PAGE_ROWS, rows.length)];
    body.replaceChildren(...rows.slice(first, end).map((row) => h("tr", {}, row.map(cell))));
    frame.scrollTop = 0;
    /** @type {(text: string, to: number) => HTMLElement} */
    const turn = (text, to) => {
      const onclick = () => {
        remember(href({ page: to }));
        turnTo(to);
      };
      return h(
        "button",
        { type: "button", onclick, disabled: to === page || to < 1 || to > pages },
        text,
      );
    };
    pager.hidden = pages === 1;
    update(
      pager,
      h("span", { class: "muted grow" }, `Rows ${whole(first + 1)} to ${whole(end)}`),
      [turn("First", 1), turn("Previous", page - 1), turn("Next", page + 1), turn("Last", pages)],
      truncated &&
        page === pages &&
        action("Fetch more rows", href({ limit: 5 * rows.length, page: page + 1 })),
    );
  }
  turnTo(Math.min(pages, Math.max(1, parseInt(params.get("page") ?? "") || 1)));
  return [frame, pager];
}
