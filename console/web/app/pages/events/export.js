// Downloads the hits of the whole range, as JSON lines or as CSV of the chosen columns.

import { call } from "../../api.js";
import { csvText, saveFile } from "../../download.js";
import { counted } from "../../format.js";
import { plainText, scalarsOf } from "../../json.js";
import { notice } from "../../parts.js";
import { query } from "../../route.js";

/** A browser holds the whole file in memory. */
const HITS_MAX = 100_000;
const TIMEOUT_MS = 600_000;

/** In a line of `format=hits`, the event follows this. */
const ITEM = ',"item":';

/**
 * @param {import("./view.js").EventsView} view
 * @param {Seconds} seconds
 * @param {Row[]} shown
 * @param {AbortSignal} signal
 * @returns {Promise<Child>} What the file holds, and what it lacks.
 */
export async function download(view, seconds, shown, signal) {
  const { rows, gaps } =
    view.isJq || view.isLive ? { rows: shown, gaps: 0 } : await fetchAll(view, seconds, signal);
  const saved = rows.slice(0, HITS_MAX);
  if (view.columns.length > 0) saveFile("events.csv", asCsv(saved, view.columns));
  else saveFile("events.ndjson", saved.map(({ json }) => `${json}\n`).join(""));
  const count = counted(saved.length, "row");
  if (rows === shown) return notice("muted", `Saved the ${count} on this page`);
  return [
    rows.length > HITS_MAX
      ? notice("warn", `Saved only the newest ${count}`, "The command epochring search prints all.")
      : notice("muted", `Saved ${count}`),
    gaps > 0 &&
      notice(
        "warn",
        `The file lacks ${counted(gaps, "part")} that could not be read or has expired`,
      ),
  ];
}

/** @type {(view: import("./view.js").EventsView, seconds: Seconds, signal: AbortSignal) => Promise<{rows: Row[], gaps: number}>} */
async function fetchAll(view, seconds, signal) {
  const path = `v1/search${query({ ...view.searchParams(seconds), format: "hits", limit: HITS_MAX + 1 })}`;
  /** @type {string[]} */
  const lines = await call(path, {
    signal,
    timeoutMs: TIMEOUT_MS,
    parse: (text) => text.split("\n").slice(0, -1),
  });
  const hits = lines.filter((line) => !line.startsWith('{"gap":'));
  const rows = hits.map((line) => {
    const at = line.indexOf(ITEM);
    return {
      ...JSON.parse(`${line.slice(0, at)}}`),
      json: line.slice(at + ITEM.length, -1),
      marks: [],
    };
  });
  return { rows, gaps: lines.length - hits.length };
}

/** @type {(rows: Row[], columns: string[]) => string} */
function asCsv(rows, columns) {
  const lines = rows.map((row) => {
    const scalars = scalarsOf(row);
    const cells = columns.map((column) => {
      const all = scalars.flatMap(({ path, json }) =>
        path === column && json !== "null" ? [json] : [],
      );
      const isPlain = all.length < 2 && !all[0]?.startsWith('"');
      return isPlain ? (all[0] ?? "") : csvText(all.map(plainText).join(", "));
    });
    return [
      new Date(row.epoch * 1000).toISOString().replace(".000", ""),
      csvText(row.type),
      ...cells,
    ];
  });
  return [["_time", "_type", ...columns.map(csvText)], ...lines]
    .map((cells) => `${cells.join(",")}\n`)
    .join("");
}
