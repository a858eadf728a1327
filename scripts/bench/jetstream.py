"""The peer: three NATS servers with one stream of three replicas on files."""

import json
import socket
from pathlib import Path
from typing import Any

from testbed import Daemon, free_port, seconds_until

WINDOW = 1000


class Client:
    def __init__(self, port: int) -> None:
        self.socket = socket.create_connection(("127.0.0.1", port), timeout=60)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.reader = self.socket.makefile("rb")
        self.inbox = f"inbox{self.socket.getsockname()[1]}"
        hello = json.dumps({"verbose": False, "headers": True, "no_responders": True})
        self.socket.sendall(f"CONNECT {hello}\r\nSUB {self.inbox} 1\r\n".encode())

    def request(self, subject: str, body: bytes) -> bytes:
        self.socket.sendall(f"PUB {subject} {self.inbox} {len(body)}\r\n".encode() + body + b"\r\n")
        while words := self.reader.readline().split():
            if words[0] == b"PING":
                self.socket.sendall(b"PONG\r\n")
            elif words[0] in (b"MSG", b"HMSG"):
                headers = int(words[-2]) if words[0] == b"HMSG" else 0
                return self.reader.read(int(words[-1]) + 2)[headers:-2]
        raise ConnectionError("the server hung up")

    def put(self, key: str, value: bytes) -> None:
        if "seq" not in json.loads(self.request(f"values.{key}", value)):
            raise RuntimeError(f"{key} was not stored")

    def publish(self, key: str, values: list[bytes]) -> None:
        """The cheapest safe way: only the last of each window asks for an acknowledgement."""
        subject = f"values.{key}".encode()
        for start in range(0, len(values), WINDOW):
            *unanswered, last = values[start : start + WINDOW]
            frames = (b"PUB %s %d\r\n%s\r\n" % (subject, len(it), it) for it in unanswered)
            self.socket.sendall(b"".join(frames))
            self.put(key, last)

    def info(self) -> dict[str, Any]:
        return dict(json.loads(self.request("$JS.API.STREAM.INFO.values", b"")))

    def get(self, key: str) -> bytes:
        return self.request(f"$JS.API.DIRECT.GET.values.values.{key}", b"")


def start(home: Path, daemons: list[Daemon]) -> list[int]:
    """Adds the servers to `daemons`, and returns their ports once the stream takes writes."""
    ports, routes = ([free_port() for _ in range(3)] for _ in range(2))
    urls = [f"nats://127.0.0.1:{port}" for port in routes]
    for port, url in zip(ports, urls, strict=True):
        own = ["-a", "127.0.0.1", "-p", str(port), "-n", f"s{port}", "-sd", str(home / f"s{port}")]
        cluster = ["--cluster_name", "bench", "--cluster", url, "--routes", ",".join(urls)]
        daemons.append(Daemon(["nats-server", "-js", *own, *cluster], home / f"s{port}.log"))
    stream = {"name": "values", "subjects": ["values.*"], "num_replicas": 3, "allow_direct": True}

    def is_ready() -> bool:
        try:
            client = Client(ports[0])
            client.socket.settimeout(2)
            client.request("$JS.API.STREAM.CREATE.values", json.dumps(stream).encode())
            client.put("probe", b"probe")
        except (OSError, ValueError, RuntimeError):
            return False
        return True

    seconds_until(is_ready)
    return ports
