// What the console's routes answer, as far as the page reads it.

/// <reference types="uplot" />

type Child = Node | string | number | null | undefined | false | Child[];
type Tone = "good" | "warn" | "bad" | "muted";
type Tally = Record<string, number>;
type Reached<T> = ({ state: "up" } & T) | { state: "down"; error: string };

/** One visit to one page. */
interface View {
  /** The part of the path after the page, or the empty string. */
  name: string;
  params: URLSearchParams;
  /** Aborts when the page is left. */
  signal: AbortSignal;
}

interface Flow {
  input: number;
  output: number;
  queued: number;
  busy: number;
}
interface Sample extends Flow {
  time: number;
  score: number;
  dropped: number;
}
interface Health {
  now: Sample | null;
  advice: { relocators: number; reason: string } | null;
  relocators: (Flow & { name: string })[];
  agents: (Flow & { name: string })[];
  agent_count: number;
  history: Sample[];
}

interface Books {
  received: number;
  stored: number;
  pending: number;
  rejected: Tally;
  dropped: Tally;
  dropped_datagrams: number;
}
interface RelocatorReport {
  cell: string;
  udp: string;
  http: string;
  relocator: Reached<{
    books: Books;
    refusal: string | null;
    clusters: { name: string; error: string | null }[];
  }>;
}
interface NodeReport {
  name: string;
  url: string;
  weight: number;
  zone: string | null;
  node: Reached<{
    phase: string;
    records: number;
    bytes: number;
    strays: number;
    damaged: number;
    write_failure: string | null;
    tasks: { what: string; percent: number; blocker: string | null }[];
  }>;
  companion: Reached<{
    chunks_waiting: number;
    results_missing: number;
    shares: number;
    sweeps: boolean;
  }>;
}
interface Problem {
  at: number;
  message: string;
  event: string | null;
}
interface SubstreamStats {
  errors: number;
  recent: { events: number; values: number; cpu_micros: number; bytes_stored: number };
  recent_seconds: number;
  shed: Tally;
  apart: number;
  paused: number;
  last_error: Problem | null;
  last_shed: Problem | null;
}
interface OutsideStore {
  address: string;
  retention: string;
  companions: { url: string; companion: NodeReport["companion"] }[];
}
/** It has a ring or an external store. */
interface Cluster {
  store?: OutsideStore;
  ring?: {
    is_moving: boolean;
    members: unknown[];
    policy: { retention: string; size_cap: { bytes: number | null } };
  };
  nodes: NodeReport[];
  shares: Record<string, [number, number] | undefined>;
  relocators: RelocatorReport[];
  substreams: Record<string, SubstreamStats | undefined>;
  freshness: { median_seconds: number; worst_seconds: number } | null;
  error: string | null;
}

interface TagFilter {
  types: string[];
  subtypes: string[];
  dcs: string[];
}
interface Source extends TagFilter {
  substream: string | null;
}
interface Definition {
  filter: TagFilter;
  search?: string;
  per: string;
  jq?: string;
  wasm?: string;
  command?: string;
}
interface Substream {
  name: string;
  versions: { id: { number: number }; from: number; definition: Definition }[];
}
interface NamedCursor {
  name: string;
  second: number;
  lag_seconds: number;
  committed: number;
  reads: string | null;
  members: number;
}

interface Listed<D, S> {
  name: string;
  id: string;
  definition: D;
  status: S;
  error: string | null;
}
interface GraphDefinition {
  source: Source;
  search?: string;
  where: string | null;
  value: string | null;
  by: string[];
  agg: string;
  series_max: number;
}
type Graph = Listed<
  GraphDefinition,
  {
    complete_until: number;
    span: [number, number] | null;
    events: number;
    skipped: number;
    errors: number;
    gaps: number;
    last_problem: string | null;
    takes_no_event: boolean;
  }
>;
interface Line {
  name: string;
  labels?: string[] | null;
  overall?: number | null;
  missing_max?: number;
  accuracy?: "exact" | "lower_bound" | "approximate";
  values: (number | null)[];
}
interface Chart extends Graph {
  every: number;
  times: number[];
  series: Line[];
  gaps: number;
  expired: number;
  incomplete: number;
}

type Condition = { above: number } | { below: number } | "no_data" | "anomaly";
type Alert = Listed<
  {
    graph: string;
    condition: Condition;
    hold_seconds: number;
    every_seconds: number;
    strict: boolean;
    webhook: string | null;
  },
  {
    state: "firing" | "quiet" | "unknown";
    judged_until: number;
    delay_seconds: number;
    firing: { series: string; since: number }[];
    history: { text: string; change: { fires: boolean; time: number } }[];
    unsent: number;
  }
>;
type Sink = Listed<
  {
    kind: string;
    address?: string;
    url?: string;
    every_seconds?: number;
    graphs?: string[];
    source?: Source;
  },
  { sent_until: number; sent: number; rejected: number; gaps: number; last_problem: string | null }
>;

interface Followers {
  graphs: Graph[];
  alerts: Alert[];
  sinks: Sink[];
  cursors: NamedCursor[];
}

/** A range of epochs, each end of which may be open. */
interface Seconds {
  from: number | null;
  until: number | null;
}
interface Row {
  id: string | null;
  epoch: number;
  dc: string;
  type: string;
  subtype: string;
  json: string;
  /** The number of a scalar, and the start and the end of a hit among its characters. */
  marks: [number, number, number][];
  is_changed: boolean;
}
interface LeftOut {
  from: number;
  until: number;
  count: number | null;
}
interface Problems {
  errors: number;
  error_sample: { message: string; event: string | null } | null;
  shed: string | null;
  gaps: number;
  last_gap: string | null;
  expired: string | null;
}
interface Found extends Problems {
  rows: Row[];
  left_out: LeftOut | null;
  searched_from: number;
  is_done: boolean;
  cursor: string;
  shared: string;
  events: number;
  values: number;
  cpu_micros: number;
  plan: { compiled: boolean; fields: string[] | null } | null;
}
interface Counts {
  count: number;
  gaps: { reason: string; expired: boolean }[];
}
interface Histogram extends Counts {
  every: number;
  slots: [number, number][];
}
interface Top extends Counts {
  values: { value: unknown; count: number }[];
  error_max: number;
}

type Reviver = (key: string, value: unknown, context?: { source?: string }) => unknown;

interface Place {
  line: number;
  column: number;
}

/** What `POST /v1/sql` gives. */
interface Answer {
  columns: { name: string; type: string }[];
  rows: unknown[][];
  truncated: boolean;
  notes: string[];
  seconds: number;
  stats: { events_read: number; chunks_read: number; indexes: string[] };
}

/** Some browsers lack it. */
interface JSON {
  rawJSON?: (text: string) => unknown;
}
