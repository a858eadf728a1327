#!/usr/bin/env python3
"""Search beside ClickHouse and DuckDB on the same events in one run.

It needs `duckdb` and `chdb` from PyPI. The peers look for a word in the five text fields, each in the
quickest exact way that we know, and epochring in all fields. Each time is a median.
"""

import argparse
import http.client
import json
import statistics
import tempfile
import time
import urllib.parse
from collections.abc import Callable, Iterator
from functools import partial
from importlib import import_module
from pathlib import Path

import cluster as clusters
import duckdb
import samples
from cluster import Cluster
from figures import DAY, START, Figure, ratio

WEEK = 7 * DAY
WEEK_EVENTS = 10_000_000
TEXT_FIELDS = ["host", "method", "path", "referrer", "user_agent"]

# Each is in so many events of the last week.
RARE = {"pelican": 1, "heron": 10}
COMMON = "mozilla"
SCREEN_ROWS = 100
RUNS, PEER_RUNS = 21, 5

# Fetches the events that have a word, or if the flag is set only counts them.
Peer = Callable[[str, bool], int]


def median_seconds(runs: int, ask: Callable[[], int], expected: int) -> float:
    """The first ask is not timed."""
    taken = []
    for _ in range(1 + runs):
        began = time.perf_counter()
        found = ask()
        taken.append(time.perf_counter() - began)
        if found != expected:
            raise SystemExit(f"{found} events were found, and not {expected}")
    return statistics.median(taken[1:])


def make_week(duck: duckdb.DuckDBPyConnection, lines: int, weeks_back: int, path: Path) -> None:
    """Lines of the real access log, drawn at random and dated evenly. They are left in `week`."""
    planted = " ".join(
        f"WHEN (n + {4321 * times}) % {WEEK_EVENTS // times} = 0 THEN '{word} ' || user_agent"
        for word, times in RARE.items()
    )
    agent = f"CASE {planted} ELSE user_agent END" if weeks_back == 0 else "user_agent"
    duck.sql(f"""CREATE OR REPLACE TABLE week AS
        SELECT {START - weeks_back * WEEK} + n * {WEEK} // {WEEK_EVENTS} AS epoch,
        host, method, path, status, bytes, referrer, {agent} AS user_agent
        FROM range({WEEK_EVENTS}) AS it(n) JOIN lines ON line = hash(n, {weeks_back}) % {lines}
        ORDER BY n""")
    duck.sql(f"COPY week TO '{path}' (FORMAT json)")


def peers(duck: duckdb.DuckDBPyConnection, home: Path) -> dict[str, Peer]:
    parquet = home / "week.parquet"
    duck.sql(f"COPY week TO '{parquet}' (COMPRESSION zstd)")
    duck.sql("CHECKPOINT")
    house = import_module("chdb.session").Session(str(home / "clickhouse"))
    house.query(f"""CREATE TABLE week ENGINE MergeTree ORDER BY epoch AS FROM file('{parquet}')
        SELECT * SETTINGS schema_inference_make_columns_nullable = 0""")
    house.query("OPTIMIZE TABLE week FINAL")

    def in_clickhouse(word: str, is_count: bool) -> int:
        tests = " OR ".join(f"hasTokenCaseInsensitive({it}, '{word}')" for it in TEXT_FIELDS)
        # With its cache of conditions, it would remember the answer and scan nothing.
        rest = f"FROM week WHERE {tests} SETTINGS use_query_condition_cache = 0"
        answer = str(house.query(f"SELECT {'count()' if is_count else '*'} {rest}"))
        return int(answer) if is_count else answer.count("\n")

    def in_duckdb(source: str, word: str, is_count: bool) -> int:
        """A regex alone takes forty times as long, so it checks only what ILIKE finds. A count
        goes without it, which is inexact, and right for the common word."""
        parts = " OR ".join(f"{field} ILIKE '%{word}%'" for field in TEXT_FIELDS)
        whole = " OR ".join(rf"regexp_matches({it}, '(?i)\b{word}\b')" for it in TEXT_FIELDS)
        if is_count:
            return int(duck.sql(f"SELECT count(*) FROM {source} WHERE {parts}").fetchall()[0][0])
        return len(duck.sql(f"FROM {source} WHERE ({parts}) AND ({whole})").fetchall())

    return {
        "ClickHouse": in_clickhouse,
        "DuckDB on Parquet": partial(in_duckdb, f"'{parquet}'"),
        "DuckDB on its own table": partial(in_duckdb, "week"),
    }


class Console:
    """It keeps its connection, as a browser does."""

    def __init__(self, cluster: Cluster) -> None:
        self.cluster = cluster
        self.connection = http.client.HTTPConnection(cluster.about["console"].split("/")[2])

    def get(self, **params: str | int) -> bytes:
        self.connection.request("GET", f"/v1/search?{urllib.parse.urlencode(params)}")
        return self.connection.getresponse().read()

    def hits(self, word: str, **params: str | int) -> int:
        return self.get(q=word, **params).count(b"\n")

    def count(self, word: str) -> int:
        return int(json.loads(self.get(q=word, count="true"))["count"])


def against_peers(console: Console, others: dict[str, Peer]) -> Iterator[Figure]:
    for word, times in RARE.items():
        ours = median_seconds(RUNS, partial(console.hits, word), times)
        for name, peer in others.items():
            theirs = median_seconds(PEER_RUNS, partial(peer, word, False), times)
            detail = f"{1e3 * ours:.1f} against {1e3 * theirs:.0f} ms, {theirs / ours:.0f} times"
            yield Figure(
                f"a word in {times} events: 30 × ours ÷ {name}", 30 * ours / theirs, 1, detail
            )
    expected = others["ClickHouse"](COMMON, True)
    fastest = min(
        median_seconds(PEER_RUNS, partial(it, COMMON, True), expected) for it in others.values()
    )
    screen = median_seconds(RUNS, partial(console.hits, COMMON, limit=SCREEN_ROWS), SCREEN_ROWS)
    yield ratio("first screen of a common word ÷ their fastest count", screen, fastest, "s", 1)
    counting = median_seconds(PEER_RUNS, partial(console.count, COMMON), expected)
    print(f"| its exact count, of {expected} | {counting:.3f} s | | |")


def other_times(console: Console, word: str) -> None:
    def by_command() -> int:
        return console.cluster.run("search", word).count("\n")

    def first_after_restart() -> float:
        console.cluster.restart()
        time.sleep(1)
        began = time.perf_counter()
        Console(console.cluster).hits(word)
        return time.perf_counter() - began

    times = {
        "by the command": median_seconds(RUNS, by_command, RARE[word]),
        "as a prefix": median_seconds(PEER_RUNS, partial(console.hits, f"{word}*"), RARE[word]),
        "as a regex": median_seconds(PEER_RUNS, partial(console.hits, f"/{word}/"), RARE[word]),
        "first after a restart": statistics.median(first_after_restart() for _ in range(PEER_RUNS)),
    }
    for name, seconds in times.items():
        print(f"| the rarest word, {name} | {1e3 * seconds:.1f} ms | | |", flush=True)


def run(
    cluster: Cluster, duck: duckdb.DuckDBPyConnection, data: Path, weeks: int
) -> Iterator[Figure]:
    log, path = (
        samples.load("access", cluster.binary, data, cluster.home),
        cluster.home / "week.json.zst",
    )
    duck.sql(f"CREATE TABLE lines AS SELECT row_number() OVER () - 1 AS line, * FROM '{log.path}'")
    word = next(iter(RARE))

    def store(weeks_back: int) -> None:
        make_week(duck, len(log.lines), weeks_back, path)
        cluster.run("import", str(path), "--type=access")
        cluster.run("cluster", "compact")

    store(0)
    yield from against_peers(Console(cluster), peers(duck, cluster.home))
    other_times(Console(cluster), word)
    for weeks_back in range(1, weeks):
        store(weeks_back)
    starts = (START + WEEK - length for length in (WEEK // 10, WEEK, weeks * WEEK))
    asks = (partial(Console(cluster).hits, word, **{"from": start}) for start in starts)
    tenth, week, whole = (median_seconds(RUNS, ask, RARE[word]) for ask in asks)
    yield ratio("the rarest word: a week ÷ a tenth of it", week, tenth, "s", 5)
    yield ratio(f"the rarest word: {weeks} weeks ÷ one", whole, week, "s", 5)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of public data")
    parser.add_argument("--binary", default="target/release/epochring")
    parser.add_argument("--weeks", type=int, default=10, help="for the last figure")
    args, missed = parser.parse_args(), 0
    print("| measure | found | target | met |\n|---|---|---|---|")
    with (
        clusters.start(str(Path(args.binary).resolve())) as cluster,
        tempfile.TemporaryDirectory() as folder,
        duckdb.connect(f"{folder}/events.duckdb") as duck,
    ):
        for figure in run(cluster, duck, args.data.resolve(), args.weeks):
            print(figure.row(), flush=True)
            missed += not figure.is_met
    raise SystemExit(f"{missed} missed their targets" if missed else 0)


if __name__ == "__main__":
    main()
