// The exact number of hits, and a bar for each slot of time.

import { call, explain, sleep } from "../../api.js";
import { Plot } from "../../chart.js";
import { h, update } from "../../dom.js";
import { counted, length } from "../../format.js";
import { card, notice } from "../../parts.js";
import { go, query } from "../../route.js";
import { now, time, zone } from "../../time.js";
import { LIVE_COUNTED_SECONDS } from "./view.js";

const SLOT_SECONDS = [1, 5, 10, 30, 60, 300, 600, 1800, 3600, 10_800, 21_600, 43_200].concat(
  [1, 7, 28, 364, 3640].map((days) => days * 86_400),
);
const [SLOTS_MIN, SLOTS_MAX] = [30, 170];
const LIVE_REFRESH_MS = 5000;

/** The server has the limit, and says so when a count reaches it. */
export const COUNT_TIMEOUT_MS = 150_000;

/**
 * @param {import("./view.js").EventsView} view
 * @param {Seconds} seconds
 * @param {AbortSignal} signal
 */
export function histogram(view, seconds, signal) {
  /** @type {(from: number, until: number) => void} */
  const zoom = (from, until) =>
    go(view.href({ from: Math.max(0, from), until: Math.max(until, from + 1) }));
  const plot = new Plot("Hits over time", 130, signal, zoom, { hasBars: true });
  const [total, errors] = [
    h("div", { class: "bar" }, h("span", { class: "muted" }, "Not counted yet.")),
    h("div", { class: "stack" }),
  ];

  async function count() {
    const params = view.searchParams(seconds);
    const [from, end] = [params.from, params.until ?? Math.ceil(now())];
    const slot = from !== null && SLOT_SECONDS.find((slot) => (end - from) / slot <= SLOTS_MAX);
    const path = `v1/search${query({ ...params, every: slot ? `${slot}s` : "auto" })}`;
    /** @type {Histogram} */
    const { count, every, slots, gaps } = await call(path, { signal, timeoutMs: COUNT_TIMEOUT_MS });
    const last = Math.max(from === null ? 0 : end - 1, slots.at(-1)?.[0] ?? 0);
    const first = from ?? Math.min(slots[0]?.[0] ?? last, Math.max(0, last - SLOTS_MIN * every));
    const [start, counts] = [first - (first % every), new Map(slots)];
    // One more time ends the last bar.
    const times = Array.from(
      { length: Math.floor((last - start) / every) + 2 },
      (_, at) => start + at * every,
    );
    const values = times.map((time) => (time > last ? null : (counts.get(time) ?? 0)));
    plot.element.hidden = count === 0;
    plot.draw(times, [{ name: "hits", values }], null);
    const lost = gaps.filter((gap) => !gap.expired);
    const range = view.isLive
      ? `in the ${length(LIVE_COUNTED_SECONDS)} up to ${time(end - 1)}`
      : from === null
        ? `in all that is stored${params.until ? ` before ${time(end)}` : ""}`
        : `from ${time(from)} to ${time(end)}`;
    update(
      total,
      h("strong", {}, `${lost.length > 0 ? "At least " : ""}${counted(count, "hit")}`),
      h(
        "span",
        { class: "muted grow" },
        `${range}${count > 0 ? `, per ${length(every)}` : ""} · ${zone()}`,
      ),
      count > 0 && h("small", { class: "muted" }, "Drag over the bars to zoom."),
    );
    const expired = gaps.find((gap) => gap.expired);
    update(
      errors,
      lost.length > 0 &&
        notice(
          "warn",
          `${counted(lost.length, "part")} could not be read, and so not counted`,
          lost[0].reason,
        ),
      expired &&
        h(
          "small",
          { class: "muted" },
          `The start of this range may have had more: ${expired.reason}.`,
        ),
    );
  }

  async function start() {
    update(total, h("span", { class: "muted" }, "Counting…"));
    do {
      const began = performance.now();
      try {
        if (!document.hidden || !view.isLive) await count();
      } catch (error) {
        plot.element.hidden = true;
        update(total, h("span", { class: "muted" }, "The number of hits is unknown."));
        update(errors, !signal.aborted && explain(error));
      }
      // A costly count is made less often.
      await sleep(Math.max(LIVE_REFRESH_MS, 10 * (performance.now() - began)));
    } while (view.isLive && !signal.aborted);
  }
  return { element: card(null, total, errors, plot.element), start };
}
