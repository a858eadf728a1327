"""What the parts of cost.py are given, and what they give back."""

import json
import resource
import subprocess
import time
from dataclasses import dataclass
from pathlib import Path

import duckdb
from cluster import Cluster
from samples import Incomplete, Sample

START = 1_700_006_400
DAY = 86_400


@dataclass
class Figure:
    measure: str
    value: float
    at_most: float
    detail: str

    @property
    def is_met(self) -> bool:
        return self.value <= self.at_most

    def row(self) -> str:
        met = "yes" if self.is_met else "NO"
        return f"| {self.measure} | {self.value:.2f} ({self.detail}) | {self.at_most:g} | {met} |"


def ratio(measure: str, ours: float, other: float, unit: str, at_most: float) -> Figure:
    return Figure(measure, ours / other, at_most, f"{ours:.3g} against {other:.3g} {unit}")


@dataclass
class Setup:
    binary: str
    before: str | None
    data: Path
    home: Path
    log: Sample
    duck: duckdb.DuckDBPyConnection
    seconds: int

    def requests(self, count: int, seconds: int, start: int = START) -> Path:
        """Lines of the real access log, drawn at random and dated evenly over so many seconds."""
        path = self.home / f"requests-{count}-{seconds}-{start}.json.zst"
        self.duck.sql(f"""CREATE TABLE IF NOT EXISTS lines AS
            SELECT row_number() OVER () - 1 AS line, * FROM '{self.log.path}'""")
        self.duck.sql(f"""COPY (SELECT {start} + n * {seconds} // {count} AS epoch,
            host, method, path, status, bytes, referrer, user_agent FROM range({count}) AS it(n)
            JOIN lines ON line = hash(n) % {len(self.log.lines)} ORDER BY n)
            TO '{path}' (FORMAT json)""")
        return path


@dataclass
class Cost:
    seconds: float
    cpu_seconds: float


def cost_of(cluster: Cluster, *commands: list[str]) -> Cost:
    """The CPU time is that of the commands and of every role. What they print is dropped."""

    def cpu_seconds() -> float:
        own = resource.getrusage(resource.RUSAGE_CHILDREN)
        return own.ru_utime + own.ru_stime + cluster.cpu_seconds()

    before, began = cpu_seconds(), time.monotonic()
    for command in commands:
        done = subprocess.run(
            cluster.command(*command),
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            check=False,
        )
        if done.returncode != 0:
            raise SystemExit(done.stderr.decode())
    return Cost(time.monotonic() - began, cpu_seconds() - before)


def require_count(cluster: Cluster, expected: int, *flags: str) -> None:
    """Of the events, or with `--substream` of those that it counts in its results."""
    if "--substream" in flags:
        found = sum(map(int, cluster.run("read", "--fallback=report", *flags).split()))
    else:
        found = json.loads(cluster.run("run", "--per=chunk", "--jq=length", "--reduce=add"))
    if found != expected:
        raise Incomplete(f"{found} events were read, and not {expected}")
