"""The parts of cost.py that import events with their own times."""

import statistics
import subprocess
import time
from collections.abc import Iterator
from functools import partial

import cluster as clusters
import sql
from figures import DAY, START, Figure, Setup, cost_of, ratio, require_count

# Each with the field that has its time, unless it is a log.
FILES = {
    "access/elastic_apache_combined.log": None,
    "access/rootly_apache_combined.log": None,
    "events/wikipedia_edits.ndjson": "time",
    "events/github_events_2021.ndjson": "created_at",
    "events/usgs_earthquakes.ndjson": "properties.time",
    "csv/slurm_jobs.csv": "submit",
    "metrics/ec2_cpu_utilization_5f5533.csv": "timestamp",
    "metrics/ec2_request_latency_system_failure.csv": "timestamp",
    "metrics/occupancy_t4013.csv": "timestamp",
}
COMPACT = ["cluster", "compact"]
PROGRAM = "--jq=select(.status >= 400) | {path, status}"
GROUPING = "SELECT status, method, count(*), sum(bytes) FROM events GROUP BY 1, 2"
RUNS = 5
SHORT_RUNS = 12
# Roles that have just started take the cores for a moment.
START_UP_SECONDS = 1


def files(setup: Setup) -> Iterator[Figure]:
    """Compaction closes a node's open indexes, so nothing is taken off for them."""
    for name, time_field in FILES.items():
        flags = [f"--time-field={time_field}"] if time_field else []
        with clusters.start(setup.binary) as cluster:
            empty = cluster.node_bytes()
            # One log has a line that is cut short, for which the import exits with an error.
            command = cluster.command("import", str(setup.data / name), "--type=a", *flags)
            subprocess.run(command, capture_output=True, check=False)
            cluster.run(*COMPACT)
            growth = cluster.node_bytes() - empty
            (events := setup.home / "events.json").write_text(cluster.run("read"))
        parquet = setup.home / "events.parquet"
        setup.duck.sql(f"""COPY (FROM read_json('{events}', sample_size = -1))
            TO '{parquet}' (COMPRESSION zstd)""")
        theirs, as_json = parquet.stat().st_size, events.stat().st_size
        detail = f"{growth / 1e3:.0f} KB, {as_json / growth:.1f} times smaller than the JSON"
        yield Figure(f"{name}: a node's growth ÷ Parquet", growth / theirs, 1.5, detail)


def costs_of_a_million(setup: Setup, seconds: int) -> dict[tuple[str, str], float]:
    count = 1_000_000
    store = ["import", str(setup.requests(count, seconds)), "--type=access"]
    with clusters.start(setup.binary) as cluster:
        empty = cluster.node_bytes()
        found = {
            ("taking in and compacting", "CPU-s"): cost_of(cluster, store, COMPACT).cpu_seconds
        }
        found["disk", "MB"] = (cluster.node_bytes() - empty) / 1e6
        require_count(cluster, count)

        def measure(name: str, *commands: list[str]) -> None:
            """The mean, since the system counts a role's CPU time in steps of 10 ms."""
            found[name, "CPU-s"] = cost_of(cluster, *commands).cpu_seconds / len(commands)

        measure("`read`", *[["read"]] * SHORT_RUNS)
        measure("`run`", *[["run", PROGRAM]] * SHORT_RUNS)
        measure("SQL grouping", *[["sql", GROUPING]] * SHORT_RUNS)
        for number in range(SHORT_RUNS):
            cluster.run("substream", "add", f"errors-{number}", PROGRAM)
        measure(
            "backfill", *(["substream", "backfill", f"errors-{it}"] for it in range(SHORT_RUNS))
        )
    return found


def day_against_burst(setup: Setup) -> Iterator[Figure]:
    day, burst = (costs_of_a_million(setup, seconds) for seconds in (DAY, 100))
    for (name, unit), cost in day.items():
        yield ratio(f"a million over a day ÷ in 100 s: {name}", cost, burst[name, unit], unit, 2)


def first_queries(setup: Setup) -> Iterator[Figure]:
    """Every role is restarted before each ask. Both read from the system's page cache."""
    with clusters.start(setup.binary) as cluster:
        bench = sql.Bench(cluster, setup.duck, setup.data, RUNS)
        sql.store_requests(bench, 10_000_000)
        parquet = f"'{cluster.home}/events.parquet'"
        for name, text in sql.QUERIES.items():
            query, ours = sql.over(text, sql.HOUR), []
            (theirs,), (rows,) = sql.timed(RUNS, partial(bench.ask_duck, query, parquet))
            for _ in range(RUNS):
                cluster.restart()
                time.sleep(START_UP_SECONDS)
                began = time.monotonic()
                if bench.ask(query) != rows:
                    raise SystemExit("the answers differ")
                ours.append(time.monotonic() - began)
            yield ratio(f"first query ÷ DuckDB: {name}", statistics.median(ours), theirs, "s", 2)


def costs_of_days(setup: Setup, days: int) -> dict[tuple[str, str], float]:
    starts = range(START - days * DAY, START, 30 * DAY)
    lengths = [min(30 * DAY, START - start) for start in starts]
    paths = [setup.requests(it, it, start) for it, start in zip(lengths, starts, strict=True)]
    with clusters.start(setup.binary) as cluster:
        cost = cost_of(cluster, ["import", *map(str, paths), "--type=access"], COMPACT)
        found = {("time", "s"): cost.seconds, ("CPU", "CPU-s"): cost.cpu_seconds}
        found["memory", "MB"] = cluster.peak_bytes() / 1e6
        began = time.monotonic()
        cluster.restart()
        cluster.run("read", f"--from={START - 1}", f"--until={START}")
        found["restart and a read", "s"] = time.monotonic() - began
        require_count(cluster, days * DAY)
    return found


def year_against_month(setup: Setup) -> Iterator[Figure]:
    month, year = (costs_of_days(setup, days) for days in (30, 365))
    for (name, unit), cost in year.items():
        yield ratio(f"a year ÷ a month: {name}", cost, month[name, unit], unit, 365 / 30)
