#!/usr/bin/env python3
"""Measures what consumers and bad substreams cost a cluster. It needs Linux and iproute2's ss.

Each measurement starts clusters of three nodes of its own, on loopback, with the default limits.
"""

import argparse
import itertools
import json
import re
import socket
import statistics
import subprocess
import threading
import time
import tomllib
from pathlib import Path

from cluster import start

DEFINITIONS = Path(__file__).parent / "definitions/wikipedia.toml"

HOGS = {
    "loop": "last(repeat(1))",
    "stack": "def f: 1 + f; f",
    "memory": '[range(1000000) | "x" * 1000000] | length',
    "flood": 'repeat("x" * 1000)',
}


def received(pids: set[int]) -> dict[str, int]:
    """The bytes that the kernel has counted on each open TCP socket of some processes."""
    listed = subprocess.run(["ss", "-tinpeOH"], capture_output=True, text=True, check=True).stdout
    found = re.findall(r"pid=(\d+),.* ino:(\d+) .*bytes_received:(\d+)", listed)
    return {inode: int(count) for pid, inode, count in found if int(pid) in pids}


def fan_out_once(args: argparse.Namespace, reads: list[list[str]]) -> list[float]:
    """Companions' and nodes' CPU-seconds, and the MB that the consumers receive."""
    with start(args.binary) as cluster:
        cluster.run("substream", "apply", str(DEFINITIONS))
        lines = itertools.cycle(args.file.read_bytes().splitlines(keepends=True))
        load = cluster.home / "load"
        load.write_bytes(b"".join(itertools.islice(lines, args.rate * args.seconds)))
        outputs = [cluster.home / f"output-{number}" for number in range(len(reads))]
        pids = {
            cluster.tail(cluster.stack.enter_context(path.open("wb")), *flags).pid
            for path, flags in zip(outputs, reads, strict=True)
        }
        time.sleep(1)
        roles = ["companion", "node"]
        before = [cluster.cpu_seconds(role) for role in roles]
        send = cluster.command("send", str(load), f"--rate={args.rate}", "--type=edit")
        sockets: dict[str, int] = {}
        with subprocess.Popen(send, stderr=subprocess.DEVNULL) as sender:
            # A socket is idle for 30 s before it closes, so its last sample is its total.
            while sender.poll() is None:
                time.sleep(1)
                sockets |= received(pids)
        time.sleep(4)
        sockets |= received(pids)
        cpu = [cluster.cpu_seconds(role) - was for role, was in zip(roles, before, strict=True)]
        stored = {key: len(cluster.run("read", *key).encode()) for key in set(map(tuple, reads))}
        for path, flags in zip(outputs, reads, strict=True):
            if sender.returncode != 0 or not 0 < path.stat().st_size == stored[tuple(flags)]:
                raise SystemExit(f"a consumer of {flags} did not get all that is stored")
        return [*cpu, sum(sockets.values()) / 1e6]


def fan_out(args: argparse.Namespace) -> None:
    each = [[f"--substream={name}"] for name in tomllib.loads(DEFINITIONS.read_text())]
    cases: dict[str, list[list[str]]] = {
        "1 of one substream": each[:1],
        "20, two of each substream": each * 2,
        "20 of the full stream": [[]] * 20,
    }
    runs: dict[str, list[list[float]]] = {name: [] for name in cases}
    for _, (name, reads) in itertools.product(range(args.runs), cases.items()):
        runs[name].append(fan_out_once(args, reads))
    print("| consumers | companions' CPU | nodes' CPU | bytes that leave the cluster |")
    print("|---|---|---|---|")
    for name, figures in runs.items():
        cells = [
            f"{statistics.median(column):.2f} {unit} ({min(column):.2f} to {max(column):.2f})"
            for column, unit in zip(zip(*figures, strict=True), ["s", "s", "MB"], strict=True)
        ]
        print(f"| {name} | {' | '.join(cells)} |")


def delays(process: subprocess.Popen[bytes]) -> dict[int, float]:
    """Fills up with the seconds from each event's send until it was printed."""
    found: dict[int, float] = {}

    def watch() -> None:
        for line in process.stdout or []:
            event = json.loads(line)
            found[event["n"]] = time.time() - event["sent"]

    threading.Thread(target=watch, daemon=True).start()
    return found


def hogs_once(args: argparse.Namespace, programs: dict[str, str]) -> str:
    with start(args.binary) as cluster, socket.socket(type=socket.SOCK_DGRAM) as udp:
        for name, jq in {**programs, "z-good": "{n, sent}"}.items():
            cluster.run("substream", "add", name, f"--jq={jq}")
        reads: list[list[str]] = [[], ["--substream=z-good"]]
        readers = [delays(cluster.tail(subprocess.PIPE, *flags)) for flags in reads]
        host, port = cluster.about["udp"].split(":")
        time.sleep(1)
        began, count = time.time(), args.rate * args.seconds
        for n in range(count):
            time.sleep(max(0, began + n / args.rate - time.time()))
            event = {"n": n, "sent": time.time(), "type": f"t{n % 10}"}
            udp.sendto(json.dumps(event).encode(), (host, int(port)))
        deadline = time.monotonic() + 60
        while min(map(len, readers)) < count and time.monotonic() < deadline:
            time.sleep(0.1)
        cells = [f"{len(it):,} of {count:,}, at most {max(it.values()):.2f} s" for it in readers]
        for name in programs:
            stats = json.loads(cluster.run("substream", "show", name, "--json"))["stats"]
            print(f"{name} was shed for {stats['shed']}")
        return " | ".join(cells)


def hogs(args: argparse.Namespace) -> None:
    cases = itertools.product(range(args.runs), {"none": {}, "all four": HOGS}.items())
    rows = [f"| {name} | {hogs_once(args, programs)} |" for _, (name, programs) in cases]
    print("| hogs | events | a good substream's results |", "|---|---|---|", *rows, sep="\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--binary", default="target/release/epochring")
    parser.add_argument("--rate", type=int, default=5000, help="events a second")
    parser.add_argument("--seconds", type=int, default=30)
    parser.add_argument("--runs", type=int, default=3)
    measurements = parser.add_subparsers(required=True)
    first = measurements.add_parser("fan-out", help="1 and 20 consumers of ten substreams")
    first.add_argument("file", type=Path, help="Wikipedia edits, as JSON lines")
    first.set_defaults(measure=fan_out)
    second = measurements.add_parser("hogs", help="a good substream beside four bad ones")
    second.set_defaults(measure=hogs)
    args = parser.parse_args()
    args.measure(args)


if __name__ == "__main__":
    main()
