// What the ring's page shows in its place, for a cluster on S3 or Riak.

import { h } from "../dom.js";
import { whole } from "../format.js";
import { aside, card, facts, notice, pill, table } from "../parts.js";

/** @type {(store: OutsideStore) => Child[]} */
export function outsideStore({ address, retention, companions }) {
  const rows = companions.map(({ url, companion }) =>
    companion.state === "up"
      ? [
          [url, aside(companion.sweeps && "It deletes what has expired.")],
          pill("good", "up"),
          whole(companion.shares),
          whole(companion.chunks_waiting),
          whole(companion.results_missing),
        ]
      : [url, [pill("bad", "down"), aside(companion.error)], "–", "–", "–"],
  );
  return [
    companions.every(({ companion }) => companion.state === "down") &&
      notice(
        "bad",
        "No companion runs, so consumers compute all results, and nothing is deleted",
        h("p", {}, "Start one with ", h("code", {}, "epochring companion --store")),
      ),
    card(
      null,
      facts([
        ["Address", address],
        ["Events are kept", retention],
      ]),
    ),
    rows.length > 0 &&
      card(
        "Companions",
        table(["Companion", "State", "#Shares of 32", "#Chunks waiting", "#Results missing"], rows),
      ),
  ];
}
