"""What stored events cost: their size, ten substreams beside jq, and reading them back."""

import json
import subprocess
import time
import urllib.parse
import urllib.request
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

from cluster import Cluster, start
from samples import Incomplete, Sample
from testbed import reap, seconds_until

# jq gets about this much. The cluster gets several times that, so that its start counts for little.
JQ_BYTES = 20e6
TIMES_JQ_BYTES = 25
MEGABYTES_PER_SECOND = 50


def fetch(url: str, body: bytes | None = None) -> bytes:
    with urllib.request.urlopen(url, body, timeout=60) as response:
        return bytes(response.read())


def size_ratio(sample: Sample, **settings: str) -> float:
    """One pass over the file as one second's events of one type, against all its chunks' bytes."""
    events, epoch = sample.path.read_bytes(), int(time.time()) - 60
    with start(sample.binary, **settings) as cluster:
        fetch(f"{cluster.about['ingest']}/v1/events?type=a&epoch={epoch}&ack=stored", events)
        read = cluster.run("read").splitlines()
        if list(map(json.loads, read)) != list(map(json.loads, sample.lines)):
            raise Incomplete("the events that were read are not those that were sent")
        buckets = cluster.about["cluster"].split(",")[0] + "/buckets"
        entries = fetch(f"{buckets}/epochs/keys/{epoch}-1").decode().strip("|").split("|")
        keys = (urllib.parse.quote(f"{epoch}:{entry}") for entry in entries)
        return len(events) / sum(len(fetch(f"{buckets}/events/keys/{key}")) for key in keys)


def tally(lines: Iterable[str], is_counts: bool) -> Counter[str]:
    """What a program gave, whatever the order, the chunks and the spelling of numbers."""
    found: Counter[str] = Counter()
    for line, times in Counter(lines).items():
        if is_counts:
            found.update({key: count * times for key, count in json.loads(line).items()})
        else:
            found[json.dumps(json.loads(line, parse_int=float))] += times
    return found


@dataclass
class Costs:
    jq_microseconds: float
    substream_microseconds: float
    read_megabytes_per_cpu_second: float


def costs(sample: Sample) -> Costs:
    events = sample.path.read_bytes()
    events *= round(JQ_BYTES / len(events))
    count, load = events.count(b"\n"), sample.path.with_name("load")
    load.write_bytes(events)
    jq_seconds, expected = 0.0, {}
    for name, program in sample.programs().items():
        slurp = ["--slurp"] if program.get("per") == "chunk" else []
        with sample.path.with_name("output").open("w+") as output:
            jq_seconds += reap(
                subprocess.Popen(["jq", "-c", *slurp, program["jq"], load], stdout=output)
            )
            output.seek(0)
            expected[name] = tally(output, bool(slurp))

    load.write_bytes(events * TIMES_JQ_BYTES)
    with start(sample.binary) as cluster:
        cluster.run("substream", "apply", str(sample.definitions))
        # A substream starts with the next second.
        time.sleep(2)
        before = cluster.cpu_seconds("companion") + cluster.cpu_seconds("node")
        cluster.run("send", str(load), f"--rate={sample.rate(MEGABYTES_PER_SECOND)}")
        seconds_until(lambda: stored_events(cluster) == count * TIMES_JQ_BYTES)
        seconds_until(lambda: is_computed(cluster, len(expected)))
        ours = cluster.cpu_seconds("companion") + cluster.cpu_seconds("node") - before
        for name, program in sample.programs().items():
            lines = cluster.run("read", f"--substream={name}", "--fallback=wait").splitlines()
            wanted = {key: times * TIMES_JQ_BYTES for key, times in expected[name].items()}
            if not wanted or tally(lines, program.get("per") == "chunk") != wanted:
                raise Incomplete(f"the results of {name} are not jq's")
        speed = read_speed(cluster, count * TIMES_JQ_BYTES)
    load.unlink()
    return Costs(jq_seconds * 1e6 / count, ours * 1e6 / count / TIMES_JQ_BYTES, speed)


def stored_events(cluster: Cluster) -> int:
    return int(json.loads(fetch(cluster.about["ingest"] + "/v1/status"))["books"]["stored"])


def is_computed(cluster: Cluster, substreams: int) -> bool:
    time.sleep(0.5)
    urls = [it["url"] for it in cluster.about["processes"] if it["role"] == "companion"]
    counts = [json.loads(fetch(f"{url}/v1/status")) for url in urls]
    return all(0 < it["chunks_announced"] * substreams == it["results_stored"] for it in counts)


def read_speed(cluster: Cluster, count: int) -> float:
    """MB of JSON for each CPU-second of the reader and the nodes together."""
    with subprocess.Popen(cluster.command("read"), stdout=subprocess.PIPE) as reader:
        counted = subprocess.run(
            ["wc", "-lc"], stdin=reader.stdout, capture_output=True, check=True
        )
    lines, size = map(int, counted.stdout.split())
    if lines != count:
        raise Incomplete(f"{lines} of {count} events were read")
    before = cluster.cpu_seconds("node")
    cpu_seconds = reap(subprocess.Popen(cluster.command("read"), stdout=subprocess.DEVNULL))
    return size / 1e6 / (cpu_seconds + cluster.cpu_seconds("node") - before)
