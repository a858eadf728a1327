// The pipeline at a glance: the flow, the first graphs, the books, freshness and health.

import { call, poll } from "../api.js";
import { Plot } from "../chart.js";
import { h, update } from "../dom.js";
import { bytes, counted, now, percent, rate, reasons, span, total, whole } from "../format.js";
import { action, aside, card, empty, facts, heading, notice, pill, table } from "../parts.js";
import { Gallery, rangeOf } from "../range.js";
import { link } from "../route.js";

const GRAPHS_SHOWN_MAX = 3;
const AGENTS_SHOWN_MAX = 8;
const SCORE_MIN = 0.95;

/** @type {(view: View) => HTMLElement[]} */
export function overview({ params, signal }) {
  const [warnings, flow, start, books, health, reporters] = Array.from({ length: 6 }, () =>
    h("div", { class: "stack" }),
  );
  const [verdict, gallery, plot] = [
    h("div"),
    new Gallery(),
    new Plot("The health score", 130, signal),
  ];
  /** @param {string} path */
  const get = (path) => call(path, { signal });
  const errors = poll(signal, async () => {
    /** @type {[Cluster, Health]} */
    const [cluster, vitals] = await Promise.all([get("page/cluster"), get("v1/health")]);
    // These need more nodes to answer than the rest, which matters most when few do.
    /** @type {[Graph[], Alert[], Sink[], NamedCursor[]]} */
    const [graphs, alerts, sinks, cursors] = cluster.error
      ? [[], [], [], []]
      : await Promise.all([get("v1/graphs"), get("v1/alerts"), get("v1/sinks"), get("v1/cursors")]);
    const problems = problemsOf(cluster, vitals, alerts, [...graphs, ...sinks]);
    update(
      verdict,
      problems.length > 0 ? pill("bad", "needs attention") : pill("good", "all is well"),
    );
    update(warnings, problems);
    update(flow, stages(cluster, vitals, graphs, cursors));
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

/** @type {(cluster: Cluster, health: Health, alerts: Alert[], consumers: (Graph | Sink)[]) => HTMLElement[]} */
function problemsOf({ nodes, store, relocators, error }, { now, advice }, alerts, consumers) {
  const down = nodes.filter(
    ({ node, companion }) =>
      node.state === "down" || node.write_failure || companion.state === "down",
  );
  const firing = alerts.filter((alert) => alert.status.firing.length > 0);
  /** @param {{name: string}[]} all */
  const names = (all) => all.map(({ name }) => name).join(", ");
  /** @type {(text: string, page: string) => HTMLElement} */
  const see = (text, page) => h("p", {}, h("a", { href: link(page) }, text));
  /** @type {(all: {name: string, error: string | null}[], next: Child) => Child} */
  const stuck = (all, next) =>
    all.some((its) => its.error) &&
    notice("warn", `Stuck: ${names(all.filter((its) => its.error))}`, next);
  const ofRelocators = relocators.map(({ cell, relocator }) => {
    if (relocator.state === "down") {
      const next = h(
        "p",
        {},
        "Start it on its folder. If that is gone, run ",
        h("code", {}, `epochring cluster retire ${cell}`),
      );
      return notice("bad", `The relocator ${cell} is down`, next);
    }
    const cause = relocator.refusal ?? relocator.clusters.find((cluster) => cluster.error)?.error;
    return cause && notice("warn", `The relocator ${cell} is held up`, cause);
  });
  const all = [
    error && notice("bad", store ? "The store does not answer" : "Too few nodes answer", error),
    store?.companions.every(({ companion }) => companion.state === "down") &&
      notice("bad", "No companion runs", see("See the store", "ring")),
    down.length > 0 && notice("bad", `Not working: ${names(down)}`, see("See the ring", "ring")),
    !error &&
      relocators.length === 0 &&
      notice(
        "bad",
        "No relocator runs, so no events can come",
        h("p", {}, "Start one with ", h("code", {}, "epochring relocator")),
      ),
    ...ofRelocators,
    stuck(consumers, see("See the consumers", "consumers")),
    stuck(alerts, see("See the alerts", "alerts")),
    now &&
      now.score < SCORE_MIN &&
      now.queued >= 1 &&
      notice(
        "warn",
        `${counted(Math.round(now.queued), "event")} waiting`,
        advice && `At the last phase, ${advice.reason}.`,
      ),
    firing.length > 0 && notice("bad", `Firing: ${names(firing)}`, see("See the alerts", "alerts")),
  ];
  return all.filter((problem) => problem instanceof HTMLElement);
}

/** @type {(cluster: Cluster, health: Health, graphs: Graph[], cursors: NamedCursor[]) => HTMLElement} */
function stages({ nodes, store, substreams }, health, graphs, cursors) {
  const { now, relocators, agent_count: agents } = health;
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
      rate(now?.input ?? 0),
      agents > 0 ? `with ${counted(agents, "agent")}` : "events coming in",
      "events",
    ],
    [
      "Relocators",
      rate(now?.output ?? 0),
      `stored by ${relocators.length}, ${whole(now?.queued ?? 0)} queued`,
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
    ["Substreams", rate(results), `results of ${stats.length}, ${whole(shed)} shed`, "substreams"],
    [
      "Consumers",
      cursors.length + graphs.length,
      cursors.length > 0 ? `at most ${span(lag)} behind` : counted(graphs.length, "graph"),
      "consumers",
    ],
  ];
  const items = all.map(([name, figure, detail, page]) => {
    const content = [
      h("span", { class: "muted" }, name),
      h("strong", {}, figure),
      h("small", {}, detail),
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
        action("New graph", link("new-graph"), true),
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
function booksOf({ relocators }) {
  const all = relocators.flatMap(({ relocator }) =>
    relocator.state === "up" ? [relocator.books] : [],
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
    ["Since the relocators started", "#Events"],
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
function healthOf({ now, advice, relocators }) {
  if (!now || !advice) return h("p", { class: "muted" }, "The first sample comes in a moment.");
  const score = h("span", { class: now.score < SCORE_MIN ? "warn" : "good" }, now.score.toFixed(2));
  return [
    facts([
      ["Score", score],
      ["Busy", percent(now.busy)],
      ["Relocators", relocators.length],
      ["Advised", advice.relocators],
    ]),
    h("p", { class: "muted" }, `A score near 1 is healthy. Advice: ${advice.reason}.`),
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
