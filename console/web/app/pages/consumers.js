// All that follows the stream, and how far behind each is.

import { call, poll } from "../api.js";
import { describeSource, graphState, state } from "../definitions.js";
import { h, update } from "../dom.js";
import { length, span, whole } from "../format.js";
import { aside, card, empty, heading, pill, table } from "../parts.js";
import { link } from "../route.js";
import { now, time } from "../time.js";

const LAG_SECONDS_USUAL = 10;

/** @type {(view: View) => HTMLElement[]} */
export function consumers({ signal }) {
  const body = h("div", { class: "stack" });
  const errors = poll(signal, async () => {
    /** @type {[NamedCursor[], Sink[], Graph[]]} */
    const [cursors, sinks, graphs] = await Promise.all([
      call("v1/cursors", { signal }),
      call("v1/sinks", { signal }),
      call("v1/graphs", { signal }),
    ]);
    const noCursors = empty(
      "No named cursors yet",
      "A consumer shows here once it reads under a name.",
      h("pre", {}, "epochring tail --cursor NAME"),
    );
    const noSinks = empty(
      "No sinks yet",
      "A sink sends graphs to Graphite, or events to Elasticsearch or a webhook.",
      h("pre", {}, "epochring sink add NAME --graphite HOST:PORT"),
    );
    update(
      body,
      card(
        "Named cursors",
        cursors.length > 0
          ? table(["Name", "Reads", "Lag", "At", "Last commit", "#Members"], cursors.map(cursorRow))
          : noCursors,
      ),
      card(
        "Sinks",
        sinks.length > 0
          ? table(
              ["Name", "Sends", "To", "State", "Sent until", "#Sent", "#Rejected"],
              sinks.map(sinkRow),
            )
          : noSinks,
      ),
      graphs.length > 0 &&
        card(
          "Graphs",
          table(["Name", "Reads", "State", "Complete until", "#Events"], graphs.map(graphRow)),
        ),
    );
    return 2000;
  });
  return [heading("Consumers", "What follows the stream, and how far behind it is."), errors, body];
}

/** @param {number} second */
const reached = (second) => (second > 0 ? time(second) : "–");

/** @param {NamedCursor} cursor */
function cursorRow({ name, reads, lag_seconds: lag, second, committed, members }) {
  return [
    name,
    reads ?? "–",
    pill(lag > LAG_SECONDS_USUAL ? "warn" : "good", span(lag)),
    time(second),
    `${span(now() - committed)} ago`,
    members || "–",
  ];
}

/** @param {Sink} sink */
function sinkRow({
  name,
  definition: { kind, address, url, source, graphs, every_seconds: every },
  status,
  error,
}) {
  return [
    name,
    source
      ? describeSource(source)
      : `${graphs?.join(", ") || "all graphs"}, every ${length(every ?? 0)}`,
    [kind, aside(address ?? url)],
    [state(status.sent_until, error, every), aside(status.last_problem, "warn")],
    reached(status.sent_until),
    whole(status.sent),
    whole(status.rejected),
  ];
}

/** @param {Graph} graph */
function graphRow(graph) {
  const { name, definition, status } = graph;
  return [
    h("a", { href: link("graphs", name) }, name),
    describeSource(definition.source),
    graphState(graph),
    reached(status.complete_until),
    whole(status.events),
  ];
}
