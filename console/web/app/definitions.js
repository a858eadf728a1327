// What substreams, graphs and alerts do and how they fare, in words, and the choice of a source.

import { call } from "./api.js";
import { length, span } from "./format.js";
import { aside, pill, select } from "./parts.js";
import { now } from "./time.js";

/** Above the time that a graph, an alert or a sink may go without storing its progress. */
const LAG_SECONDS_USUAL = 25;

const GRAPH_PREFIX = "graph.";

/** The graph whose map half this substream is, if it is one. @param {string} name */
export const graphOf = (name) =>
  name.startsWith(GRAPH_PREFIX) ? name.slice(GRAPH_PREFIX.length) : null;

/** @param {Substream} substream */
export const latest = (substream) => substream.versions[substream.versions.length - 1];

/** How many companions there are, and how many answer. @param {Cluster} cluster */
export function companionsOf({ nodes, store }) {
  const all = store?.companions ?? nodes;
  return { all: all.length, up: all.filter(({ companion }) => companion.state === "up").length };
}

/** @param {string} text */
export const list = (text) =>
  text
    .split(",")
    .map((item) => item.trim())
    .filter((item) => item !== "");

/** @param {TagFilter & {substream?: string | null}} source */
export function describeSource({ substream, types, subtypes, dcs }) {
  const tags = Object.entries({ type: types, subtype: subtypes, DC: dcs })
    .filter(([, values]) => values.length > 0)
    .map(([tag, values]) => `${tag} ${values.join(" or ")}`);
  return [...(substream ? [`substream ${substream}`] : []), ...tags].join(", ") || "all events";
}

/** @param {GraphDefinition} graph */
export function describeGraph({ agg, value, by, source, search, where }) {
  const measure = [agg, value && `of ${value}`, by.length > 0 && `by ${by.join(", ")}`];
  return [measure.filter(Boolean).join(" "), describeSource(source), search, where]
    .filter(Boolean)
    .join(" · ");
}

/** @param {Alert["definition"]} alert */
export function describeAlert({ condition, hold_seconds: hold, every_seconds: every, strict }) {
  const isAveraged = typeof condition !== "string" && every === 1 && hold > 1 && !strict;
  const slots = isAveraged ? ", on average" : `, in slots of ${length(every)}`;
  const when =
    typeof condition === "string"
      ? condition.replace("_", " ")
      : Object.entries(condition)[0].join(" ");
  return when + (hold > 0 ? ` for ${length(hold)}` : "") + (condition === "no_data" ? "" : slots);
}

/**
 * @param {number} reached The second that it has come to, or zero.
 * @param {string | null} error
 * @param {number} slot How far behind it may be by design.
 */
export function state(reached, error, slot = 0) {
  const lag = now() - reached - slot;
  if (error) return [pill("bad", "stuck"), aside(error, "bad")];
  if (reached === 0) return pill("muted", "starting");
  return lag > LAG_SECONDS_USUAL ? pill("warn", `${span(lag)} behind`) : pill("good", "live");
}

/** @param {Graph} graph */
export function graphState({ status, error }) {
  const takesNone = !error && status.takes_no_event;
  return takesNone ? pill("bad", "takes no event") : state(status.complete_until, error);
}

/** Events, or one of the substreams once those are known. @type {(value: string | null, signal: AbortSignal) => HTMLSelectElement} */
export function sourceSelect(value, signal) {
  const choice = select(value, [["", "Events"]]);
  /** @param {Substream[]} substreams */
  const offer = (substreams) => {
    const names = substreams
      .map(({ name }) => name)
      .filter((name) => !graphOf(name) && name !== value);
    choice.append(...names.map((name) => new Option(name, name)));
  };
  // What keeps them away will also fail the page's own request, which says why.
  call("v1/substreams", { signal }).then(offer, console.debug);
  return choice;
}
