// A chart of lines over time, which can be read and zoomed by mouse or by keyboard.

import { h, update } from "./dom.js";
import { number, short } from "./format.js";
import { swatch } from "./parts.js";
import { time, zone } from "./time.js";

/** Each stands out on both the light and the dark card. */
const COLOURS = [
  "#3b82f6",
  "#e8830c",
  "#16a37f",
  "#e5484d",
  "#9d6cf0",
  "#0ea5c4",
  "#d6499f",
  "#8a9a1b",
  "#b0784a",
  "#6f7fd8",
];
const OTHER_COLOUR = "#8b94a3";
const GRID = { stroke: "#8b94a326", width: 1 };
const FONT = "11px Inter, system-ui, sans-serif";
const TIP_LINES_MAX = 8;

/** By the seconds between ticks: the usual label, and that of a tick in a new year or day. */
const TIME_LABELS = [
  [31_536_000, "{YYYY}", null, null, null, null, null, null, 1],
  [86_400, "{MMM} {D}", "\n{YYYY}", null, null, null, null, null, 1],
  [60, "{HH}:{mm}", null, null, "\n{MMM} {D}", null, null, null, 1],
  [0, "{HH}:{mm}:{ss}", null, null, "\n{MMM} {D}", null, null, null, 1],
];

/** @param {number} place */
export const colourAt = (place) => COLOURS[place % COLOURS.length];

/**
 * @typedef {object} Look
 * @property {boolean} [hasBars] Each value is a bar that reaches to the next time.
 * @property {boolean} [isAsWritten] The times were read as UTC, and are to look as they did.
 */

export class Plot {
  /** @type {import("uplot") | null} */
  #plot = null;
  /** @type {Line[]} */
  #lines = [];
  /** A line keeps its colour when others come and go. @type {Map<string, string>} */
  #colours = new Map();
  #tip = h("div", { class: "tip", role: "status", hidden: true });
  #cover = h("div");
  /** @type {number} */
  #height;
  /** @type {((from: number, until: number) => void) | undefined} */
  #zoom;
  /** @type {Look} */
  #look;

  /**
   * @param {string} label
   * @param {number} height
   * @param {AbortSignal} signal
   * @param {(from: number, until: number) => void} [zoom] Called for a range that is dragged over.
   * @param {Look} [look]
   */
  constructor(label, height, signal, zoom, look = {}) {
    const properties = {
      class: "chart",
      role: "group",
      tabindex: 0,
      "aria-label": `${label}. Arrow keys read its values.`,
    };
    this.element = h("div", properties, this.#tip, this.#cover);
    this.element.style.height = `${height}px`;
    this.element.onkeydown = (event) => this.#step(event);
    this.element.onblur = () => this.#plot?.setCursor({ left: -10, top: -10 });
    [this.#height, this.#zoom, this.#look] = [height, zoom, look];
    const observer = new ResizeObserver(() => this.#plot?.setSize(this.#size()));
    observer.observe(this.element);
    addEventListener("themechange", () => this.#plot?.redraw(false, true), { signal });
    signal.addEventListener("abort", () => {
      observer.disconnect();
      this.#plot?.destroy();
    });
  }

  /** @param {Line} line */
  colour({ name, labels }) {
    if (labels === null) return OTHER_COLOUR;
    const colour = this.#colours.get(name) ?? colourAt(this.#colours.size);
    this.#colours.set(name, colour);
    return colour;
  }

  /**
   * @param {number[]} times
   * @param {Line[]} lines
   * @param {Child} ifEmpty Shown in its place while no line has a value.
   */
  draw(times, lines, ifEmpty) {
    const sorted = lines.toSorted((a, b) => a.name.localeCompare(b.name));
    const isSame =
      sorted.length === this.#lines.length &&
      sorted.every(({ name }, at) => name === this.#lines[at].name);
    lines.forEach((line) => this.colour(line));
    this.#lines = sorted;
    /** @type {import("uplot").AlignedData} */
    const data = [times, ...sorted.map((line) => line.values.map(drawable))];
    if (this.#plot && isSame) this.#plot.setData(data);
    else {
      this.#plot?.destroy();
      this.#plot = new uPlot(this.#options(), data, this.element);
      this.element.append(this.#cover);
    }
    update(
      this.#cover,
      !lines.some((line) => line.values.some((value) => value != null)) && ifEmpty,
    );
  }

  #size() {
    return { width: Math.max(100, this.element.clientWidth), height: this.#height };
  }

  /** @returns {import("uplot").Options} */
  #options() {
    const axis = {
      stroke: () => getComputedStyle(this.element).color,
      font: FONT,
      ticks: { show: false },
    };
    const series = this.#lines.map((line) => ({
      stroke: this.colour(line),
      fill: this.#lines.length === 1 ? `${this.colour(line)}1f` : undefined,
      width: 1.5,
      points: { show: false, size: 4, fill: this.colour(line), filter: lonePoints },
      ...(this.#look.hasBars && {
        fill: `${this.colour(line)}d9`,
        width: 0,
        points: { show: false },
        paths: uPlot.paths.bars?.({ align: 1, size: [0.9, Infinity, 1] }),
      }),
    }));
    const shownZone = this.#look.isAsWritten ? "UTC" : zone();
    return {
      ...this.#size(),
      tzDate: (second) => uPlot.tzDate(new Date(second * 1000), shownZone),
      padding: [8, 26, 0, 0],
      legend: { show: false },
      cursor: { y: false, drag: { x: Boolean(this.#zoom), y: false, setScale: false, dist: 6 } },
      scales: {
        y: {
          range: (_, min, max) =>
            uPlot.rangeNum(Math.min(0, min), max || Number(min >= 0), 0.1, true),
        },
      },
      axes: [
        {
          ...axis,
          grid: { show: false },
          values: TIME_LABELS,
          space: 75,
          size: 40,
          incrs: TICK_SECONDS,
        },
        {
          ...axis,
          grid: GRID,
          size: 46,
          values: (_, ticks) =>
            ticks.map((tick) => (this.#look.hasBars && tick % 1 ? "" : short(tick))),
        },
      ],
      series: [{}, ...series],
      hooks: {
        setCursor: [(plot) => this.#showTip(plot)],
        setSelect: [(plot) => this.#select(plot)],
      },
    };
  }

  /** @param {import("uplot")} plot */
  #showTip({ cursor: { idx: at, left }, data, over }) {
    this.#tip.hidden = at == null;
    if (at == null) return;
    const known = this.#lines.filter((line) => line.values[at] != null);
    const largest = known
      .sort((a, b) => (b.values[at] ?? 0) - (a.values[at] ?? 0))
      .slice(0, TIP_LINES_MAX);
    const rows = largest.map((line) =>
      h(
        "div",
        { class: "key" },
        swatch(this.colour(line)),
        h("span", {}, line.name),
        h("b", {}, number(line.values[at])),
      ),
    );
    const written = () => new Date(data[0][at] * 1000).toLocaleString("sv", { timeZone: "UTC" });
    const when = this.#look.isAsWritten ? written().replace(" 00:00:00", "") : time(data[0][at]);
    update(this.#tip, h("div", { class: "muted" }, when), rows);
    const isOnTheLeft = (left ?? 0) < over.clientWidth / 2;
    Object.assign(
      this.#tip.style,
      isOnTheLeft ? { left: "", right: "0" } : { left: "50px", right: "" },
    );
  }

  /** @param {import("uplot")} plot */
  #select(plot) {
    const { left, width } = plot.select;
    if (width > 0)
      this.#zoom?.(
        Math.floor(plot.posToVal(left, "x")),
        Math.ceil(plot.posToVal(left + width, "x")),
      );
  }

  /** @param {KeyboardEvent} event */
  #step(event) {
    const [plot, direction] = [this.#plot, { ArrowLeft: -1, ArrowRight: 1 }[event.key]];
    if (!plot || !direction || event.altKey) return;
    event.preventDefault();
    const last = plot.data[0].length - 1;
    const at = Math.max(
      0,
      Math.min(last, (plot.cursor.idx ?? last + 1) + direction * (event.shiftKey ? 10 : 1)),
    );
    plot.setCursor({ left: plot.valToPos(plot.data[0][at], "x"), top: 0 });
  }
}

const TICK_SECONDS = [1, 5, 10, 30, 60, 120, 300, 900, 1800, 3600, 10_800, 21_600, 43_200].concat(
  [1, 2, 7, 30, 90, 365, 3650].map((days) => days * 86_400),
);

/** An axis cannot be laid out beyond this. @param {number | null} value */
const drawable = (value) => value && Math.max(-1e30, Math.min(1e30, value));

/** A value with no neighbour makes no line, and so gets a dot. @type {(plot: import("uplot"), series: number) => number[]} */
function lonePoints(plot, series) {
  const values = [...plot.data[series]];
  return values.flatMap((value, at) =>
    value != null && values[at - 1] == null && values[at + 1] == null ? [at] : [],
  );
}
