// The parts that pages are made of.

import { h, svg } from "./dom.js";
import { mayDevelop } from "./session.js";

/** @type {(title: string, about: Child, ...actions: Child[]) => HTMLElement} */
export function heading(title, about, ...actions) {
  document.title = `${title} · epochring`;
  const text = h("div", { class: "grow" }, h("h1", {}, title), h("p", { class: "muted" }, about));
  return h("div", { class: "bar" }, text, h("div", { class: "bar" }, actions));
}

/** @type {(title: Child, ...content: Child[]) => HTMLElement} */
export const card = (title, ...content) =>
  h("section", { class: "card" }, title ? h("h2", {}, title) : null, content);

/** Good news becomes unknown once it is stale. @type {(tone: Tone, text: string) => HTMLElement} */
export const pill = (tone, text) =>
  h("span", { class: `pill ${tone}`, "data-stale": tone === "good" && "unknown" }, text);

/** @type {(text: Child, tone?: Tone) => HTMLElement | null} */
export const aside = (text, tone = "muted") => (text ? h("small", { class: tone }, text) : null);

/** @type {(text: string, href: string, isPrimary?: boolean) => HTMLElement} */
export const action = (text, href, isPrimary = false) =>
  h("a", { class: isPrimary ? "button primary" : "button", href }, text);

/** An action that leads to a change, for those who may make one. @type {(text: string, href: string, isPrimary?: boolean) => Child} */
export const developerAction = (text, href, isPrimary) =>
  mayDevelop() && action(text, href, isPrimary);

/** The button that sends a form, or else why there is none. @param {string} text */
export const saveButton = (text) =>
  mayDevelop()
    ? h("button", { class: "primary" }, text)
    : h(
        "span",
        { class: "muted" },
        "To save this, sign in with a token that has the role develop.",
      );

/** @type {(text: Child, onclick: (event: Event) => unknown, label?: string) => HTMLButtonElement} */
export const button = (text, onclick, label) =>
  h("button", { type: "button", onclick, "aria-label": label, title: label }, text);

/** @type {(tone: Tone, what: Child, ...next: Child[]) => HTMLElement} */
export function notice(tone, what, ...next) {
  const lines = next.map((line) => (typeof line === "string" ? h("p", {}, line) : line));
  return h("div", { class: `notice ${tone}` }, h("strong", {}, what), lines);
}

/** @type {(what: string, next: Child, ...more: Child[]) => HTMLElement} */
export const empty = (what, next, ...more) =>
  h("div", { class: "empty" }, h("strong", {}, what), h("p", {}, next), more);

/** @type {(pairs: [string, Child][]) => HTMLElement} */
export function facts(pairs) {
  const fact = pairs.map(([name, value]) => h("div", {}, h("dt", {}, name), h("dd", {}, value)));
  return h("dl", { class: "facts" }, fact);
}

/**
 * @param {string[]} columns One that starts with `#` is aligned as numbers are.
 * @param {Child[][]} rows
 */
export function table(columns, rows) {
  const kinds = columns.map((column) => ({
    class: column.startsWith("#") && "number",
    "data-label": column.replace("#", ""),
  }));
  const head = columns.map((column, at) =>
    h("th", { scope: "col", ...kinds[at] }, column.replace("#", "")),
  );
  const body = rows.map((row) =>
    h(
      "tr",
      {},
      row.map((cell, at) => h("td", kinds[at], cell)),
    ),
  );
  return h(
    "div",
    { class: columns.length > 3 ? "scroll many" : "scroll" },
    h("table", {}, h("thead", {}, h("tr", {}, head)), h("tbody", {}, body)),
  );
}

let fieldsMade = 0;

/** @type {(label: string, control: HTMLElement, hint?: string) => HTMLElement} */
export function field(label, control, hint) {
  control.id = `field-${++fieldsMade}`;
  if (hint) control.setAttribute("aria-describedby", `${control.id}-hint`);
  const help = hint && h("small", { id: `${control.id}-hint` }, hint);
  return h("div", { class: "field" }, h("label", { for: control.id }, label), control, help);
}

/** @type {(value: string | null, properties?: Record<string, string | boolean>) => HTMLInputElement} */
export const input = (value, properties = {}) =>
  h("input", {
    value,
    spellcheck: "false",
    autocomplete: "off",
    autocapitalize: "off",
    ...properties,
  });

/** @type {(value: string | null, placeholder: string) => HTMLInputElement} */
export function nameInput(value, placeholder) {
  const title = "Letters, digits, -, _ and .";
  return input(value, { required: true, pattern: "\\.*[\\w\\-][\\w.\\-]*", title, placeholder });
}

/**
 * @param {string | null} value One that is no option becomes one, since a link may name anything.
 * @param {[string, string][]} options Each value with its text.
 */
export function select(value, options) {
  const all =
    value && !options.some(([its]) => its === value) ? [...options, [value, value]] : options;
  return h(
    "select",
    {},
    all.map(([its, text]) => h("option", { value: its, selected: its === value }, text)),
  );
}

/** @type {(colour: string) => SVGElement} */
export const swatch = (colour) =>
  svg(
    "svg",
    { class: "swatch", viewBox: "0 0 1 1" },
    svg("rect", { width: 1, height: 1, fill: colour }),
  );
