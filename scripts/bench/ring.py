#!/usr/bin/env python3
"""Measures the storage ring on this machine. docs/performance.md explains each figure."""

import argparse
import os
import random
import shutil
import signal
import tempfile
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jetstream
from testbed import MIB, Daemon, Node, call, free_port, kill_all, put_many, seconds_until

VALUE_BYTES, VALUES, CLIENTS = 500_000, 4200, 6
SMALL_VALUE, SMALL_KEYS = bytes(100), 20_000_000


def chunk_key(number: int) -> str:
    return f"{1_800_000_000 + number // 100}:1:relocator-0123456789:type{number % 10}::{number}"


class Bench:
    def __init__(self, binary: str, home: Path) -> None:
        self.binary, self.home = binary, home
        self.daemons: list[Daemon] = []

    def ring(self, size: int, *flags: str) -> list[Node]:
        ports, home = [free_port() for _ in range(size)], Path(tempfile.mkdtemp(dir=self.home))
        ring = "--ring=" + ",".join(f"n{n}=127.0.0.1:{port}" for n, port in enumerate(ports))
        nodes = [Node(self.binary, home / f"n{n}", ports[n], [ring, *flags]) for n in range(size)]
        self.daemons += nodes
        seconds_until(lambda: all(node.is_calm() for node in nodes))
        return nodes

    def clear(self) -> None:
        kill_all(self.daemons)
        shutil.rmtree(self.home)
        self.home.mkdir()

    def cpu_per_gb(self, step: Callable[[int, str], object]) -> float:
        """Runs `step` for each key, from several clients, and waits for the work that it leaves."""

        def drive(client: int) -> None:
            for number in range(client, VALUES, CLIENTS):
                step(client, f"k{number}")

        before = sum(daemon.cpu_seconds() for daemon in self.daemons)
        with ThreadPoolExecutor(CLIENTS) as pool:
            list(pool.map(drive, range(CLIENTS)))
        time.sleep(4)
        used = sum(daemon.cpu_seconds() for daemon in self.daemons) - before
        return used / (VALUES * VALUE_BYTES / 1e9)

    def compare(
        self,
        name: str,
        put: Callable[[int, str, bytes], object],
        get: Callable[[int, str], bytes],
    ) -> None:
        value = os.urandom(VALUE_BYTES)

        def verify(client: int, key: str) -> None:
            if get(client, key) != value:
                raise RuntimeError(f"{key} came back changed")

        per_put = self.cpu_per_gb(lambda client, key: put(client, key, value))
        print(f"{name}: {per_put:.2f} CPU-s per GB put, {self.cpu_per_gb(verify):.2f} per GB got")
        self.clear()

    def values_in(self, bucket: str) -> None:
        nodes, path = self.ring(3), f"/buckets/{bucket}/keys/"
        links = [nodes[client % 3].connect() for client in range(CLIENTS)]
        self.compare(
            f"epochring, bucket {bucket}",
            lambda client, key, value: call(links[client], "PUT", path + key, value),
            lambda client, key: call(links[client], "GET", path + key),
        )

    def values(self) -> None:
        """CPU for 500 KB values on three nodes, beside NATS JetStream if that is installed."""
        self.values_in("events")
        self.values_in("other")
        if not shutil.which("nats-server"):
            print("no peer: nats-server is not on the PATH")
            return
        ports = jetstream.start(self.home, self.daemons)
        clients = [jetstream.Client(ports[client % 3]) for client in range(CLIENTS)]
        self.compare(
            "NATS JetStream",
            lambda client, key, value: clients[client].put(key, value),
            lambda client, key: clients[client].get(key),
        )

    def keys(self) -> None:
        """Memory, disk and restart of one node with 20 million small keys."""
        [node], count, began = self.ring(1), SMALL_KEYS, time.monotonic()
        link = node.connect()
        for first in range(0, count, 1000):
            put_many(link, [chunk_key(first + n) for n in range(1000)], SMALL_VALUE)
        beyond = node.disk_bytes() / count - len(SMALL_VALUE)
        print(f"{count} keys in {time.monotonic() - began:.0f} s, such as {chunk_key(count - 1)}")
        print(f"at most {node.memory_mib('VmHWM')} MiB; {beyond:.0f} bytes beyond each value")
        # The worst moment: an open segment that is nearly full.
        for first in range(count, count + 99_000, 1000):
            put_many(link, [chunk_key(first + n) for n in range(1000)], SMALL_VALUE)
        node.kill()
        evict(list(node.folder.glob("*/*.*")))
        node.start()
        print(f"serves {seconds_until(node.status):.2f} s after kill -9, with a cold page cache")
        link = node.connect()
        for number in random.sample(range(count), 10_000):
            if call(link, "GET", f"/buckets/events/keys/{chunk_key(number)}") != SMALL_VALUE:
                raise RuntimeError(f"key {number} came back changed")
        print(f"at most {node.memory_mib('VmHWM')} MiB from then through 10,000 reads")

        # With company it also keeps the digests that anti-entropy compares.
        other = Node(self.binary, node.folder.with_name("other"), free_port(), ["--join"])
        self.daemons.append(other)
        seconds_until(other.status)
        cluster = ["cluster", "join", f"127.0.0.1:{other.port}", f"--cluster=127.0.0.1:{node.port}"]
        began = time.monotonic()
        Daemon([self.binary, *cluster], self.home / "join.log").process.wait(3600)
        moved, peaks = other.status()["records"], [n.memory_mib("VmHWM") for n in (node, other)]
        print(f"copied {moved} keys in {time.monotonic() - began:.0f} s; at most {peaks} MiB")

    def steady(self) -> None:
        """Disk, memory and open files of one of three nodes under steady writes and expiry."""
        node = self.ring(3, "--retention=20s")[0]
        link, large, began = node.connect(), os.urandom(VALUE_BYTES), time.monotonic()
        for tick in range(1, 1801):
            put_many(link, [chunk_key(tick * 1000 + n) for n in range(200)], SMALL_VALUE)
            put_many(link, [chunk_key(tick * 1000 + 999)], large)
            time.sleep(max(0, began + tick / 10 - time.monotonic()))
            if tick % 200 == 0:
                disk, memory = node.disk_bytes() // MIB, node.memory_mib()
                print(f"{tick // 10} s: {disk} MiB disk, {memory} MiB, {node.open_files()} files")

    def failures(self) -> None:
        """How long a hung node delays writes, and how soon one that was away has its copies."""
        self.fail_one_of(3)
        self.fail_one_of(5)

    def fail_one_of(self, size: int) -> None:
        nodes, value = self.ring(size), os.urandom(VALUE_BYTES)
        link, away = nodes[0].connect(), nodes[-1]
        away.process.send_signal(signal.SIGSTOP)
        delays = []
        for number in range(200):
            began = time.monotonic()
            call(link, "PUT", f"/buckets/b/keys/k{number}", value)
            delays.append(time.monotonic() - began)
        slowest = ", ".join(f"{delay:.2f}" for delay in sorted(delays, reverse=True)[:3])
        print(f"{size} nodes, one hung: the slowest of 200 writes took {slowest} s")
        away.kill()
        away.start()
        took = time.monotonic()
        seconds_until(lambda: not nodes[0].status()["suspects"])
        paths = (f"/buckets/b/keys/k{number}/preflist" for number in range(200))
        owned = sum(f'"{away.folder.name}"'.encode() in call(link, "GET", p) for p in paths)
        seconds_until(lambda: away.status().get("records", 0) >= owned)
        print(f"it has its {owned} values {time.monotonic() - took:.1f} s after its restart")
        self.clear()


def evict(paths: Sequence[Path]) -> None:
    for path in filter(Path.is_file, paths):
        with path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["values", "keys", "steady", "failures"])
    parser.add_argument("--binary", default="target/release/epochring")
    parser.add_argument(
        "--dir", default=".", help="a folder on the disk to measure, with 12 GB free"
    )
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="epochring-bench-", dir=arguments.dir) as home:
        bench = Bench(arguments.binary, Path(home))
        try:
            getattr(bench, arguments.what)()
        finally:
            bench.clear()


if __name__ == "__main__":
    main()
