// What the Events page shows, as its link holds it.

import { list } from "../../definitions.js";
import { parseLength } from "../../format.js";
import { link } from "../../route.js";
import { dateAndTime, now, secondOf, zone } from "../../time.js";

export const [LIVE, ALL] = ["live", "all"];

/** The counts beside a live tail are of so many seconds. */
export const LIVE_COUNTED_SECONDS = 900;

/** Epochs end in 2286. */
const SECOND_MAX = 9_999_999_999;

/** @param {string} text Unix seconds, an age, or a date with or without an offset. */
function parseTime(text) {
  if (text === "now") return Math.ceil(now());
  if (/^(\d+\s*[dhms]\s*)+$/.test(text)) return Math.max(0, Math.floor(now() - parseLength(text)));
  const withOffset = /^\d{4}-.*T.*(Z|[+-]\d\d:\d\d)$/.test(text) && Date.parse(text) / 1000;
  const second = /^\d+$/.test(text) ? Number(text) : Math.floor(withOffset || secondOf(text));
  if (second > SECOND_MAX) throw new Error(`${text} is too far ahead. Unix time counts seconds.`);
  return Math.max(0, second);
}

export class EventsView {
  /** @param {URLSearchParams} params */
  constructor(params) {
    /** @param {string} name */
    const get = (name) => params.get(name)?.trim() ?? "";
    this.q = get("q");
    this.jq = get("jq");
    this.substream = get("substream");
    this.type = get("type");
    this.from = get("from");
    this.until = get("until");
    this.around = get("around");
    this.isJq = this.jq !== "" || get("mode") === "jq";
    this.zone = get("zone") || zone();
    this.columns = params.getAll("column");
    /** With no range, a query is a question about the past. */
    this.range = this.from || (this.until || this.q || this.jq ? ALL : LIVE);
    this.isLive = this.range === LIVE && !this.until;
    this.source = { substream: this.substream || null, types: list(this.type) };
  }

  /** The link to this view, with some changes. @param {import("../../route.js").Params} [changes] */
  href(changes = {}) {
    const { q, jq, substream, type, from, until, around, columns: column, zone } = this;
    const mode = this.isJq && !jq ? "jq" : null;
    return link("events", "", {
      q,
      jq,
      mode,
      substream,
      type,
      from,
      until,
      column,
      around,
      zone,
      ...changes,
    });
  }

  /** The first second and the end, where it has them. It throws if they make no sense. */
  seconds() {
    if (this.zone !== zone()) throw new Error(`There is no time zone ${this.zone}.`);
    const from = [LIVE, ALL].includes(this.range) ? null : parseTime(this.range);
    const until = this.until ? parseTime(this.until) : null;
    if (from !== null && until !== null && from >= until) {
      const [start, end] = [from, until].map(dateAndTime);
      throw new Error(`The range must end after it starts, but it runs from ${start} to ${end}.`);
    }
    if (from !== null && from > now() + 5)
      throw new Error(`The range starts in the future, at ${dateAndTime(from)} ${zone()}.`);
    return { from, until };
  }

  /** The parameters of `GET /v1/search`. @param {Seconds} seconds */
  searchParams({ from, until }) {
    const start = this.isLive ? Math.floor(now()) - LIVE_COUNTED_SECONDS : from;
    return { q: this.q, substream: this.substream, type: this.source.types, from: start, until };
  }

  /** Its query, with one more term that must hold. @param {string} term */
  narrowed(term) {
    return `${/\bOR\b|\|\|/.test(this.q) ? `(${this.q})` : this.q} ${term}`.trim();
  }
}
