"""The parts of cost.py that send events as they happen."""

import itertools
import json
import os
import socket
import subprocess
import threading
import time
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import cluster as clusters
import stores
from cluster import Cluster
from figures import DAY, Figure, Setup, ratio, require_count
from samples import Incomplete

# By then compaction has begun to merge packs and commit records, and it goes on at that pace.
WARM_UP_SECONDS = 110


def define(setup: Setup, cluster: Cluster, substreams: int, graphs: int) -> None:
    """The first substream counts the events, and the others are those of the access log in turn."""
    programs = itertools.cycle(tomllib.loads(setup.log.definitions.read_text()).values())
    chosen = itertools.chain([{"jq": "length", "per": "chunk"}], programs)
    tables = (
        f"[s{number}]\njq = {json.dumps(it['jq'])}\nper = '{it.get('per', 'event')}'\n"
        for number, it in zip(range(substreams), chosen, strict=False)
    )
    if substreams:
        (path := setup.home / "substreams.toml").write_text("".join(tables))
        cluster.run("substream", "apply", str(path))
    kinds = [[], ["--by=status"], ["--value=bytes", "--agg=p95"], ["--where=.status >= 400"]]
    for number, flags in zip(range(graphs), itertools.cycle(kinds)):
        cluster.run("graph", "add", f"g{number}", *flags)
    # A substream starts with the next second.
    time.sleep(2)


@contextmanager
def sending(setup: Setup, cluster: Cluster, types: int, rate: int) -> Iterator[None]:
    """So many events a second, of the types in turn. Afterwards all must be stored, and have their results."""
    host, port = cluster.about["udp"].removeprefix("udp://").split(":")
    events, stop, sent = itertools.cycle(map(json.loads, setup.log.lines)), threading.Event(), 0

    def send() -> None:
        nonlocal sent
        with socket.socket(type=socket.SOCK_DGRAM) as link:
            began = time.monotonic()
            while not stop.wait(began + sent / rate - time.monotonic()):
                for _ in range(10):
                    event = next(events) | {"type": f"type-{sent % types}"}
                    link.sendto(json.dumps(event).encode(), (host, int(port)))
                    sent += 1

    sender = threading.Thread(target=send)
    sender.start()
    try:
        yield
    finally:
        stop.set()
        sender.join()
    time.sleep(5)
    require_count(cluster, sent)
    require_count(cluster, sent, "--substream", "s0")


@dataclass
class Load:
    records_a_second: float
    cores: float


def load_of(cluster: Cluster, seconds: int) -> Load:
    records, cpu = cluster.node_status()["records_written"], cluster.cpu_seconds()
    time.sleep(seconds)
    records = cluster.node_status()["records_written"] - records
    return Load(records / seconds, (cluster.cpu_seconds() - cpu) / seconds)


def quiet_load(setup: Setup, types: int, substreams: int) -> Load:
    """Always 1,000 events a second, since a graph writes only in seconds with an event for it."""
    with clusters.start(setup.binary) as cluster:
        define(setup, cluster, substreams, graphs=50)
        with sending(setup, cluster, types, 1000):
            time.sleep(WARM_UP_SECONDS)
            load = load_of(cluster, setup.seconds)
        graphs = json.loads(cluster.run("graph", "list", "--json"))
        behind = [it for it in graphs if it["status"]["complete_until"] < time.time() - 15]
        if wrong := behind + [it for it in graphs if it["error"] or it["status"]["gaps"]]:
            raise Incomplete(wrong)
    return load


def many_types(setup: Setup) -> Iterator[Figure]:
    few, many = quiet_load(setup, 10, 2), quiet_load(setup, 500, 100)
    measure = "500 types and 100 substreams ÷ 10 and 2, with 50 graphs: records written"
    # Two runs of one load differ by a few percent.
    yield ratio(measure, many.records_a_second, few.records_a_second, "a second", 1.1)
    detail = f"{few.cores:.2f} with 10 and 2"
    yield Figure("500 types, 100 substreams and 50 graphs: cores", many.cores, 0.5, detail)


def idle_graphs(setup: Setup) -> Iterator[Figure]:
    with clusters.start(setup.binary) as cluster:
        without = load_of(cluster, setup.seconds // 4).cores
        define(setup, cluster, substreams=0, graphs=256)
        time.sleep(10)
        cores = load_of(cluster, setup.seconds).cores
    yield Figure("256 graphs, no events: % of a core", 100 * cores, 5, f"{without:.1%} with none")


def objects_under(store: str) -> int:
    bucket, prefix = store.removeprefix("s3://").split("/")
    keys = f"{os.environ['AWS_ACCESS_KEY_ID']}:{os.environ['AWS_SECRET_ACCESS_KEY']}"
    url = f"{os.environ['AWS_ENDPOINT']}/{bucket}?max-keys=1000&prefix={prefix}"
    curl = ["curl", "--fail", "--silent", "--noproxy", "*", "--user", keys, url]
    curl += ["--aws-sigv4", "aws:amz:us-east-1:s3", "-H", "x-amz-content-sha256: UNSIGNED-PAYLOAD"]
    return subprocess.check_output(curl, text=True).count("<Key>")


def on_s3(setup: Setup) -> Iterator[Figure]:
    store = stores.new_store().removeprefix("--store=")
    with clusters.start(setup.binary, f"--store={store}") as cluster:
        define(setup, cluster, substreams=10, graphs=0)
        with (
            sending(setup, cluster, 50, 100),
            open(os.environ["CEPH_LOG"], errors="replace") as log,
        ):
            time.sleep(WARM_UP_SECONDS)
            log.seek(0, os.SEEK_END)
            time.sleep(setup.seconds)
            counts = stores.requests_in(log.read())
    rates = {
        kind: sum(count for key, count in counts.items() if key[0] == kind) / setup.seconds
        for kind in stores.PRICES
    }
    dollars = sum(rate * DAY * stores.PRICES[kind] for kind, rate in rates.items())
    detail = ", ".join(f"{rate:.1f} {kind}" for kind, rate in rates.items())
    measure = "S3, 50 types and 10 substreams"
    writes = rates["PUT"] + rates["DELETE"]
    yield Figure(f"{measure}: writes a second", writes, 5, f"{detail}; ${dollars:.2f} a day")

    # A day does not fit a benchmark, so its events are imported.
    store = stores.new_store().removeprefix("--store=")
    with clusters.start(setup.binary, f"--store={store}") as cluster:
        define(setup, cluster, substreams=10, graphs=0)
        day = setup.requests(2 * DAY, DAY)
        for number in range(50):
            cluster.run("import", str(day), f"--type=type-{number}")
        cluster.run("substream", "backfill", "s0")
        require_count(cluster, 100 * DAY, "--substream", "s0")
        cluster.run("cluster", "compact")
        yield Figure(f"{measure}: objects for a day", objects_under(store), 999, "imported")


def busy_stream(setup: Setup) -> Iterator[Figure]:
    def cost(binary: str) -> float:
        report = replace(setup.log, binary=binary).bench(100, WARM_UP_SECONDS + 30)
        if len({report[it] for it in ("sent", "stored", "consumed")}) > 1 or report["doubled"]:
            raise Incomplete(report)
        return float(report["cpu_microseconds_per_event"])

    ours, before = cost(setup.binary), cost(os.path.abspath(setup.before or ""))
    yield ratio("100 MB/s, nothing lost: CPU ÷ without compaction", ours, before, "µs", 1.25)
