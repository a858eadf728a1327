// Every alert, what fires, and what has lately.

import { call, errorBox, poll, removeButton } from "../api.js";
import { describeAlert, state } from "../definitions.js";
import { h, update } from "../dom.js";
import { counted } from "../format.js";
import { aside, card, developerAction, empty, heading, pill, table } from "../parts.js";
import { go, link } from "../route.js";
import { time } from "../time.js";

const SERIES_SHOWN_MAX = 4;
const CHANGES_SHOWN_MAX = 40;
const TONES = /** @type {const} */ ({ firing: "bad", quiet: "good", unknown: "warn" });

/** @type {(view: View) => HTMLElement[]} */
export function alerts({ signal }) {
  const [body, removal] = [h("div", { class: "stack" }), errorBox()];
  const errors = poll(signal, async () => {
    /** @type {Alert[]} */
    const all = await call("v1/alerts", { signal });
    const first = empty(
      "No alerts yet",
      "An alert watches a graph for a threshold, silence or an anomaly, and tells a webhook.",
      developerAction("Make the first", link("new-alert"), true),
    );
    const changes = all.flatMap(({ definition, status }) =>
      status.history.map((notice) => ({ graph: definition.graph, ...notice })),
    );
    const rows = changes
      .sort((a, b) => b.change.time - a.change.time)
      .slice(0, CHANGES_SHOWN_MAX)
      .map(({ graph, text, change }) => [
        h(
          "a",
          { href: link("graphs", graph, { from: change.time - 300, until: change.time + 300 }) },
          time(change.time),
        ),
        change.fires ? pill("bad", "fired") : pill("good", "resolved"),
        text,
      ]);
    update(
      body,
      card(null, all.length > 0 ? alertTable(all, removal) : first),
      rows.length > 0 && card("Lately", table(["Time", "Change", "What"], rows)),
    );
    return 2000;
  });
  return [
    heading(
      "Alerts",
      "Each fires once, and resolves once.",
      developerAction("New alert", link("new-alert"), true),
    ),
    errors,
    removal,
    body,
  ];
}

/** @type {(alerts: Alert[], errors: HTMLElement) => HTMLElement} */
export function alertTable(alerts, errors) {
  const rows = alerts.map(({ name, definition, status, error }) => {
    const firing = status.firing
      .slice(0, SERIES_SHOWN_MAX)
      .map(({ series, since }) => aside(`${series}, since ${time(since)}`));
    const more =
      status.firing.length > SERIES_SHOWN_MAX &&
      aside(`and ${status.firing.length - SERIES_SHOWN_MAX} more`);
    return [
      name,
      [pill(TONES[status.state], status.state), firing, more],
      h("a", { href: link("graphs", definition.graph) }, definition.graph),
      describeAlert(definition),
      [
        definition.webhook ?? "–",
        aside(status.unsent > 0 && `${counted(status.unsent, "notice")} not yet taken`, "warn"),
      ],
      state(status.judged_until, error, definition.every_seconds + status.delay_seconds),
      removeButton(
        `v1/alerts/${name}`,
        `Remove the alert ${name}? Its webhook hears that whatever fires is resolved.`,
        errors,
        () => go(location.hash),
      ),
    ];
  });
  return table(["Name", "Now", "Graph", "Fires when", "Webhook", "State", "#Action"], rows);
}
