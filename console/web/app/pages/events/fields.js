// The fields of the rows. Each can be made a column, and opens on its most frequent values.

import { call, explain } from "../../api.js";
import { h, update } from "../../dom.js";
import { counted, percent, whole } from "../../format.js";
import { parseExactly, plainText, scalarsOf } from "../../json.js";
import { aside } from "../../parts.js";
import { query, remember } from "../../route.js";
import { COUNT_TIMEOUT_MS } from "./histogram.js";

const FIELDS_MAX = 300;
const VALUES_SHOWN = 8;
const VALUE_CHARS_MAX = 1000;
const TAGS = ["type", "subtype", "dc"];

/** The search box would drop a line feed. @param {string} letter */
const escaped = (letter) =>
  letter < " "
    ? `\\u${letter.charCodeAt(0).toString(16).padStart(4, "0")}`
    : letter.replace(/["\\]/, "\\$&");

/** As a query takes it. @param {string} text */
const quoted = (text) => `"${[...text].map(escaped).join("")}"`;

/** @type {(field: string, json: string) => string} */
function equals(field, json) {
  const name = /^[\p{L}_@][\p{L}\p{N}_.-]*$/u.test(field) ? field : quoted(field);
  // With one = and no quotes, it would also find that text in events without the field.
  return json.startsWith('"') ? `${name}=${quoted(plainText(json))}` : `${name}==${json}`;
}

export class FieldList {
  element = h("div", { class: "field-list" });
  /** @type {string[]} */
  #paths = [];
  #own = h("div");
  #view;
  #seconds;
  #signal;
  #redraw;

  /**
   * @param {import("./view.js").EventsView} view
   * @param {Seconds} seconds
   * @param {AbortSignal} signal
   * @param {() => void} redraw Called when the columns change.
   */
  constructor(view, seconds, signal, redraw) {
    this.#view = view;
    this.#seconds = seconds;
    this.#signal = signal;
    this.#redraw = redraw;
    const tags = view.isJq ? [] : TAGS.map((tag) => this.#item(tag, null));
    this.element.append(...tags, this.#own);
    view.columns.forEach((path) => this.#addPath(path));
  }

  /** @param {Row[]} rows */
  add(rows) {
    const [shown, isOwn] = [new Set(this.#paths), new Set()];
    for (const row of rows) {
      const tags = /** @type {Record<string, string>} */ ({
        type: row.type,
        subtype: row.subtype,
        dc: row.dc,
      });
      // A field that only repeats its tag is listed once.
      scalarsOf(row).forEach(
        ({ path, json }) =>
          (TAGS.includes(path) && tags[path] === plainText(json)) || isOwn.add(path),
      );
    }
    isOwn.forEach((path) => shown.has(path) || this.#addPath(path));
  }

  /** @param {string} path */
  #addPath(path) {
    if (this.#paths.length >= FIELDS_MAX) return;
    const at = this.#paths.findIndex((other) => other > path);
    const field = TAGS.includes(path) ? `_raw.${path}` : path;
    this.#own.insertBefore(this.#item(field, path), this.#own.children[at] ?? null);
    this.#paths.splice(at < 0 ? this.#paths.length : at, 0, path);
    if (this.#paths.length === FIELDS_MAX)
      this.element.append(h("small", { class: "muted" }, `Only ${FIELDS_MAX} fields are listed.`));
  }

  /** @type {(field: string, column: string | null) => HTMLElement} */
  #item(field, column) {
    const [view, values] = [this.#view, h("div", { class: "values" })];
    const onchange = () => {
      view.columns = view.columns.filter((other) => other !== column);
      if (tick.checked && column !== null) view.columns.push(column);
      remember(view.href());
      this.#redraw();
    };
    const tick = h("input", {
      type: "checkbox",
      checked: column !== null && view.columns.includes(column),
      disabled: column === null,
      "aria-label": `Show ${field} as a column`,
      title: "Show as a column",
      onchange,
    });
    const ontoggle = () => details.open && void this.#showValues(field, values);
    const details = h("details", { ontoggle }, h("summary", { title: field }, field), values);
    return h("div", { class: "field-item" }, tick, view.isJq ? h("span", {}, field) : details);
  }

  /** @type {(field: string, element: HTMLElement) => Promise<void>} */
  async #showValues(field, element) {
    const [view, signal] = [this.#view, this.#signal];
    const path = `v1/search${query({ ...view.searchParams(this.#seconds), top: field, limit: VALUES_SHOWN })}`;
    update(element, aside("Counting…"));
    try {
      /** @type {Top} */
      const top = await call(path, { signal, parse: parseExactly, timeoutMs: COUNT_TIMEOUT_MS });
      const lines = top.values.map(({ value, count }) => {
        const json = JSON.stringify(value);
        const [term, text] = [
          equals(field, json),
          plainText(json).slice(0, VALUE_CHARS_MAX) || '""',
        ];
        /** @type {(term: string, label: string, text: string) => HTMLElement} */
        const to = (term, label, text) => {
          // The link is made at the click, since the columns may change until then.
          const href = () => view.href({ q: view.narrowed(term), from: view.range });
          const anchor = h("a", { href: href(), title: label, "aria-label": label }, text);
          anchor.onclick = () => void (anchor.href = href());
          return anchor;
        };
        return h(
          "div",
          { class: "value" },
          to(term, `Only ${field} ${text}`, text),
          h("span", { class: "muted", title: percent(count / top.count) }, whole(count)),
          to(`-${term}`, `Without ${field} ${text}`, "−"),
        );
      });
      const isRough = top.error_max > 0 || top.gaps.some((gap) => !gap.expired);
      element.replaceChildren(...lines);
      element.append(
        h(
          "small",
          { class: isRough ? "warn" : "muted" },
          `Of ${counted(top.count, "hit")}`,
          isRough && ". These counts may be too low.",
        ),
      );
    } catch (error) {
      update(element, !signal.aborted && explain(error));
    }
  }
}
