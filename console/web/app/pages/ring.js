// The nodes: what each owns and holds, what moves, and what is down.

import { call, poll } from "../api.js";
import { colourAt } from "../chart.js";
import { h, svg, update } from "../dom.js";
import { bytes, counted, percent, whole } from "../format.js";
import { aside, card, facts, heading, notice, pill, swatch, table } from "../parts.js";
import { outsideStore } from "./store.js";

/** @type {(view: View) => HTMLElement[]} */
export function ring({ signal }) {
  const [title, body] = [h("div"), h("div", { class: "stack" })];
  const about = "Each key belongs to three nodes, and its first owner runs the substreams on it.";
  update(title, heading("Ring", about));
  const errors = poll(signal, async () => {
    /** @type {Cluster} */
    const cluster = await call("page/cluster", { signal });
    const { nodes, shares, ring, store } = cluster;
    if (!ring) {
      update(
        title,
        heading("Store", "This cluster keeps its events in a store that is not a ring."),
      );
      update(body, store && outsideStore(store));
      return 5000;
    }
    const policy = facts([
      ["Copies of each value", Math.min(3, ring.members.length)],
      ["Events are kept", ring.policy.retention],
      ["Size cap", ring.policy.size_cap.bytes == null ? "none" : bytes(ring.policy.size_cap.bytes)],
    ]);
    const rows = nodes.map((node, place) => row(node, place, shares[node.name]));
    update(
      body,
      nodes.map(warning),
      card(
        "Nodes",
        table(
          [
            "Node",
            "State",
            "Companion",
            "Zone",
            "#Weight",
            "#First owner of",
            "#Holds",
            "#Records",
            "#Disk",
          ],
          rows,
        ),
      ),
      h(
        "div",
        { class: "split" },
        card("Owners", drawing(cluster), policy),
        card("Moves and repairs", moves(cluster)),
      ),
    );
    return 2000;
  });
  return [title, errors, body];
}

/** @param {NodeReport} report */
function warning({ name, node, companion }) {
  if (node.state === "down") {
    const next = h(
      "p",
      {},
      "Start it on its folder. If that is lost, see ",
      h("code", {}, "epochring cluster replace --help"),
    );
    return notice("bad", `${name} is down: ${node.error}`, next);
  }
  if (node.write_failure)
    return notice(
      "bad",
      `${name} takes no writes: ${node.write_failure}`,
      "Free some of its disk, or replace it.",
    );
  return (
    companion.state === "down" &&
    notice(
      "warn",
      `The companion of ${name} is down`,
      "Consumers compute its results until it is started again.",
    )
  );
}

/** @type {(report: NodeReport, place: number, share?: number[]) => Child[]} */
function row({ name, url, zone, weight, node, companion }, place, share = [0, 0]) {
  const up = node.state === "up" ? node : null;
  const state = !up
    ? pill("bad", "down")
    : up.phase === "member"
      ? pill("good", "up")
      : pill("warn", up.phase);
  return [
    [h("div", { class: "key" }, swatch(colourAt(place)), h("span", {}, name)), aside(url)],
    state,
    companion.state === "up"
      ? [
          pill("good", "up"),
          aside(
            companion.chunks_waiting > 0 && `${counted(companion.chunks_waiting, "chunk")} waiting`,
          ),
          aside(
            companion.results_missing > 0 &&
              `filling in ${counted(companion.results_missing, "missing result")}`,
          ),
        ]
      : pill(up ? "bad" : "muted", up ? "down" : "unknown"),
    zone ?? "–",
    weight,
    percent(share[0]),
    percent(share[1]),
    up ? whole(up.records) : "–",
    up ? bytes(up.bytes) : "–",
  ];
}

/** @param {Cluster} cluster */
function drawing({ nodes, shares }) {
  let start = 0;
  const arcs = nodes.map(({ name, node }, place) => {
    const share = 100 * (shares[name]?.[0] ?? 0);
    const look = {
      fill: "none",
      stroke: colourAt(place),
      "stroke-width": 11,
      opacity: node.state === "up" ? 1 : 0.18,
    };
    const dashes = {
      "stroke-dasharray": `${Math.max(0, share - 0.6)} 100`,
      "stroke-dashoffset": -start,
    };
    start += share;
    return svg(
      "circle",
      { r: 42, pathLength: 100, transform: "rotate(-90)", ...look, ...dashes },
      svg("title", {}, name),
    );
  });
  const up = nodes.filter(({ node }) => node.state === "up").length;
  const properties = {
    class: "ring",
    viewBox: "-50 -50 100 100",
    role: "img",
    "aria-label": "Each node's share of the keys",
  };
  return svg(
    "svg",
    properties,
    arcs,
    svg("text", { y: 3, "data-stale": "?" }, `${up}/${nodes.length}`),
    svg("text", { y: 14 }, "nodes up"),
  );
}

/** @param {Cluster} cluster */
function moves({ nodes, ring }) {
  const rows = nodes.flatMap(({ name, node }) => {
    if (node.state === "down") return [];
    const tasks = node.tasks.map(({ what, percent, blocker }) => [
      name,
      [what, aside(blocker, "warn")],
      h("progress", { max: 100, value: percent, "aria-label": what }),
    ]);
    const held = Object.entries({
      "held for other nodes": node.strays,
      "damaged, and waiting for a good copy": node.damaged,
    });
    return [
      ...tasks,
      ...held
        .filter(([, count]) => count > 0)
        .map(([what, count]) => [name, `${counted(count, "record")} ${what}`, null]),
    ];
  });
  if (rows.length > 0)
    return [
      ring?.is_moving && h("p", {}, "The members have changed, and keys are moving."),
      table(["Node", "Work", "Progress"], rows),
    ];
  return h(
    "p",
    { class: "muted", "data-stale": "Unknown" },
    nodes.some(({ node }) => node.state === "down")
      ? "Nothing is moving on the nodes that answer. "
      : "Nothing is moving. ",
    "To add a node, see ",
    h("code", {}, "epochring cluster join --help"),
  );
}
