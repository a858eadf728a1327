#!/usr/bin/env python3
"""Measures imports, and how fast a relocator refuses what is over its limits.

Each measurement starts a cluster of three nodes of its own, on loopback.
"""

import argparse
import csv
import gzip
import http.client
import json
import os
import random
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

DAY_START, DAY_SECONDS = 1_700_006_400, 86_400
MIB = 1 << 20


@dataclass
class Cluster:
    home: Path
    about: dict[str, Any]

    def peak_mib(self, role: str) -> float:
        """The highest resident memory of any one process of a role."""
        pids = [process["pid"] for process in self.about["processes"] if process["role"] == role]
        statuses = (Path(f"/proc/{pid}/status").read_text() for pid in pids)
        return max(int(status.split("VmHWM:")[1].split()[0]) for status in statuses) / 1024


@contextmanager
def cluster(binary: str) -> Iterator[Cluster]:
    with tempfile.TemporaryDirectory() as home:
        command = [binary, "up", "--free-ports", "--stop-with-stdin", "--log=warn", "--dir", home]
        with subprocess.Popen(command, stdin=subprocess.PIPE) as up:
            file = Path(home, "cluster.json")
            while not file.exists():
                if up.poll() is not None:
                    raise SystemExit("the cluster did not start")
                time.sleep(0.05)
            yield Cluster(Path(home), json.loads(file.read_text()))


def write_table(path: Path, rows: int, is_shuffled: bool) -> None:
    chance = random.Random(rows)
    with path.open("w") as file:
        file.write("id,at,user,queue,cpus,seconds,state,note\n")
        for n in range(rows):
            offset = chance.randrange(DAY_SECONDS) if is_shuffled else n * DAY_SECONDS // rows
            at = time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(DAY_START + offset))
            job = f"user{chance.randrange(500)},q{chance.randrange(9)},{chance.randrange(1, 65)}"
            end = chance.choice(["COMPLETED", "FAILED", "TIMEOUT"])
            note = f'"node={chance.randrange(999)},job={chance.getrandbits(48):x}"'
            file.write(f"{n},{at},{job},{chance.uniform(0, 9999):.2f},{end},{note}\n")


def convert_in_python(path: Path) -> float:
    """The yardstick: seconds to turn the same rows into JSON lines, with no types or storage."""
    start = time.monotonic()
    with path.open(newline="") as table, open(os.devnull, "w") as nowhere:
        nowhere.writelines(json.dumps(row) + "\n" for row in csv.DictReader(table))
    return time.monotonic() - start


def measure_import(binary: str, rows: int, is_shuffled: bool) -> str:
    with cluster(binary) as running:
        table, where = running.home / "jobs.csv", ["--cluster", running.about["cluster"]]
        write_table(table, rows, is_shuffled)
        python_seconds, start = convert_in_python(table), time.monotonic()
        command = [binary, "import", str(table), "--type=job", "--time-field=at", "--zone=UTC"]
        importing = subprocess.Popen([*command, *where], stderr=subprocess.DEVNULL)
        # A child's own count of its peak starts from ours, so it is read from outside.
        own_mib, status = 0.0, Path(f"/proc/{importing.pid}/status")
        while importing.poll() is None:
            if peak := status.read_text().partition("VmHWM:")[2]:
                own_mib = int(peak.split()[0]) / 1024
            time.sleep(0.02)
        seconds = time.monotonic() - start
        relocator_mib, node_mib = running.peak_mib("relocator"), running.peak_mib("node")
        with subprocess.Popen([binary, "read", *where], stdout=subprocess.PIPE) as reading:
            stored = sum(1 for _ in reading.stdout or [])
        if importing.returncode or stored != rows:
            raise SystemExit(f"{stored} of {rows} rows came back")
    order = "shuffled" if is_shuffled else "by time"
    memory = " | ".join(f"{mib:.0f} MiB" for mib in (own_mib, relocator_mib, node_mib))
    return f"| {rows:,} | {order} | {seconds:.1f} s | {seconds / python_seconds:.1f} | {memory} |"


def measure_refusals(binary: str) -> Iterator[str]:
    bodies = {
        "4 MB of gzip that unpack to 4 GiB": gzip.compress(b" " * MIB) * 4096,
        "65 MiB, plain": b" " * (65 * MIB),
        "one event of 60 MiB": b'{"a":"%s"}' % (b"x" * (60 * MIB)),
        "one event of noise that fits no chunk": b'{"a":"%s"}' % os.urandom(520_000).hex().encode(),
        "nesting a million deep": b'{"a":' * 1_000_000,
        "a million different epochs": b"".join(
            b'{"epoch":%d}' % (DAY_START + n) for n in range(1_000_000)
        ),
    }
    with cluster(binary) as running:
        for name, body in bodies.items():
            address = running.about["ingest"].removeprefix("http://")
            connection, start = http.client.HTTPConnection(address, timeout=30), time.monotonic()
            connection.request("POST", "/v1/events", body)
            status, seconds = connection.getresponse().status, time.monotonic() - start
            connection.close()
            yield f"| {name} | {status} | {seconds:.2f} s | {running.peak_mib('relocator'):.0f} MiB |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measurement", choices=["rows", "limits"])
    parser.add_argument("--rows", type=int, nargs="+", default=[500_000, 5_000_000])
    parser.add_argument("--binary", default="target/release/epochring")
    args = parser.parse_args()
    if args.measurement == "limits":
        print("| request | status | time | relocator's peak so far |\n|---|---|---|---|")
        print(*measure_refusals(args.binary), sep="\n")
        return
    print("| rows | order | time | times Python's | importer | relocator | fullest node |")
    print("|---|---|---|---|---|---|---|")
    for rows in args.rows:
        for is_shuffled in (False, True):
            print(measure_import(args.binary, rows, is_shuffled), flush=True)


if __name__ == "__main__":
    main()
