"""What each system spends to take in one event to a datagram or message, in µs of CPU."""

import gzip
import itertools
import subprocess
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import jetstream
from samples import Incomplete, Sample
from testbed import Daemon, free_port, kill_all, reap, seconds_until

HERE = Path(__file__).parent

# Low enough that every system keeps up on two cores.
MEGABYTES_PER_SECOND = 30

# Bounds the time of a round, since NATS is sent events as fast as it takes them.
NATS_EVENTS_MAX = 200_000


def epochring(sample: Sample, seconds: int) -> float:
    report = sample.bench(MEGABYTES_PER_SECOND, seconds)
    if not report["sent"] == report["stored"] == report["consumed"] or report["doubled"]:
        raise Incomplete(f"epochring: {report}")
    return float(report["cpu_microseconds_per_event"])


def send_to(port: int, sample: Sample, seconds: int) -> int:
    seconds_until(lambda: f"0100007F:{port:04X} " in Path("/proc/net/udp").read_text())
    return int(sample.bench(MEGABYTES_PER_SECOND, seconds, f"--to=udp://127.0.0.1:{port}")["sent"])


def floor(sample: Sample, seconds: int) -> float:
    program, port = sample.path.with_name("floor"), free_port()
    subprocess.run(["cc", "-O2", "-o", program, HERE / "floor.c"], check=True)
    with subprocess.Popen([program, str(port)], stdout=subprocess.PIPE) as receiver:
        sent = send_to(port, sample, seconds)
        cpu_seconds = reap(receiver)
        if (received := int(receiver.communicate()[0])) != sent:
            raise Incomplete(f"the bare loop got {received} of {sent}")
    return cpu_seconds * 1e6 / sent


def rsyslog(zip_level: int, sample: Sample, seconds: int) -> float:
    with tempfile.TemporaryDirectory(dir=sample.path.parent) as home, ExitStack() as stack:
        port, settings = free_port(), (HERE / "rsyslog.conf").read_text()
        for word, value in {"home": home, "port": port, "zip_level": zip_level}.items():
            settings = settings.replace(f"{{{word}}}", str(value))
        Path(home, "conf").write_text(settings)
        command = ["rsyslogd", "-n", "-f", f"{home}/conf", "-i", f"{home}/pid"]
        daemon = Daemon(command, Path(home, "log"))
        stack.callback(daemon.kill)
        sent = send_to(port, sample, seconds)
        seconds_until(partial(is_idle, daemon))
        daemon.process.terminate()
        cpu_seconds = reap(daemon.process)
        with (gzip.open if zip_level else open)(f"{home}/events", "rb") as lines:
            numbers = {line.split(b",", 1)[0] for line in lines if line.endswith(b"}\n")}
        if len(numbers) != sent:
            raise Incomplete(f"rsyslog stored {len(numbers)} of {sent}")
    return cpu_seconds * 1e6 / sent


def nats(sample: Sample, seconds: int) -> float:
    count = min(sample.rate(MEGABYTES_PER_SECOND) * seconds, NATS_EVENTS_MAX)
    lines = itertools.islice(itertools.cycle(sample.lines), count)
    events = [b'{"bench_seq":%d,%s' % (number, line[1:]) for number, line in enumerate(lines)]
    with tempfile.TemporaryDirectory(dir=sample.path.parent) as home, ExitStack() as stack:
        servers: list[Daemon] = []
        stack.callback(kill_all, servers)
        client = jetstream.Client(jetstream.start(Path(home), servers)[0])
        leader = jetstream.Client(int(client.info()["cluster"]["leader"].removeprefix("s")))
        stored = leader.info()["state"]["messages"]
        before = sum(server.cpu_seconds() for server in servers)
        leader.publish("event", events)
        seconds_until(lambda: not any(it.get("lag") for it in leader.info()["cluster"]["replicas"]))
        cpu_seconds = sum(server.cpu_seconds() for server in servers) - before
        if (stored := leader.info()["state"]["messages"] - stored) != count:
            raise Incomplete(f"NATS stored {stored} of {count}")
    return cpu_seconds * 1e6 / count


def is_idle(daemon: Daemon) -> bool:
    before = daemon.cpu_seconds()
    time.sleep(0.3)
    return before == daemon.cpu_seconds()


SYSTEMS: dict[str, Callable[[Sample, int], float]] = {
    "epochring": epochring,
    "rsyslog": partial(rsyslog, 0),
    "rsyslog with gzip": partial(rsyslog, 6),
    "NATS": nats,
    "a bare loop": floor,
}
