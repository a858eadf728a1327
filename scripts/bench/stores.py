#!/usr/bin/env python3
"""The same load on the ring and on Ceph, in turns, and the requests that it makes of S3.

Run it under scripts/with-ceph.sh.
"""

import argparse
import os
import re
import secrets
import statistics
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import samples
from samples import Incomplete, Report, Sample

DAY = 86_400

# Dollars for one request to S3 Standard in us-east-1. A listing has the price of a write.
PRICES = {"PUT": 0.005 / 1000, "LIST": 0.005 / 1000, "GET": 0.0004 / 1000, "DELETE": 0.0}

REQUEST = re.compile(r'beast: .* "(GET|PUT|POST) /[^/? ]+([^ ]*) HTTP')
FOLDER = re.compile(r"bench-\w+(?:/|%2F)([a-z]*)")

# Left out of the count, for the start of the cluster.
WARM_UP_SECONDS = 10


def new_store() -> str:
    return f"--store={os.environ['EPOCHRING_TEST_STORE']}/bench-{secrets.token_hex(4)}"


def ceph_cpu_seconds() -> float:
    ticks = 0
    for pid in os.environ["CEPH_PIDS"].split():
        fields = Path(f"/proc/{pid}/stat").read_text().rsplit(")", 1)[1].split()
        ticks += int(fields[11]) + int(fields[12])
    return ticks / os.sysconf("SC_CLK_TCK")


def measure(sample: Sample, rate: int, seconds: int, *flags: str) -> Report:
    before = ceph_cpu_seconds()
    report = sample.bench(rate * sample.event_bytes / 1e6, seconds, *flags)
    counts = {report[name] for name in ("sent", "stored", "consumed")}
    if len(counts) != 1 or report["doubled"] or report["results_missing"]:
        raise Incomplete(report)
    return report | {"ceph": (ceph_cpu_seconds() - before) * 1e6 / report["stored"]}


def compare(sample: Sample, seconds: int, rounds: int) -> None:
    print("| load | store | freshness, median and 99% | µs an event: ours | Ceph's |")
    loads = {
        "10,000 a second": (10_000, []),
        "100,000 a second": (100_000, []),
        "100,000, ten substreams": (100_000, [f"--definitions={sample.definitions}"]),
    }
    for load, (rate, flags) in loads.items():
        runs: dict[str, list[Report]] = {"ring": [], "Ceph": []}
        for _ in range(rounds):
            runs["ring"].append(measure(sample, rate, seconds, *flags))
            runs["Ceph"].append(measure(sample, rate, seconds, *flags, new_store()))
        for store, reports in runs.items():
            median, slow = (
                statistics.median(it["freshness_seconds"][share] for it in reports)
                for share in ("p50", "p99")
            )
            ours, its = (
                statistics.median(it[name] for it in reports)
                for name in ("cpu_microseconds_per_event", "ceph")
            )
            ceph = f"{its:.1f}" if store == "Ceph" else ""
            row = f"| {load} | {store} | {median:.2f} s, {slow:.2f} s | {ours:.1f} | {ceph} |"
            print(row, flush=True)


def requests_in(log: str) -> Counter[tuple[str, str]]:
    """By their kind, and by the folder that they are about."""
    counts: Counter[tuple[str, str]] = Counter()
    for method, target in REQUEST.findall(log):
        kind = "LIST" if "list-type=" in target else "DELETE" if method == "POST" else method
        folder = FOLDER.search(target)
        counts[kind, folder.group(1) if folder else ""] += 1
    return counts


def count_requests(sample: Sample, seconds: int) -> None:
    program = "--jq=select(.status >= 400) | {path, status}"
    with ThreadPoolExecutor() as pool, open(os.environ["CEPH_LOG"], errors="replace") as log:
        length = seconds + WARM_UP_SECONDS
        run = pool.submit(measure, sample, 10_000, length, program, new_store())
        time.sleep(WARM_UP_SECONDS)
        log.seek(0, os.SEEK_END)
        time.sleep(seconds)
        counts = requests_in(log.read())
        run.result()
    if not counts:
        raise SystemExit("Ceph's log has no requests")
    print("| request | folder | a second | dollars a day |")
    for (kind, folder), count in sorted(counts.items()):
        dollars = count / seconds * DAY * PRICES[kind]
        print(f"| {kind} | {folder} | {count / seconds:.1f} | {dollars:.2f} |")
    total = sum(count * PRICES[kind] for (kind, _), count in counts.items()) / seconds * DAY
    print(f"| all | | {counts.total() / seconds:.1f} | {total:.2f} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of public data")
    parser.add_argument("--binary", default="target/release/epochring")
    parser.add_argument("--seconds", type=int, default=20, help="of each run")
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    if "CEPH_PIDS" not in os.environ:
        parser.error("run it under scripts/with-ceph.sh")
    with tempfile.TemporaryDirectory(prefix="epochring-peers-", dir=".") as home:
        binary = str(Path(args.binary).resolve())
        sample = samples.load("access", binary, args.data.resolve(), Path(home).resolve())
        count_requests(sample, 3 * args.seconds)
        if args.rounds > 0:
            compare(sample, args.seconds, args.rounds)


if __name__ == "__main__":
    main()
