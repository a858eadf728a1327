#!/usr/bin/env python3
"""Runs every role under a steady load, with tokens and TLS, and checks that nothing grows.

The first two retentions are for filling up. Of the rest, the last third may be no higher than the
first, beyond a margin. It prints a table, and fails if a line is not level or the books are off.
"""

import argparse
import http.server
import json
import os
import statistics
import subprocess
import sys
import tempfile
import threading
from collections import defaultdict
from contextlib import ExitStack
from pathlib import Path

import samples
from cluster import Cluster, start
from testbed import MIB, free_port, seconds_until

ROUND_SECONDS = 60
LOOK_SECONDS = 5
LINES_PER_LOOK = 2500

# A line is level if it rises by less than this share and this much.
MARGIN = 0.1
SLACK = {"memory, MiB": 4, "disk, MiB": 4, "open files": 4}

Readings = dict[tuple[str, str], list[float]]


class Webhook(http.server.BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        self.rfile.read(int(self.headers["content-length"]))
        self.send_response(204)
        self.end_headers()

    def log_message(self, format: str, *args: object) -> None:
        pass


def secure(binary: str, home: Path) -> None:
    """Sets the variables by which every role and command gets its token and certificate."""
    key, certificate, secret, tokens = (
        str(home / it) for it in ("key", "cert", "secret", "tokens")
    )
    openssl = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -subj /CN=soak"
    names = "-addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:false"
    command = [*openssl.split(), *names.split(), "-keyout", key, "-out", certificate]
    subprocess.run(command, check=True, capture_output=True)
    subprocess.run([binary, "token", "secret", secret], check=True)
    add = [binary, "token", "add", "soak", "--role=admin", f"--tokens-file={tokens}"]
    token = subprocess.run(add, check=True, capture_output=True, text=True).stdout
    named = {"TLS_CA": certificate, "TLS_CERT": certificate, "TLS_KEY": key, "TOKEN": token}
    named |= {"SECRET_FILE": secret, "TOKENS_FILE": tokens}
    os.environ.update({f"EPOCHRING_{name}": value for name, value in named.items()})


def define(cluster: Cluster, sample: samples.Sample, webhook: str, retention: int) -> None:
    cluster.run("cluster", "retention", f"{retention}s")
    cluster.run("substream", "apply", str(sample.definitions))
    cluster.run("graph", "add", "statuses", "--by=status")
    cluster.run("alert", "add", "busy", "--graph=statuses", "--above=1000", f"--webhook={webhook}")
    cluster.run("sink", "add", "copy", "--type=log", f"--webhook={webhook}")
    cluster.run("index", "add", "hosts", "--type=log", "--fields=host")


def start_clients(cluster: Cluster, stack: ExitStack, log: Path) -> dict[str, list[int]]:
    """Returns the process ids of every role."""
    agent = ["agent", f"--file=log={log}", f"--dir={cluster.home}/agent", "--udp=127.0.0.1:0"]
    clients = {
        "agent": [*agent, f"--http=127.0.0.1:{free_port()}"],
        "archiver": ["archive", f"--to={log.parent}/archive", "--type=log", "--every=30s"],
        "consumer": ["tail", "--substream=filter-1", "--cursor=soak"],
    }
    roles: dict[str, list[int]] = defaultdict(list, up=[cluster.pid])
    for process in cluster.about["processes"]:
        roles[process["role"]].append(process["pid"])
    for role, words in clients.items():
        client = subprocess.Popen(cluster.command(*words, "--log=warn"), stdout=subprocess.DEVNULL)
        stack.callback(stack.enter_context(client).terminate)
        roles[role].append(client.pid)
    return roles


def with_children(pid: int) -> list[int]:
    lists = Path(f"/proc/{pid}/task").glob("*/children")
    return [pid, *(int(child) for path in lists for child in path.read_text().split())]


def look(cluster: Cluster, roles: dict[str, list[int]], readings: Readings) -> None:
    """A companion counts with its workers. A process of a role that has died is an error."""
    for role, pids in roles.items():
        memory, files = 0.0, 0
        for pid in pids:
            for one in with_children(pid) if role == "companion" else [pid]:
                try:
                    status = Path(f"/proc/{one}/status").read_text()
                    memory += int(status.split("RssAnon:")[1].split()[0]) / 1024
                    files += len(os.listdir(f"/proc/{one}/fd"))
                except (OSError, IndexError):
                    if one == pid:
                        raise SystemExit(f"the {role} has died") from None
        readings["memory, MiB", role].append(memory)
        readings["open files", role].append(files)
    for role in ("node", "relocator", "agent"):
        # It complains of files that expire while it counts.
        du = ["du", "--summarize", "--block-size=1", *map(str, cluster.home.glob(f"{role}*"))]
        lines = subprocess.run(du, check=False, capture_output=True).stdout.splitlines()
        readings["disk, MiB", role].append(sum(int(line.split()[0]) for line in lines) / MIB)


def judge(readings: Readings, filling_looks: int) -> bool:
    print("| measure | role | first third | second | last | peak |\n|---|---|---|---|---|---|")
    are_level = True
    for (measure, role), values in sorted(readings.items()):
        full = values[filling_looks:]
        third = len(full) // 3
        first, second, last = (statistics.mean(full[at * third :][:third]) for at in range(3))
        is_level = last <= first * (1 + MARGIN) + SLACK[measure]
        shown = f"{last:.0f}" if is_level else f"**{last:.0f}**"
        print(f"| {measure} | {role} | {first:.0f} | {second:.0f} | {shown} | {max(full):.0f} |")
        are_level &= is_level
    return are_level


def balance(cluster: Cluster, sent: int) -> bool:
    def books() -> samples.Report:
        status = json.loads(cluster.run("cluster", "status", "--json"))
        return dict(status["relocators"][0]["relocator"]["books"])

    seconds_until(lambda: books()["received"] >= sent or books()["dropped"])
    seconds_until(lambda: books()["pending"] == 0)
    final = books()
    print(f"\nsent {sent:,}; the books: {json.dumps(final)}")
    return bool(sent == final["received"] == final["stored"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of the public data")
    parser.add_argument("--binary", default="target/release/epochring")
    parser.add_argument("--minutes", type=int, default=30)
    parser.add_argument("--retention", type=int, default=120, help="in seconds")
    parser.add_argument("--megabytes", type=float, default=50, help="of JSON a second")
    args = parser.parse_args()
    binary = str(Path(args.binary).resolve())

    with ExitStack() as stack:
        home = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        sample, log = samples.load("access", binary, args.data, home), home / "app.log"
        secure(binary, home)
        webhook = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Webhook)
        threading.Thread(target=webhook.serve_forever, daemon=True).start()
        cluster = stack.enter_context(start(binary))
        define(cluster, sample, f"http://127.0.0.1:{webhook.server_port}", args.retention)
        roles, sent = start_clients(cluster, stack, log), 0
        readings: Readings = defaultdict(list)
        load = [f"--rate={sample.rate(args.megabytes)}", f"--seconds={ROUND_SECONDS}"]
        load += ["--per-datagram=1000", f"--to=udp://{cluster.about['udp']}", "--json"]
        ask = ["curl", "--silent", "--fail-with-body", "--noproxy", "*", "--header", "@-"]
        ask += ["--cacert", os.environ["EPOCHRING_TLS_CA"], f"{cluster.about['console']}/v1/sql"]
        ask += ["--data", "SELECT status, count(*) FROM events WHERE type = 'log' GROUP BY 1"]
        for minute in range(args.minutes):
            command = [binary, "bench", str(sample.path), *load]
            sender = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE))
            while sender.poll() is None:
                with log.open("ab") as lines:
                    sent += LINES_PER_LOOK
                    lines.writelines(line + b"\n" for line in sample.lines[:LINES_PER_LOOK])
                look(cluster, roles, readings)
                try:
                    sender.wait(LOOK_SECONDS)
                except subprocess.TimeoutExpired:
                    continue
            sent += json.loads(sender.communicate()[0])["sent"]
            header = f"Authorization: Bearer {os.environ['EPOCHRING_TOKEN']}"
            subprocess.run(ask, input=header, text=True, check=True, stdout=subprocess.DEVNULL)
            memory = {role: round(readings["memory, MiB", role][-1]) for role in roles}
            print(f"minute {minute + 1}, MiB: {memory}", file=sys.stderr)
        is_level = judge(readings, 2 * args.retention // LOOK_SECONDS)
        if not (balance(cluster, sent) and is_level):
            raise SystemExit("a figure in bold is not level, or an event is not stored")


if __name__ == "__main__":
    main()
