// Every substream, with what it costs and what was shed.

import { call, poll } from "../api.js";
import { companionsOf, describeSource, graphOf, latest } from "../definitions.js";
import { h, update } from "../dom.js";
import { counted, percent, rate, reasons, total, whole } from "../format.js";
import { aside, card, developerAction, empty, facts, heading, pill, table } from "../parts.js";
import { link } from "../route.js";

const PROGRAM_CHARS_MAX = 110;
const COSTS = ["State", "#In", "#Out", "#CPU", "#Errors", "#Shed"];

/** @type {(view: View) => HTMLElement[]} */
export function substreams({ signal }) {
  const body = h("div", { class: "stack" });
  const errors = poll(signal, async () => {
    /** @type {[Substream[], Cluster]} */
    const [all, cluster] = await Promise.all([
      call("v1/substreams", { signal }),
      call("page/cluster", { signal }),
    ]);
    const [own, ofGraphs] = [false, true].map((isOfGraph) =>
      all.filter(({ name }) => Boolean(graphOf(name)) === isOfGraph),
    );
    /** @param {Substream[]} some */
    const listing = (some) =>
      table(
        ["Name", "Program", ...COSTS],
        some.map((it) => [...identity(it), ...costs(cluster, it.name)]),
      );
    const first = empty(
      "No substreams yet",
      "Write one in jq, and see what it gives on recent events as you type.",
      developerAction("Write the first", link("new-substream"), true),
    );
    update(
      body,
      card(null, own.length > 0 ? listing(own) : first),
      ofGraphs.length > 0 && card("Run for graphs", listing(ofGraphs)),
    );
    return 2000;
  });
  const about =
    "Each runs on every matching chunk, on the node that holds it. Rates are of the last minute.";
  return [
    heading("Substreams", about, developerAction("New substream", link("new-substream"), true)),
    errors,
    body,
  ];
}

/** @param {Substream} substream */
function identity(substream) {
  const [{ id, definition }, graph] = [latest(substream), graphOf(substream.name)];
  const program =
    definition.jq ??
    (definition.wasm ? `wasm ${definition.wasm.slice(0, 12)}` : `command ${definition.command}`);
  return [
    [
      h(
        "a",
        { href: graph ? link("graphs", graph) : link("substreams", substream.name) },
        substream.name,
      ),
      aside(`version ${id.number}`),
    ],
    [
      h(
        "code",
        {},
        program.length > PROGRAM_CHARS_MAX ? `${program.slice(0, PROGRAM_CHARS_MAX)}…` : program,
      ),
      aside(
        `per ${definition.per}, on ${describeSource(definition.filter)}${definition.search ? ` matching ${definition.search}` : ""}`,
      ),
    ],
  ];
}

/** @type {(cluster: Cluster, name: string) => Child[]} */
function costs(cluster, name) {
  const [stats, { up, all }] = [cluster.substreams[name], companionsOf(cluster)];
  const partial = up < all && aside(`${up} of ${counted(all, "companion")} answer`, "warn");
  if (!stats)
    return [
      [pill("muted", up > 0 && up === all ? "idle" : "unknown"), partial],
      "–",
      "–",
      "–",
      "–",
      "–",
    ];
  const [{ events, values, cpu_micros: micros }, seconds] = [
    stats.recent,
    Math.max(1, stats.recent_seconds),
  ];
  const working = events > 0 ? pill("good", "running") : pill("muted", "idle");
  return [
    [
      stats.paused > 0
        ? pill("bad", "paused")
        : stats.apart > 0
          ? pill("warn", "slow, isolated")
          : working,
      partial,
    ],
    rate(events / seconds),
    rate(values / seconds),
    [
      `${percent(micros / seconds / 1e6)} of a core`,
      aside(events > 0 && `${(micros / events).toFixed(1)} µs an event`),
    ],
    h("span", { class: stats.errors > 0 && "warn" }, whole(stats.errors)),
    [
      h("span", { class: total(stats.shed) > 0 && "bad" }, whole(total(stats.shed))),
      aside(reasons(stats.shed)),
    ],
  ];
}

/** @type {(cluster: Cluster, name: string) => HTMLElement} */
export const costFacts = (cluster, name) =>
  facts(costs(cluster, name).map((cost, at) => [COSTS[at].replace("#", ""), cost]));
