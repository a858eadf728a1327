// One substream: how it fares, and its editor.

import { call, errorBox, poll, removeButton } from "../api.js";
import { latest, list } from "../definitions.js";
import { h, update } from "../dom.js";
import { action, card, developerAction, heading, notice } from "../parts.js";
import { go, link } from "../route.js";
import { time } from "../time.js";
import { costFacts } from "./substreams.js";
import { workbench } from "./workbench.js";

/** @type {(view: View) => HTMLElement[]} */
export function editor(view) {
  const { name, params, signal } = view;
  if (!name) {
    const filter = {
      types: params.getAll("type").flatMap(list),
      subtypes: params.getAll("subtype").flatMap(list),
      dcs: params.getAll("dc").flatMap(list),
    };
    const [search, per, jq] = [
      params.get("search") ?? "",
      params.get("per") ?? "event",
      params.get("jq") ?? ".",
    ];
    return [
      heading("New substream", "Nothing is changed until you register it."),
      workbench(view, { filter, search, per, jq }, null).element,
    ];
  }
  const [body, running, version, removal] = [
    h("div", { class: "stack" }),
    h("div", { class: "stack" }),
    h("span"),
    errorBox(),
  ];
  /** @type {ReturnType<typeof workbench> | undefined} */
  let bench;
  const errors = poll(signal, async () => {
    /** @type {[Substream[], Cluster]} */
    const [all, cluster] = await Promise.all([
      call("v1/substreams", { signal }),
      call("page/cluster", { signal }),
    ]);
    const substream = all.find((its) => its.name === name);
    bench?.noteLive(substream ? latest(substream) : null);
    actions.hidden = !substream;
    if (!substream) {
      update(version);
      update(
        running,
        notice(
          "bad",
          `There is no substream ${name}`,
          "The Substreams page lists those there are.",
        ),
      );
      return 2000;
    }
    const [{ id, from, definition }, stats] = [latest(substream), cluster.substreams[name]];
    if (body.childElementCount === 0 && definition.jq === undefined) {
      const next = h("p", {}, "Change it with ", h("code", {}, "epochring substream add"));
      body.append(notice("muted", "This is not a jq program", next));
    } else if (body.childElementCount === 0) {
      bench = workbench(view, definition, id.number);
      body.append(bench.element);
    }
    update(version, `Version ${id.number} is live.`);
    update(
      running,
      card(null, costFacts(cluster, name)),
      problem("Last shed", stats?.last_shed, from),
      problem("Last error", stats?.last_error, from),
    );
    return 2000;
  });
  const actions = h(
    "div",
    { class: "bar" },
    developerAction("Graph it", link("new-graph", "", { substream: name }), true),
    action("See its results", link("events", "", { substream: name })),
    removeButton(
      `page/substreams/${name}`,
      `Remove ${name}? Any consumer that reads it will fail.`,
      removal,
      () => go(link("substreams")),
    ),
  );
  return [heading(name, version, actions), errors, removal, running, body];
}

/** One from before the live version is no news of it. @type {(what: string, problem: Problem | null | undefined, since: number) => Child} */
const problem = (what, problem, since) =>
  problem &&
  problem.at > since &&
  notice(
    "warn",
    `${what}, at ${time(problem.at)}: ${problem.message}`,
    problem.event && h("pre", {}, problem.event),
  );
