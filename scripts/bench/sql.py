#!/usr/bin/env python3
"""SQL beside DuckDB on the same events in one run, and lookups by an index.

It needs `duckdb` from PyPI, `wrk`, GNU `time`, and epochring-query beside the binary.
"""

import argparse
import json
import re
import statistics
import subprocess
import time
import urllib.request
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import cluster as clusters
import duckdb
import samples
from cluster import Cluster

START = 1_700_002_800
HOUR, DAY = 3600, 86_400
HOSTS = 50_000
FILES = 12
MEMORY_RUNS = 5

ACCESS_COLUMNS = """{epoch: BIGINT, host: VARCHAR, method: VARCHAR, path: VARCHAR,
    status: BIGINT, bytes: BIGINT, referrer: VARCHAR, user_agent: VARCHAR}"""

# The same text goes to both. Each is limited to a {range} of epochs.
QUERIES = {
    "filter": """SELECT count(*), sum(bytes) FROM events
        WHERE epoch {range} AND status = 404 AND bytes > 300""",
    "one host": """SELECT epoch, path, status FROM events
        WHERE epoch {range} AND host = '10.17.42.7' ORDER BY 1, 2, 3""",
    "filter on text": """SELECT count(*), sum(bytes) FROM events
        WHERE epoch {range} AND status = 404 AND path LIKE '/files/%'""",
    "group": """SELECT status, method, count(*), sum(bytes) FROM events
        WHERE epoch {range} GROUP BY 1, 2 ORDER BY 1, 2""",
    "top pages": """SELECT path, count(*) FROM events
        WHERE epoch {range} GROUP BY 1 ORDER BY 2 DESC, 1 LIMIT 10""",
    "window join": """SELECT count(*), sum(r.bytes) FROM events e JOIN events r
        ON r.host = e.host AND r.epoch BETWEEN e.epoch - 10 AND e.epoch + 10
        WHERE e.status >= 400 AND e.epoch {range} AND r.epoch {range}""",
}

LOOKUP = "SELECT * FROM events WHERE type = 'job' AND jobidraw = "
LOOKUPS = """
local made = 0
function setup(thread) made = made + 1; thread:set("seed", made) end
function init() math.randomseed(seed) end
function request() return wrk.format("POST", nil, nil, "%s" .. math.random(0, %d)) end
wrong = 0
function response(status, headers, body)
  if status ~= 200 or not body:find('"rows":[[', 1, true) then
    wrong = wrong + 1
    if wrong == 1 then print("wrong answer: " .. body) end
  end
end
"""

Rows = list[list[Any]]


@dataclass
class Bench:
    cluster: Cluster
    duck: duckdb.DuckDBPyConnection
    data: Path
    runs: int

    @property
    def url(self) -> str:
        servers = [it["url"] for it in self.cluster.about["processes"] if it["role"] == "query"]
        if not servers:
            raise SystemExit("epochring-query is not beside the binary")
        return f"{servers[0]}/v1/sql"

    def ask(self, query: str) -> Rows:
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(self.url, query.encode()) as answer:
            return list(json.load(answer)["rows"])

    def ask_duck(self, query: str, source: str) -> Rows:
        found = self.duck.sql(f"WITH events AS NOT MATERIALIZED (FROM {source}) {query}")
        return [list(row) for row in found.fetchall()]

    def peak_mib(self, query: str) -> str:
        """The median and the extremes. By GNU time, since a child of this process would start with its peak."""
        command = ["/usr/bin/time", "--format=%M", *self.cluster.command("sql", query)]
        runs = (
            subprocess.run(command, capture_output=True, text=True, check=True)
            for _ in range(MEMORY_RUNS)
        )
        peaks = [int(done.stderr.split()[-1]) / 1024 for done in runs]
        return f"{statistics.median(peaks):.1f} ({min(peaks):.1f} to {max(peaks):.1f})"


def over(query: str, seconds: int) -> str:
    return query.format(range=f"BETWEEN {START} AND {START + seconds - 1}")


def timed(runs: int, *asks: Callable[[], Rows]) -> tuple[list[float], list[Rows]]:
    """The median time of each, taken in turns, and its rows."""
    answers = [ask() for ask in asks]
    seconds: list[list[float]] = [[] for _ in asks]
    for _ in range(runs):
        for ask, rows, taken in zip(asks, answers, seconds, strict=True):
            began = time.monotonic()
            if ask() != rows:
                raise SystemExit("an answer has changed")
            taken.append(time.monotonic() - began)
    return [statistics.median(taken) for taken in seconds], answers


def store_requests(bench: Bench, count: int) -> None:
    """Each event is a line of the real log, drawn at random, with a new time and host."""
    home, duck = bench.cluster.home, bench.duck
    log = samples.load("access", bench.cluster.binary, bench.data, home)
    duck.sql(f"CREATE TABLE lines AS SELECT row_number() OVER () - 1 AS line, * FROM '{log.path}'")
    duck.sql(f"""CREATE TABLE made AS SELECT {START} + n * {HOUR} // {count} AS epoch,
        format('10.{{}}.{{}}.7', hash(n, 1) % {HOSTS} // 250, hash(n, 1) % {HOSTS} % 250) AS host,
        method, path, status, bytes, referrer, user_agent
        FROM range({count}) AS it(n) JOIN lines ON line = hash(n) % {len(log.lines)} ORDER BY n""")
    duck.sql(f"COPY made TO '{home}/events.parquet' (COMPRESSION zstd)")
    for part in range(FILES):
        chosen = f"FROM made WHERE (epoch - {START}) * {FILES} // {HOUR} = {part}"
        duck.sql(f"COPY ({chosen}) TO '{home}/events-{part:02}.json.zst' (FORMAT json)")
    duck.sql("DROP TABLE made")
    files = sorted(map(str, home.glob("events-*.json.zst")))
    bench.cluster.run("import", *files, "--type=access", "--time-field=epoch")
    bench.cluster.run("cluster", "compact")


def compare(bench: Bench) -> None:
    home = bench.cluster.home
    parquet = f"'{home}/events.parquet'"
    lines = f"read_ndjson('{home}/events-*.json.zst', columns = {ACCESS_COLUMNS})"
    print("| query | epochring | DuckDB, Parquet | DuckDB, JSON | a tenth | memory, and a tenth |")
    for name, text in QUERIES.items():
        compare_one(bench, name, text, parquet, lines)


def compare_one(bench: Bench, name: str, text: str, parquet: str, lines: str) -> None:
    whole, tenth = (over(text, HOUR // share) for share in (1, 10))
    (ours, theirs, short), (rows, their_rows, _) = timed(
        bench.runs,
        lambda: bench.ask(whole),
        lambda: bench.ask_duck(whole, parquet),
        lambda: bench.ask(tenth),
    )
    began = time.monotonic()
    if bench.ask_duck(whole, lines) != rows or their_rows != rows:
        raise SystemExit("the answers differ")
    on_json = time.monotonic() - began
    print(
        f"| {name} | {ours:.3f} s | {theirs:.3f} s: {ours / theirs:.1f} times as long "
        f"| {on_json:.1f} s: {on_json / ours:.0f} times as fast "
        f"| {short:.3f} s: {ours / short:.1f} times "
        f"| {bench.peak_mib(whole)} and {bench.peak_mib(tenth)} MiB |",
        flush=True,
    )


def compare_ranges(bench: Bench, hours: int) -> None:
    """The hour is stored again for each that follows."""
    home = bench.cluster.home
    for hour in range(1, hours):
        later = f"SELECT * REPLACE (epoch + {hour * HOUR} AS epoch) FROM '{home}/events.parquet'"
        path = home / f"hour-{hour}.json.zst"
        bench.duck.sql(f"COPY ({later}) TO '{path}' (FORMAT json)")
        bench.cluster.run("import", str(path), "--type=access", "--time-field=epoch")
        path.unlink()
    bench.cluster.run("cluster", "compact")
    print(f"| query | {hours} hours, against one | memory of both |")
    for name, text in QUERIES.items():
        long, short = (over(text, HOUR * count) for count in (hours, 1))
        (slow, quick), _ = timed(bench.runs, partial(bench.ask, long), partial(bench.ask, short))
        memory = f"{bench.peak_mib(long)} and {bench.peak_mib(short)} MiB"
        print(f"| {name} | {slow:.2f} s: {slow / quick:.1f} times | {memory} |", flush=True)


def store_jobs(bench: Bench, count: int) -> None:
    """The real records over again, each with a new id, in an order that no range can prune by."""
    path, table = bench.cluster.home / "jobs.json", bench.data / "csv/slurm_jobs.csv"
    bench.duck.sql(f"""CREATE TABLE jobs AS SELECT row_number() OVER () - 1 AS line, *
        FROM read_csv('{table}', auto_type_candidates = [BIGINT, VARCHAR], sample_size = -1)""")
    bench.duck.sql(f"""COPY (SELECT {START + DAY} + n * {DAY} // {count} AS epoch,
        jobs.* EXCLUDE (line) REPLACE (n * 1000003 % {count} AS jobidraw)
        FROM range({count}) AS it(n) JOIN jobs ON line = n % (SELECT count(*) FROM jobs)
        ORDER BY n) TO '{path}'""")
    bench.cluster.run("import", str(path), "--type=job", "--time-field=epoch")
    bench.cluster.run("cluster", "compact")


def look_up(bench: Bench, count: int, seconds: int) -> None:
    (scan,), (rows,) = timed(1, lambda: bench.ask(f"{LOOKUP}{count // 2}"))
    began = time.monotonic()
    bench.cluster.run("index", "add", "ids", "--type=job", "--fields=jobidraw", "--backfill")
    print(f"without an index: {scan:.1f} s; it is built in {time.monotonic() - began:.1f} s")
    if len(rows) != 1 or bench.ask(f"{LOOKUP}{count // 2}") != rows:
        raise SystemExit("the index has changed the answer")
    script = bench.cluster.home / "lookups.lua"
    script.write_text(LOOKUPS % (LOOKUP, count - 1))
    urls = {"server": bench.url, "console": f"{bench.cluster.about['console']}/v1/sql"}
    for name, url in urls.items():
        for connections in (1, 16):
            flags = ["-t1", f"-c{connections}", f"-d{seconds}", "--latency", f"-s{script}"]
            report = subprocess.check_output(["wrk", *flags, url], text=True)
            found = re.search(r"50% +(\S+).*99% +(\S+).*Requests/sec: +(\d+)", report, re.DOTALL)
            if not found or "wrong" in report or "errors" in report:
                raise SystemExit(report)
            median, slow, rate = found.groups()
            print(f"{name}, {connections} at once: median {median}, 99% {slow}, {rate} a second")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of public data")
    parser.add_argument("--binary", default="target/release/epochring")
    parser.add_argument("--events", type=int, default=10_000_000)
    parser.add_argument("--hours", type=int, default=10, help="of the long range")
    parser.add_argument("--jobs", type=int, default=500_000)
    parser.add_argument("--runs", type=int, default=7)
    parser.add_argument("--seconds", type=int, default=10, help="of each load of lookups")
    args = parser.parse_args()
    binary = str(Path(args.binary).resolve())
    with clusters.start(binary) as cluster, duckdb.connect() as duck:
        bench = Bench(cluster, duck, args.data, args.runs)
        store_requests(bench, args.events)
        compare(bench)
        compare_ranges(bench, args.hours)
    with clusters.start(binary) as cluster, duckdb.connect() as duck:
        bench = Bench(cluster, duck, args.data, args.runs)
        store_jobs(bench, args.jobs)
        look_up(bench, args.jobs, args.seconds)


if __name__ == "__main__":
    main()
