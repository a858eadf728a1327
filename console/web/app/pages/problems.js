// What keeps the overview from saying that all is well.

import { h } from "../dom.js";
import { counted, span } from "../format.js";
import { notice } from "../parts.js";
import { link } from "../route.js";
import { now } from "../time.js";

export const SCORE_MIN = 0.95;

const LAG_SECONDS_MAX = 60;
const DELAY_SECONDS_MAX = 10;

/** A sample is taken every two seconds, unless relocators keep the console waiting. */
const SAMPLE_AGE_SECONDS_MAX = 15;

/** The newest sample, unless it is old or no relocator has answered for it. @param {Health} health */
export const currentSample = ({ now: sample, relocators }) =>
  sample && relocators.length > 0 && now() - sample.time < SAMPLE_AGE_SECONDS_MAX ? sample : null;

/** One that has only just been made has reached zero. @type {(reached: number, slot?: number) => number} */
const lagOf = (reached, slot = 0) => (reached > 0 ? now() - reached - slot : 0);

/** @type {(cluster: Cluster, health: Health, followers: Followers | null) => HTMLElement[]} */
export function problemsOf(cluster, health, followers) {
  const [{ nodes, store, relocators, error }, { advice, history }] = [cluster, health];
  const { graphs = [], alerts = [], sinks = [], cursors = [] } = followers ?? {};
  const [sample, consumers] = [currentSample(health), [...graphs, ...sinks]];
  const dropped = history.reduce((sum, { dropped }) => sum + dropped, 0);
  const lags = [
    ...cursors.map(({ name, lag_seconds: lag }) => ({ name, lag })),
    ...graphs.map(({ name, status }) => ({ name, lag: lagOf(status.complete_until) })),
    ...sinks.map(({ name, status, definition }) => ({
      name,
      lag: lagOf(status.sent_until, definition.every_seconds),
    })),
  ];
  const behind = lags.filter(({ lag }) => lag > LAG_SECONDS_MAX);
  const unjudged = alerts.filter(
    ({ error, status, definition }) =>
      !error &&
      lagOf(status.judged_until, definition.every_seconds + status.delay_seconds) > LAG_SECONDS_MAX,
  );
  const paused = Object.entries(cluster.substreams).flatMap(([name, stats]) =>
    stats?.paused ? [{ name }] : [],
  );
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
    dropped > 0 &&
      notice(
        "bad",
        `${counted(dropped, "event")} dropped in the last quarter of an hour`,
        "They are lost. The books below give the reasons.",
      ),
    behind.length > 0 &&
      notice(
        "warn",
        `Behind: ${behind.map(({ name, lag }) => `${name} by ${span(lag)}`).join(", ")}`,
        see("See the consumers", "consumers"),
      ),
    unjudged.length > 0 &&
      notice("warn", `Not being checked: ${names(unjudged)}`, see("See the alerts", "alerts")),
    paused.length > 0 &&
      notice("warn", `Paused: ${names(paused)}`, see("See the substreams", "substreams")),
    (cluster.freshness?.worst_seconds ?? 0) > DELAY_SECONDS_MAX &&
      notice(
        "warn",
        `Seconds are stored up to ${span(cluster.freshness?.worst_seconds ?? 0)} late`,
      ),
    sample &&
      sample.score < SCORE_MIN &&
      sample.queued >= 1 &&
      notice(
        "warn",
        `${counted(Math.round(sample.queued), "event")} waiting`,
        advice && `At the last phase, ${advice.reason}.`,
      ),
    firing.length > 0 && notice("bad", `Firing: ${names(firing)}`, see("See the alerts", "alerts")),
  ];
  return all.filter((problem) => problem instanceof HTMLElement);
}
