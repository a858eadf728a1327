"""Daemons on free loopback ports, and what Linux says that they use."""

import http.client
import json
import os
import socket
import struct
import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

MIB = 2**20


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port: int = probe.getsockname()[1]
        return port


def seconds_until(holds: Callable[[], object]) -> float:
    began = time.monotonic()
    while not holds():
        if time.monotonic() - began > 120:
            raise TimeoutError("a daemon did not get there")
        time.sleep(0.01)
    return time.monotonic() - began


def reap(process: subprocess.Popen[bytes]) -> float:
    """Waits for it to end, and returns its CPU-seconds."""
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode != 0:
        raise SystemExit(f"{process.args!r} ended with {process.returncode}")
    return usage.ru_utime + usage.ru_stime


class Daemon:
    def __init__(self, command: list[str], log: Path) -> None:
        self.command, self.log = command, log
        self.start()

    def start(self) -> None:
        with self.log.open("ab") as log:
            self.process = subprocess.Popen(self.command, stdin=subprocess.PIPE, stderr=log)

    def kill(self) -> None:
        self.process.kill()
        self.process.communicate()

    def proc(self, name: str) -> Path:
        return Path(f"/proc/{self.process.pid}/{name}")

    def cpu_seconds(self) -> float:
        fields = self.proc("stat").read_text().rsplit(")", 1)[1].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    def memory_mib(self, field: str = "VmRSS") -> int:
        return int(self.proc("status").read_text().split(f"{field}:")[1].split()[0]) // 1024

    def open_files(self) -> int:
        return len(os.listdir(self.proc("fd")))


def kill_all(daemons: list[Daemon]) -> None:
    while daemons:
        daemons.pop().kill()


class Node(Daemon):
    def __init__(self, binary: str, folder: Path, port: int, flags: list[str]) -> None:
        self.folder, self.port = folder, port
        own = [f"--name={folder.name}", f"--dir={folder}", f"--listen=127.0.0.1:{port}"]
        command = [binary, "node", "--stop-with-stdin", *own, *flags]
        super().__init__(command, folder.with_suffix(".log"))

    def connect(self) -> http.client.HTTPConnection:
        return http.client.HTTPConnection("127.0.0.1", self.port, timeout=60)

    def status(self) -> dict[str, Any]:
        try:
            return dict(json.loads(call(self.connect(), "GET", "/v1/status")))
        except ConnectionError:
            return {}

    def is_calm(self) -> bool:
        status = self.status()
        return status.get("phase") == "member" and not status["tasks"] and not status["suspects"]

    def disk_bytes(self) -> int:
        du = ["du", "--summarize", "--block-size=1", str(self.folder)]
        # It complains of files that expire while it counts.
        return int(subprocess.run(du, check=False, capture_output=True).stdout.split()[0])


def call(link: http.client.HTTPConnection, method: str, path: str, body: bytes = b"") -> bytes:
    headers = {"Content-Type": "application/octet-stream", "X-Epochring-Protocol": "2"}
    link.request(method, path, body or None, headers)
    response = link.getresponse()
    answer = response.read()
    if response.status not in (200, 204):
        raise RuntimeError(f"{method} {path}: {response.status} {answer!r}")
    return answer


def put_many(link: http.client.HTTPConnection, keys: list[str], value: bytes) -> None:
    """The relocator's own call: a MessagePack array of [bucket, key, value, keep]."""
    data = b"\xc6" + struct.pack(">I", len(value)) + value
    puts = (b"\x94\xa6events\xd9%c%s%s\xc0" % (len(key), key.encode(), data) for key in keys)
    call(link, "POST", "/v1/batch/put", b"\xdc" + struct.pack(">H", len(keys)) + b"".join(puts))
