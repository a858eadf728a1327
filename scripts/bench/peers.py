#!/usr/bin/env python3
"""Runs epochring and its peers on the same events, and prints the table of docs/performance.md.

It needs Linux and a C compiler, and installs Debian's rsyslog, nats-server and jq if they are
missing. Run it as root, so that every receiver gets its socket buffer. It all stays on loopback.
"""

import argparse
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import capacity
import samples
import stored
from samples import Incomplete, Report, Sample

import intake

PACKAGES = {"rsyslogd": "rsyslog", "nats-server": "nats-server", "jq": "jq"}
TRIES_MAX = 3
MEBIBYTES_MAX = {"relocator": 400, "node": 250, "companion": 300}

# A row's name, its target, and one sample's cell.
Cell = tuple[str, str, str]


def judged(text: str, is_met: bool) -> str:
    return text if is_met else f"**{text}**"


def complete(system: str, sample: Sample, seconds: int, spoilt: list[str]) -> float:
    """A run that lost events is noted in `spoilt`, and not counted."""
    for _ in range(TRIES_MAX - 1):
        try:
            return intake.SYSTEMS[system](sample, seconds)
        except Incomplete as loss:
            print(f"{sample.name}: {loss}; trying again", file=sys.stderr)
            spoilt.append(system)
    return intake.SYSTEMS[system](sample, seconds)


def intake_cells(sample: Sample, args: argparse.Namespace) -> Iterator[Cell]:
    spoilt: list[str] = []
    rounds = [
        {name: complete(name, sample, args.seconds, spoilt) for name in intake.SYSTEMS}
        for _ in range(args.rounds)
    ]
    cost = {name: statistics.median(it[name] for it in rounds) for name in intake.SYSTEMS}
    ours, is_access = cost["epochring"], sample.name == "access"
    yield "CPU per event, three fsynced copies", "", f"{ours:.2f} µs"
    for peer, label, least in [
        ("rsyslog", "rsyslog to one plain file", 1.5),
        ("rsyslog with gzip", "rsyslog with gzip", 3),
        ("NATS", "NATS JetStream, three replicas", 15),
    ]:
        is_for_access = peer == "rsyslog"
        is_met = cost[peer] / ours >= least or (is_for_access and not is_access)
        cell = f"{judged(f'{cost[peer] / ours:.1f}×', is_met)} ({cost[peer]:.1f} µs)"
        yield f"less than {label}", f"{least}×" + " on access" * is_for_access, cell
    bare = cost["a bare loop"]
    cell = f"{judged(f'{ours / bare:.1f}×', ours <= 4 * bare or not is_access)} ({bare:.2f} µs)"
    yield "more than a bare `recvmmsg` loop", "4× at most on access", cell
    yield (
        "runs that lost events",
        "none",
        judged(", ".join(spoilt) or "none", "epochring" not in spoilt),
    )


def stored_cells(sample: Sample, _: argparse.Namespace) -> Iterator[Cell]:
    costs = stored.costs(sample)
    jq, ours = costs.jq_microseconds, costs.substream_microseconds
    yield "CPU per event, ten substreams", "", f"{ours:.2f} µs"
    yield "less than jq", "25×", f"{judged(f'{jq / ours:.0f}×', jq >= 25 * ours)} ({jq:.0f} µs)"
    speed = costs.read_megabytes_per_cpu_second
    yield "`read` to JSON, MB/s a core", "400", judged(f"{speed:.0f}", speed >= 400)
    ratio = stored.size_ratio(sample)
    rows = stored.size_ratio(sample, EPOCHRING_RELOCATOR_LAYOUT="rows")
    is_met = ratio >= max(rows, 28 if sample.name == "access" else 0)
    yield "stored size", "28:1 on access", judged(f"{ratio:.1f}:1", is_met)
    yield "the same as rows with zstd 3", "no better", f"{rows:.1f}:1"


def memory_cell(row: str, report: Report) -> Cell:
    peaks = report["peak_mebibytes_by_role"]
    cells = (
        judged(f"{peaks[role]:.0f}", peaks[role] <= most) for role, most in MEBIBYTES_MAX.items()
    )
    return row, "; ".join(map(str, MEBIBYTES_MAX.values())), "; ".join(cells)


def sustained_cells(sample: Sample, args: argparse.Namespace) -> Iterator[Cell]:
    rate, seconds = capacity.SUSTAINED_MEGABYTES_PER_SECOND, args.sustained_seconds
    report = capacity.run(sample, rate, seconds)
    speed, p99 = report["events_per_second"] / sample.rate(1), report["freshness_seconds"]["p99"]
    cell = judged(f"{speed:.0f}", round(speed) >= rate)
    yield f"MB/s for {seconds} s, with ten substreams", f"{rate}", cell
    lost, shed = report["missing"] + report["doubled"], report["results_missing"]
    cell = judged(f"{lost:,}; {shed:,}", lost == shed == 0)
    yield "events lost or doubled; results shed", "0; 0", cell
    is_fresh = p99 <= capacity.FRESHNESS_SECONDS_MAX
    yield "p99 freshness", f"{capacity.FRESHNESS_SECONDS_MAX} s", judged(f"{p99:.2f} s", is_fresh)
    yield memory_cell("MiB of relocator; node; companion", report)


def ceiling_cells(sample: Sample, args: argparse.Namespace) -> Iterator[Cell]:
    ceiling = capacity.ceiling(sample, 2 * args.seconds)
    yield "the ceiling, MB/s", "", f"{ceiling:.0f}"
    # The true ceiling lies below the next step, so that is what the overload goes by.
    above = ceiling * capacity.STEP
    report = capacity.run(sample, 2 * above, 4 * args.seconds)
    offered = report["events_per_second"] / sample.rate(1)
    yield (
        "overload, MB/s sent",
        "twice the ceiling",
        judged(f"{offered:.0f}", offered >= 2 * ceiling),
    )
    goodput = report["stored"] / report["seconds"] / sample.rate(1)
    yield "MB/s stored", "80% of the ceiling", judged(f"{goodput:.0f}", goodput >= 0.8 * above)
    lost, counted = report["missing_datagrams"], report["dropped"]
    yield (
        "datagrams lost; drops counted",
        "equal",
        judged(f"{lost:,}; {counted:,}", lost == counted),
    )
    p99, shed = report["freshness_seconds"]["p99"], report["results_missing"]
    yield "p99 freshness; results shed", "", f"{p99:.1f} s; {shed:,}"
    yield memory_cell("MiB of the three, overloaded", report)


PARTS = {
    "intake": intake_cells,
    "stored": stored_cells,
    "sustained": sustained_cells,
    "ceiling": ceiling_cells,
}


def install() -> None:
    os.environ["PATH"] += ":/usr/sbin"
    if missing := [package for tool, package in PACKAGES.items() if not shutil.which(tool)]:
        for words in [["update"], ["install", "-y", *missing]]:
            quiet = os.environ | {"DEBIAN_FRONTEND": "noninteractive"}
            subprocess.run(["apt-get", "-qq", *words], stdout=sys.stderr, env=quiet, check=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help=f"holds {samples.ACCESS_LOG} and events/")
    parser.add_argument("--binary", type=Path, default="target/release/epochring")
    parser.add_argument("--dir", default=".", help="for temporary files; on a real disk")
    parser.add_argument("--samples", nargs="+", choices=samples.NAMES, default=samples.NAMES)
    parser.add_argument("--parts", nargs="+", choices=[*PARTS, "idle"], default=[*PARTS, "idle"])
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--seconds", type=int, default=8, help="of a round")
    parser.add_argument("--sustained-seconds", type=int, default=60)
    args = parser.parse_args()
    install()
    binary, rows = str(args.binary.resolve()), dict[tuple[str, str], list[str]]()
    with tempfile.TemporaryDirectory(prefix="epochring-peers-", dir=args.dir) as home:
        tempfile.tempdir = os.path.abspath(home)
        for name in args.samples:
            sample = samples.load(name, binary, args.data, Path(tempfile.tempdir))
            for part in (PARTS[it] for it in args.parts if it in PARTS):
                for row, target, cell in part(sample, args):
                    print(f"{name}, {row}: {cell}", file=sys.stderr)
                    rows.setdefault((row, target), []).append(cell)
        if "idle" in args.parts:
            share = capacity.idle_share(binary, 4 * args.seconds)
            rows["an idle `up`, of a core", "3%"] = [judged(f"{share:.1%}", share <= 0.03)]
    print("| measure | target |", " | ".join(args.samples), "|")
    print("|---" * (2 + len(args.samples)) + "|")
    for names, cells in rows.items():
        print("|", " | ".join([*names, *cells, *[""] * (len(args.samples) - len(cells))]), "|")


if __name__ == "__main__":
    main()
