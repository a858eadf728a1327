// The pipeline at a glance: the flow, the first graphs, the books, freshness and health.

import { call, poll } from "../api.js";
import { Plot } from "../chart.js";
import { companionsOf } from "../definitions.js";
import { h, update } from "../dom.js";
import { bytes, counted, percent, rate, reasons, span, total, whole } from "../format.js";
import { aside, card, developerAction, empty, facts, heading, pill, table } from "../parts.js";
import { Gallery, rangeOf } from "../range.js";
import { link } from "../route.js";
import { now } from "../time.js";
import { SCORE_MIN, currentSample, problemsOf } from "./problems.js";

const GRAPHS_SHOWN_MAX = 3;
const AGENTS_SHOWN_MAX = 8;

/** What stands in for a figure that cannot be had. It is never shown as zero. */
const [NO_FIGURE, UNKNOWN] = ["–", "unknown"];

/** @type {(view: View) => HTMLElement[]} */
export function overview({ params, signal }) {
  const [warnings, flow, start, books, health, reporters] = Array.from({ length: 6 }, () =>
    h("div", { class: "stack" }),
  );
  const [verdict, gallery, plot] = [
    h("div", {}, pill("muted", UNKNOWN)),
    new Gallery(),
    new Plot("The health score", 130, signal),
  ];
  /** @param {string} path */
  const get = (path) => call(path, { signal });
  const errors = poll(signal, async () => {
    /** @type {[Cluster, Health]} */
    const [cluster, vitals] = await Promise.all([get("page/cluster"), get("v1/health")]);
    // These need more nodes to answer than the rest, which matters most when few do.
    const lists = cluster.error
      ? null
      : ["graphs", "alerts", "sinks", "cursors"].map((name) => get(`v1/${name}`));
    const [graphs = [], alerts, sinks, cursors] = await Promise.all(lists ?? []);
    const followers = lists && { graphs, alerts, sinks, cursors };
    const problems = problemsOf(cluster, vitals, followers);
    const calm = currentSample(vitals) ? pill("good", "all is well") : pill("muted", UNKNOWN);
    update(verdict, problems.length > 0 ? pill("bad", "needs attention") : calm);
    update(warnings, problems);
    update(flow, stages(cluster, vitals, followers));
    update(start, graphs.length === 0 && !cluster.error && firstSteps(cluster));
    gallery.show(graphs.slice(0, GRAPHS_SHOWN_MAX), rangeOf(params), signal);
    update(books, booksOf(cluster), freshnessOf(cluster));
    update(health, healthOf(vitals));
    drawScores(plot, vitals);
    update(reporters, reportersOf(vitals));
    return 2000;
  });
  const lower = h(
    "div",
    { class: "grid" },
    card("The books", books),
    card("Health", health, plot.element),
  );
  return [
    heading("Overview", null, verdict),
    errors,
    warnings,
    flow,
    start,
    gallery.element,
    lower,
    reporters,
  ];
}

/** @type {(cluster: Cluster, health: Health, followers: Followers | null) => HTMLElement} */
function stages(cluster, health, followers) {
  const [{ nodes, store, substreams }, { relocators, agent_count: agents }] = [cluster, health];
  const [sample, companions] = [currentSample(health), companionsOf(cluster)];
  const { graphs = [], cursors = [] } = followers ?? {};
  const up = nodes.flatMap(({ node }) => (node.state === "up" ? [node] : []));
  const stats = Object.values(substreams).filter((stats) => stats !== undefined);
  const results = stats.reduce(
    (sum, its) => sum + its.recent.values / Math.max(1, its.recent_seconds),
    0,
  );
  const shed = stats.reduce((sum, its) => sum + total(its.shed), 0);
  const lag = Math.max(0, ...cursors.map((cursor) => cursor.lag_seconds));
  const all = [
    [
      "Intake",
      sample && rate(sample.input),
      agents > 0 ? `with ${counted(agents, "agent")}` : "events coming in",
      "events",
    ],
    [
      "Relocators",
      sample && rate(sample.output),
      `stored by ${relocators.length}, ${whole(sample?.queued ?? 0)} queued`,
      null,
    ],
    store
      ? [
          "Store",
          store.address.startsWith("s3:") ? "S3" : "Riak",
          `keeps ${store.retention}`,
          "ring",
        ]
      : [
          "Ring",
          bytes(up.reduce((sum, node) => sum + node.bytes, 0)),
          `${up.length} of ${counted(nodes.length, "node")} up`,
          "ring",
        ],
    [
      "Substreams",
      companions.up > 0 ? rate(results) : null,
      companions.up < companions.all
        ? `on ${companions.up} of ${counted(companions.all, "companion")}`
        : `results of ${stats.length}, ${whole(shed)} shed`,
      "substreams",
    ],
    [
      "Consumers",
      followers && cursors.length + graphs.length,
      cursors.length > 0 ? `at most ${span(lag)} behind` : counted(graphs.length, "graph"),
      "consumers",
    ],
  ];
  const items = all.map(([name, figure, detail, page]) => {
    const content = [
      h("span", { class: "muted" }, name),
      h("strong", { "data-stale": NO_FIGURE }, figure ?? NO_FIGURE),
      h("small", { "data-stale": UNKNOWN }, figure === null ? UNKNOWN : detail),
    ];
    return h(
      "li",
      {},
      page
        ? h("a", { class: "card", href: link(String(page)) }, content)
        : h("div", { class: "card" }, content),
    );
  });
  return h("ol", { class: "flow", "aria-label": "The flow from intake to consumers" }, items);
}

/** @param {Cluster} cluster */
function firstSteps({ relocators }) {
  const taking = relocators.flatMap(({ http, relocator }) =>
    relocator.state === "up" ? [{ http, ...relocator }] : [],
  );
  if (taking.length === 0 || taking.some(({ books }) => books.received > 0)) {
    return card(
      null,
      empty(
        "No graphs yet",
        "A graph counts or measures events as they come.",
        developerAction("New graph", link("new-graph"), true),
      ),
    );
  }
  const command = `curl -d '{"type":"hello","n":1}' ${taking[0].http}/v1/events`;
  return card(
    null,
    empty(
      "No events have come yet",
      "Send one from a terminal, or start with epochring up --demo for generated traffic.",
      h("pre", {}, command),
    ),
  );
}

/** @param {Cluster} cluster */
function booksOf({ relocators, error }) {
  const all = relocators.flatMap(({ relocator }) =>
    relocator.state === "up" ? [relocator.books] : [],
  );
  if (error || all.length === 0)
    return h(
      "p",
      { class: "muted" },
      `Unknown, since ${error ? "the relocators cannot be listed" : "no relocator answers"}.`,
    );
  /** @param {"received" | "stored" | "pending" | "dropped_datagrams"} column */
  const sum = (column) => all.reduce((sum, books) => sum + books[column], 0);
  /** @param {"rejected" | "dropped"} column */
  const merged = (column) => {
    /** @type {Tally} */
    const tally = {};
    for (const [reason, count] of all.flatMap((books) => Object.entries(books[column])))
      tally[reason] = (tally[reason] ?? 0) + count;
    return tally;
  };
  const [rejected, dropped] = [merged("rejected"), merged("dropped")];
  const datagrams =
    sum("dropped_datagrams") > 0
      ? `. ${whole(sum("dropped_datagrams"))} of these are datagrams, each of which may have held many events.`
      : "";
  const seeRejected =
    total(rejected) > 0 &&
    h("a", { href: link("events", "", { type: "_rejected", from: "24h" }) }, "See them");
  return table(
    [
      all.length < relocators.length
        ? `Only of the ${all.length} of ${relocators.length} relocators that answer`
        : "Since the relocators started",
      "#Events",
    ],
    [
      ["Received", whole(sum("received"))],
      ["= stored", whole(sum("stored"))],
      ["+ pending", whole(sum("pending"))],
      [
        ["+ rejected", seeRejected && aside([reasons(rejected), ". ", seeRejected])],
        whole(total(rejected)),
      ],
      [["+ dropped", aside(reasons(dropped) + datagrams, "bad")], whole(total(dropped))],
    ],
  );
}

/** @param {Cluster} cluster */
function freshnessOf({ freshness }) {
  /** @param {number} seconds */
  const delay = (seconds) => (seconds < 10 ? `${seconds.toFixed(2)} s` : span(seconds));
  return (
    freshness &&
    facts([
      ["Freshness: a second is stored after", delay(freshness.median_seconds)],
      ["Worst of the last 30", delay(freshness.worst_seconds)],
    ])
  );
}

/** @param {Health} health */
function healthOf(health) {
  const [{ advice, relocators }, now] = [health, currentSample(health)];
  if (!now || !advice)
    return h(
      "p",
      { class: "muted" },
      health.now ? "Unknown, since no relocator reports." : "The first sample comes in a moment.",
    );
  const look = { class: now.score < SCORE_MIN ? "warn" : "good", "data-stale": NO_FIGURE };
  const score = h("span", look, now.score.toFixed(2));
  return [
    facts([
      ["Score", score],
      ["Busy", percent(now.busy)],
      ["Relocators", relocators.length],
      ["Advised", advice.relocators],
    ]),
    h(
      "p",
      { class: "muted", "data-stale": "" },
      `A score near 1 is healthy. Advice: ${advice.reason}.`,
    ),
  ];
}

/** @param {Health} health */
function reportersOf({ relocators, agents, agent_count: count }) {
  /** @type {(role: string, all: Health["agents"]) => Child[][]} */
  const rows = (role, all) =>
    all.map((it) => [
      it.name,
      role,
      rate(it.input),
      rate(it.output),
      whole(it.queued),
      percent(it.busy),
    ]);
  const all = [
    ...rows("relocator", relocators),
    ...rows("agent", agents.slice(0, AGENTS_SHOWN_MAX)),
  ];
  const more =
    count > AGENTS_SHOWN_MAX && aside(`Of ${whole(count)} agents, these have the longest queues.`);
  return (
    all.length > 0 &&
    card(
      "Relocators and agents",
      table(["Name", "Role", "#In", "#Out", "#Queued", "#Busy"], all),
      more,
    )
  );
}

/** At least five minutes wide, so that the first samples do not fill it. @type {(plot: Plot, health: Health) => void} */
function drawScores(plot, { history }) {
  const start = Math.min(now() - 300, (history[0]?.time ?? Infinity) - 1);
  const values = [null, ...history.map((sample) => sample.score)];
  plot.draw([start, ...history.map((sample) => sample.time)], [{ name: "score", values }], null);
}
