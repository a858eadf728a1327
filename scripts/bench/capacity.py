"""How much one machine carries with ten substreams, the sender and the consumers on it too."""

import time

from cluster import start
from samples import Report, Sample

SUSTAINED_MEGABYTES_PER_SECOND = 100
FRESHNESS_SECONDS_MAX = 2
STEP = 1.25
STEPS_MAX = 12


def run(sample: Sample, megabytes_per_second: float, seconds: int) -> Report:
    flags = ["--per-datagram=1000", f"--definitions={sample.definitions}"]
    return sample.bench(megabytes_per_second, seconds, *flags)


def holds(report: Report, seconds: int) -> bool:
    """Whether the sender kept its pace, and every event and result came in time."""
    return bool(
        report["seconds"] < seconds * 1.02
        and report["consumed"] == report["sent"]
        and report["results_missing"] == report["doubled"] == 0
        and report["freshness_seconds"]["p99"] <= FRESHNESS_SECONDS_MAX
    )


def ceiling(sample: Sample, seconds: int) -> float:
    """The last step up from the sustained rate that holds, or the first step down."""
    rate = float(SUSTAINED_MEGABYTES_PER_SECOND)
    is_rising = holds(run(sample, rate, seconds), seconds)
    for _ in range(STEPS_MAX):
        last, rate = rate, rate * STEP if is_rising else rate / STEP
        if holds(run(sample, rate, seconds), seconds) != is_rising:
            return min(last, rate)
    raise SystemExit(f"no ceiling was found as far as {rate:.0f} MB/s")


def idle_share(binary: str, seconds: int) -> float:
    """Of one core."""
    with start(binary) as cluster:
        time.sleep(3)
        before = cluster.cpu_seconds()
        time.sleep(seconds)
        return (cluster.cpu_seconds() - before) / seconds
