"""Hosts in network namespaces of their own, on one bridge, and the processes that run on them."""

import http.client
import json
import os
import signal
import subprocess
import sys
import time
import urllib.request
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from power import Journal

SUBNET = "10.77"
INSIDE = "EPOCHRING_FAULT_LAB"
NOBODY = "02:00:00:00:ff:ff"
TIMEOUT_SECONDS = 240

Json = dict[str, Any]
DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def enter() -> None:
    """Starts this program again in a namespace that has nothing but the bridge."""
    if INSIDE not in os.environ:
        as_root = [] if os.geteuid() == 0 else ["--user", "--map-root-user"]
        command = ["unshare", *as_root, "--net", sys.executable, *sys.argv]
        os.execvpe("unshare", command, {**os.environ, INSIDE: "1"})
    ip([], "link add hub type bridge", f"addr add {SUBNET}.255.1/16 dev hub", "link set hub up")


def ip(prefix: list[str], *commands: str) -> None:
    script = "".join(f"{command}\n" for command in commands)
    subprocess.run([*prefix, "ip", "-batch", "-"], input=script, text=True, check=True, timeout=30)


def wait_until(what: str, holds: Callable[[], object]) -> None:
    deadline = time.monotonic() + TIMEOUT_SECONDS
    while not holds():
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting until {what}")
        time.sleep(0.05)


class Host:
    """One machine with one daemon. Both end with this program, however that ends."""

    count = 0

    def __init__(self, name: str, home: Path, port: int, library: Path | None = None) -> None:
        """With the `library` of power.py, its power can be cut."""
        self.library = library
        self.journal: Journal | None = None
        Host.count += 1
        self.name, self.dir, self.log = name, home / name, home / f"{name}.log"
        self.address = f"{SUBNET}.{Host.count // 250}.{Host.count % 250 + 1}"
        self.url = f"http://{self.address}:{port}"
        self.command: list[str] = []
        self.process: subprocess.Popen[bytes] | None = None
        self.holder = subprocess.Popen(["unshare", "--net", "cat"], stdin=subprocess.PIPE)
        namespace, ours = f"/proc/{self.holder.pid}/ns/net", os.readlink("/proc/self/ns/net")
        wait_until("it has a namespace", lambda: os.readlink(namespace) != ours)
        self.inside = ["nsenter", f"--net={namespace}"]
        ip(
            [],
            f"link add v{Host.count} type veth peer name eth0 netns {self.holder.pid}",
            f"link set v{Host.count} master hub up",
        )
        ip(self.inside, f"addr add {self.address}/16 dev eth0", "link set eth0 up")

    def start(self) -> None:
        command = [*self.inside, *self.command, "--stop-with-stdin", "--dir", str(self.dir)]
        self.journal = Journal(self.dir, self.library) if self.library else None
        env = self.journal.env if self.journal else None
        with self.log.open("ab") as log:
            process = subprocess.Popen(command, stdin=subprocess.PIPE, stderr=log, env=env)
        self.process = process
        wait_until(f"{self.name} listens", lambda: process.poll() is not None or self.status())
        self.check_alive()

    def check_alive(self) -> None:
        if self.process and self.process.poll() is not None:
            raise RuntimeError(f"{self.name} ended by itself; see {self.log}")

    def send(self, number: signal.Signals) -> None:
        if self.process:
            self.process.send_signal(number)

    def end(self, number: signal.Signals = signal.SIGKILL) -> None:
        process, self.process = self.process, None
        if process:
            process.send_signal(number)
            process.wait(TIMEOUT_SECONDS)
            if process.stdin:
                process.stdin.close()

    def scrap(self) -> None:
        self.end()
        self.holder.communicate(timeout=TIMEOUT_SECONDS)

    def status(self) -> Json | None:
        try:
            with DIRECT.open(f"{self.url}/v1/status", timeout=1) as answer:
                status: Json = json.load(answer)
                return status
        except (OSError, http.client.HTTPException):
            return None

    def lose_packets_to(self, others: Iterable["Host"]) -> None:
        """They vanish without an error, as on a real network."""
        lies = (f"neigh replace {o.address} lladdr {NOBODY} dev eth0 nud permanent" for o in others)
        ip(self.inside, *lies)

    def reconnect(self) -> None:
        ip(self.inside, "neigh flush dev eth0 nud permanent")
