// The form of a substream, which tries its program on recent events as it is typed.
//
// What is typed is kept in the tab until it is saved. A save names the version that was edited, so
// the console refuses one that would undo somebody else's.

import { attempt, call, errorBox, explain } from "../api.js";
import { list } from "../definitions.js";
import { h, update } from "../dom.js";
import { counted } from "../format.js";
import {
  button,
  card,
  empty,
  field,
  input,
  nameInput,
  notice,
  saveButton,
  select,
} from "../parts.js";
import { go, link, remember } from "../route.js";
import { eventRow, problems } from "../rows.js";
import { mayDevelop } from "../session.js";
import { time } from "../time.js";

const TYPING_PAUSE_MS = 250;
const ROWS_SHOWN_MAX = 50;

/** @typedef {Substream["versions"][number]} Version */
/** @typedef {{values: Record<string, string>, edited: number | null}} Draft */

/**
 * @param {View} view
 * @param {Definition} definition
 * @param {number | null} version The one that is edited, unless it is new.
 */
export function workbench({ name: existing, params, signal }, definition, version) {
  const { types, subtypes, dcs } = definition.filter;
  const controls = {
    name: nameInput(existing || params.get("name"), "slow-requests"),
    type: input(types.join(", "), { placeholder: "any" }),
    subtype: input(subtypes.join(", "), { placeholder: "any" }),
    dc: input(dcs.join(", "), { placeholder: "any" }),
    search: input(definition.search ?? "", { placeholder: "any", class: "code" }),
    per: select(definition.per, [
      ["event", "Each event"],
      ["chunk", "Each chunk, as an array"],
    ]),
    jq: h(
      "textarea",
      { class: "code", rows: 9, required: true, spellcheck: "false", autocapitalize: "off" },
      definition.jq,
    ),
  };
  const { name, search, per, jq } = controls;
  const [outcome, rows, errors, saved, state] = [
    h("div", { class: "stack", role: "status" }),
    h("div", { class: "rows capped" }),
    errorBox(),
    h("span", { class: "good", role: "status" }),
    h("div", { class: "stack" }),
  ];
  const values = () =>
    Object.fromEntries(Object.entries(controls).map(([key, { value }]) => [key, value]));
  const [key, given] = [`draft:${existing}`, values()];
  let [unchanged, edited, isRestored, isSaving] = [JSON.stringify(given), version, false, false];
  /** `null` once it has been removed. @type {Version | null | undefined} */
  let live;

  /** @type {Draft | null} */
  const draft = JSON.parse(sessionStorage.getItem(key) ?? "null");
  // A link to a new substream holds its own draft.
  if (draft && (existing || params.size === 0)) {
    Object.entries(controls).forEach(([key, control]) => (control.value = draft.values[key] ?? ""));
    [edited, isRestored] = [draft.edited, true];
  }

  // A tag may hold a comma, so a list is split only once it has been edited.
  /** @type {(key: "type" | "subtype" | "dc", before: string[]) => string[]} */
  const tags = (key, before) =>
    controls[key].value === given[key] ? before : list(controls[key].value);
  const filter = () => ({
    types: tags("type", types),
    subtypes: tags("subtype", subtypes),
    dcs: tags("dc", dcs),
  });

  function keepDraft() {
    if (JSON.stringify(values()) === unchanged) sessionStorage.removeItem(key);
    else sessionStorage.setItem(key, JSON.stringify({ values: values(), edited }));
  }
  function discard() {
    sessionStorage.removeItem(key);
    go(existing ? link("substreams", existing) : link("new-substream"));
  }
  /** @param {number | null} number */
  function overrule(number) {
    edited = number;
    keepDraft();
    update(errors);
    showState();
  }
  function showState() {
    const newer = live && live.id.number > (edited ?? 0) ? live : null;
    const discarding = button(newer ? "Discard mine" : "Discard them", discard);
    if (newer) {
      const keeping = button("Keep mine, to save over it", () => overrule(newer.id.number));
      const what = `Version ${newer.id.number} was saved at ${time(newer.from)}, while you edited an older one`;
      update(
        state,
        notice(
          "warn",
          what,
          h("pre", {}, newer.definition.jq),
          h("div", { class: "bar" }, discarding, keeping),
        ),
      );
    } else if (live === null && edited !== null) {
      const again = button("Keep mine, to register it again", () => overrule(null));
      update(
        state,
        notice(
          "warn",
          "It has been removed while you edited it",
          h("div", { class: "bar" }, again),
        ),
      );
    } else
      update(
        state,
        isRestored &&
          notice("muted", "Your unsaved changes are back", h("div", { class: "bar" }, discarding)),
      );
  }

  let [trial, timer] = [new AbortController(), 0];
  async function tryIt() {
    trial.abort();
    trial = new AbortController();
    const either = AbortSignal.any([signal, trial.signal]);
    try {
      const body = { source: filter(), search: search.value, jq: jq.value, trial: per.value };
      /** @type {Found} */
      const found = await call("page/search", { method: "POST", body, signal: either });
      update(outcome, verdict(found), problems(found));
      rows.replaceChildren(...found.rows.slice(0, ROWS_SHOWN_MAX).map((row) => eventRow(row)));
    } catch (error) {
      if (either.aborted) return;
      update(outcome, explain(error));
      rows.replaceChildren();
    }
  }
  /** @param {Event} event */
  function oninput({ target }) {
    [saved, errors].forEach((stale) => update(stale));
    keepDraft();
    if (!existing) remember(link("new-substream", "", values()));
    if (target === name) return;
    clearTimeout(timer);
    timer = setTimeout(tryIt, TYPING_PAUSE_MS);
  }
  const onsubmit = attempt(errors, async () => {
    if (!mayDevelop()) return;
    const body = {
      filter: filter(),
      search: search.value.trim(),
      per: per.value,
      jq: jq.value,
      replaces: edited,
    };
    const sent = JSON.stringify(values());
    isSaving = true;
    const saving = call(`page/substreams/${name.value}`, { method: "PUT", body });
    const { version } = await saving.finally(() => (isSaving = false));
    [unchanged, edited, isRestored, live] = [sent, version ?? edited, false, undefined];
    keepDraft();
    showState();
    if (existing) update(saved, version ? `Saved as version ${version}.` : "Nothing has changed.");
    else go(link("substreams", name.value));
  });
  const form = h(
    "form",
    { class: "card", oninput, onsubmit },
    state,
    !existing && field("Name", name),
    h(
      "div",
      { class: "fields" },
      field("Types", controls.type),
      field("Subtypes", controls.subtype),
      field("DCs", controls.dc),
    ),
    h("div", { class: "fields" }, field("Search", search), field("Runs on", per)),
    field("jq program", jq, "For example: select(.ms > 500) | {path, ms}. Ctrl+Enter saves."),
    errors,
    h("div", { class: "bar" }, saveButton(existing ? "Save a new version" : "Register"), saved),
  );
  jq.onkeydown = (event) =>
    void (event.key === "Enter" && (event.ctrlKey || event.metaKey) && form.requestSubmit());
  showState();
  void tryIt();
  return {
    element: h("div", { class: "split" }, form, card("On the newest events", outcome, rows)),
    /** @param {Version | null} version */
    noteLive(version) {
      // A version that comes during a save is most likely that save's own.
      if (isSaving) return;
      live = version;
      showState();
    },
  };
}

/** @param {Found} found */
function verdict({
  events,
  values,
  cpu_micros: micros,
  plan,
  shed,
  is_done: isDone,
  searched_from: from,
}) {
  const none = isDone ? "No events to try it on" : `No events to try it on since ${time(from)}`;
  if (events === 0)
    return (
      !shed && empty(none, "Send some, or check the types. It can be registered all the same.")
    );
  const cost = `${(micros / events).toFixed(1)} µs an event, ${plan?.compiled ? "compiled" : "interpreted"}`;
  return h(
    "p",
    { class: "muted" },
    `${counted(events, "event")} gave ${counted(values, "result")}, at ${cost}.`,
  );
}
