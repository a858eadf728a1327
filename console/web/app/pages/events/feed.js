// The rows: those of the past, fetched until the screen is full, and those of a live tail.

import { call, errorBox, explain, poll } from "../../api.js";
import { h, update } from "../../dom.js";
import { counted } from "../../format.js";
import { action, button, empty, notice, pill } from "../../parts.js";
import { addProblems, cell, eventRow, fitColumns, problems } from "../../rows.js";
import { now, time } from "../../time.js";

/** More than a large screen shows. */
const SCREEN_ROWS = 60;
const LIVE_ROWS_MAX = 300;
const ROWS_MAX = 3000;

/** The server has the limit, and says so when a search reaches it. */
const STEP_TIMEOUT_MS = 150_000;

/** @typedef {({row: Row} | {leftOut: LeftOut}) & {element: HTMLElement}} Entry */

export class Feed {
  notes = h("div", { class: "stack" });
  status = h("div", { class: "bar", role: "status" });
  /** Its rows, and what is under them. */
  element = h("div");
  #head = h("div", { class: "head muted" });
  #rows = h("div");
  #end = h("div", { class: "end" });
  #errors = errorBox();
  /** Newest first. @type {Entry[]} */
  #entries = [];
  /** @type {Problems | null} */
  #problems = null;
  /** Where the search of the past goes on, until it has come to the start. @type {{until: string | null, before?: string | null} | null} */
  #older;
  /** @type {number | null} */
  #searchedFrom = null;
  /** Set while the past is being searched. @type {AbortController | null} */
  #searching = null;
  /** @type {string | null} */
  #cursor = null;
  #isPaused = false;
  #hasChangedRows = false;
  #nearEnd = new IntersectionObserver((changes) => {
    if (changes.at(-1)?.isIntersecting) void this.#searchOn();
  });
  #view;
  #seconds;
  #signal;
  #hooks;

  /**
   * @param {import("./view.js").EventsView} view
   * @param {Seconds} seconds
   * @param {AbortSignal} signal
   * @param {{added: (rows: Row[]) => void, started: () => void, failed: (error: unknown) => boolean, showContext: (id: string) => void}} hooks
   *   `failed` says whether it has shown the error.
   */
  constructor(view, seconds, signal, hooks) {
    this.#view = view;
    this.#seconds = seconds;
    this.#signal = signal;
    this.#hooks = hooks;
    this.#older = { until: view.isLive ? "live" : (seconds.until?.toString() ?? null) };
    this.element.append(
      h("div", { class: "rows" }, this.#head, this.#rows),
      this.#errors,
      this.#end,
    );
    // Rows must not move away while one is being read.
    this.#rows.addEventListener("focusin", () => this.#pause(true));
    signal.addEventListener("abort", () => this.#nearEnd.disconnect());
    this.redraw();
    void this.#searchOn();
  }

  get rows() {
    return this.#entries.flatMap((entry) => ("row" in entry ? [entry.row] : []));
  }

  /** Follows the stream, once the first search has said from where. Gives the box of its errors. */
  follow() {
    return poll(this.#signal, async () => {
      if (this.#cursor !== null && !this.#isPaused) {
        const found = await this.#step({ cursor: this.#cursor }, this.#signal);
        if (!this.#isPaused) this.#addLive(found);
      }
      this.#show();
      return this.#cursor === null || this.#isPaused ? 200 : 50;
    });
  }

  /** For a new choice of columns. */
  redraw() {
    const { columns } = this.#view;
    const names = columns.map((column, at) => cell(at, column));
    fitColumns(this.element, columns, this.rows);
    update(
      this.#head,
      names.length > 0 && [h("time", {}, "Time"), h("span", { class: "tag" }, "Type"), names],
    );
    this.#entries = this.#entries.map((entry) =>
      "row" in entry ? this.#entryOf(entry.row) : entry,
    );
    this.#rows.replaceChildren(...this.#entries.map(({ element }) => element));
  }

  /** @type {(place: object, signal: AbortSignal) => Promise<Found>} */
  #step(place, signal) {
    const { source, q: search, jq } = this.#view;
    const body = { source, search, jq, ...place };
    return call("page/search", { method: "POST", body, signal, timeoutMs: STEP_TIMEOUT_MS });
  }

  /** Searches further back, until it has another screenful or the range ends. */
  async #searchOn() {
    if (this.#searching || !this.#older || this.rows.length >= ROWS_MAX) return;
    const [own, wanted] = [new AbortController(), this.rows.length + SCREEN_ROWS];
    const signal = AbortSignal.any([this.#signal, own.signal]);
    this.#searching = own;
    this.#nearEnd.disconnect();
    update(this.#errors);
    try {
      while (this.#older && this.rows.length < wanted) {
        this.#show();
        const from = this.#seconds.from?.toString();
        const found = await this.#step({ from, ...this.#older }, signal);
        signal.throwIfAborted();
        this.#addPast(found);
        if (found.shed) break;
      }
      // A new observer also reports an end that has been in view all along.
      if (!this.#view.isLive && this.rows.length >= wanted) this.#nearEnd.observe(this.#end);
    } catch (error) {
      if (!signal.aborted && !this.#hooks.failed(error)) update(this.#errors, explain(error));
    }
    this.#searching = null;
    this.#show();
  }

  /** @param {Found} found */
  #addPast(found) {
    const before = found.rows.at(-1)?.id ?? this.#older?.before;
    this.#older = found.is_done ? null : { until: String(found.searched_from), before };
    this.#searchedFrom = Math.min(found.searched_from, now());
    if (this.#cursor === null) this.#hooks.started();
    this.#cursor ??= found.cursor;
    const entries = this.#take(found);
    this.#entries.push(...entries);
    this.#rows.append(...entries.map(({ element }) => element));
  }

  /** @param {Found} found */
  #addLive(found) {
    this.#cursor = found.cursor;
    const entries = this.#take(found);
    // What a tail has skipped is newer than the rows that it came with.
    const skipped = found.left_out && found.left_out.from > (found.rows[0]?.epoch ?? 0);
    if (skipped) entries.unshift(...entries.splice(-1));
    this.#entries.unshift(...entries);
    this.#rows.prepend(...entries.map(({ element }) => element));
    this.#dropOldest();
  }

  /** The entries of an answer, but for rows that are shown already. @param {Found} found */
  #take(found) {
    const known = new Set(this.rows.map(({ id }) => id));
    const rows = found.rows.filter(({ id }) => id === null || !known.has(id));
    this.#problems = addProblems(this.#problems, found);
    this.#hasChangedRows ||= rows.some((row) => row.is_changed);
    this.#hooks.added(rows);
    if (known.size === 0) fitColumns(this.element, this.#view.columns, rows);
    return [
      ...rows.map((row) => this.#entryOf(row)),
      ...(found.left_out ? [this.#markOf(found.left_out)] : []),
    ];
  }

  /** Keeps a tail short. Whole seconds go, so that a search can fetch them again, and marks stay. */
  #dropOldest() {
    const rows = this.rows;
    const isFirstToGo = (/** @type {Row} */ row, /** @type {number} */ at) =>
      at >= LIVE_ROWS_MAX && (row.epoch !== rows[at - 1].epoch || at >= ROWS_MAX);
    const first = rows.find(isFirstToGo);
    if (!first) return;
    const dropped = this.#entries.splice(
      this.#entries.findIndex((it) => "row" in it && it.row === first),
    );
    dropped.forEach(({ element }) => element.remove());
    this.#searching?.abort();
    this.#searchedFrom = 1 + Math.max(...rows.slice(rows.indexOf(first)).map(({ epoch }) => epoch));
    this.#older = { until: String(this.#searchedFrom) };
    const marks = dropped.flatMap((entry) => ("leftOut" in entry ? [entry.leftOut] : []));
    if (marks.length === 0) return;
    const mark = this.#markOf(marks.reduce(joined));
    this.#entries.push(mark);
    this.#rows.append(mark.element);
  }

  /** @type {(row: Row) => Entry} */
  #entryOf(row) {
    return {
      row,
      element: eventRow(row, { columns: this.#view.columns, showContext: this.#hooks.showContext }),
    };
  }

  /** @type {(leftOut: LeftOut) => Entry} */
  #markOf(leftOut) {
    const { from, until, count } = leftOut;
    const when = until - from > 1 ? `from ${time(from)} to ${time(until)}` : `at ${time(from)}`;
    const what = count === null ? "Events" : counted(count, "event");
    const isNarrowest = this.#view.isJq && until - from === 1;
    const next = isNarrowest
      ? "A narrower filter shows them."
      : h("a", { href: this.#view.href({ from, until }) }, "Show them");
    return {
      leftOut,
      element: h("div", { class: "left-out warn" }, `${what} left out ${when}. `, next),
    };
  }

  /** @param {boolean} isPaused */
  #pause(isPaused) {
    this.#isPaused = isPaused;
    this.#show();
  }

  #show() {
    const [{ isLive }, rows, searching] = [this.#view, this.rows, this.#searching];
    const reached = this.#searchedFrom !== null && time(this.#searchedFrom);
    const progress = searching
      ? `Searching${reached ? `, back to ${reached} so far` : ""}…`
      : !this.#older
        ? "Searched the whole range"
        : reached
          ? `Searched back to ${reached}, and not before`
          : "Nothing has been searched";
    update(
      this.status,
      isLive &&
        (this.#isPaused || this.#cursor === null ? pill("muted", "paused") : pill("good", "live")),
      h(
        "span",
        { class: "muted grow" },
        `${counted(rows.length, "row")}, newest first · ${progress}`,
      ),
      searching && button("Stop", () => searching.abort()),
      isLive && button(this.#isPaused ? "Resume" : "Pause", () => this.#pause(!this.#isPaused)),
    );
    const changed =
      this.#hasChangedRows &&
      notice(
        "warn",
        "These rows are what the program gives, and not the events",
        "A condition that is true keeps an event as it is.",
      );
    update(this.notes, changed, this.#problems && problems(this.#problems));
    update(this.#end, !searching && this.#ending(rows));
  }

  /** @param {Row[]} rows */
  #ending(rows) {
    if (this.#older && rows.length >= ROWS_MAX) {
      const [{ range }, until] = [this.#view, this.#searchedFrom ?? 0];
      return action("Go on with the older ones", this.#view.href({ from: range, until }));
    }
    if (this.#older) {
      const goOn = () => {
        this.#isPaused = true;
        void this.#searchOn();
      };
      return button("Search further back", goOn);
    }
    if (rows.length > 0) return null;
    const { isLive, isJq, q } = this.#view;
    const next = isLive
      ? "New ones show here as they come. Send one with epochring send."
      : isJq || !q
        ? "Try a longer range, or another type."
        : "Only whole words match, so add * for the start of one. AND, OR and NOT work only in capitals.";
    return empty(this.#problems?.gaps ? "No hits in what could be read" : "No hits", next);
  }
}

/** @type {(one: LeftOut, other: LeftOut) => LeftOut} */
const joined = (one, other) => ({
  from: Math.min(one.from, other.from),
  until: Math.max(one.until, other.until),
  count: one.count === null || other.count === null ? null : one.count + other.count,
});
