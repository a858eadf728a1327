"""Sends numbered events and reads them back, and writes down all that the checker needs."""

import json
import random
import socket
import subprocess
import threading
import time
from collections.abc import Callable
from pathlib import Path

from lab import Host, Json

UDP_PORT = 8514
BURST, BURST_PAUSE_SECONDS = 10, 0.1
READ_SECONDS = 20


class Stream:
    """The events of one run of a relocator.

    UDP has no acknowledgements, but a relocator seals in order and keeps books. So if it has
    received all that was sent, its counts say which events are safe.
    """

    def __init__(self, host: Host, name: str, status: Json) -> None:
        self.host, self.name = host, name
        self.recovered: int = status["books"]["received"]
        self.sent = self.arrived = self.sealed = self.stored = 0

    def send(self, udp: socket.socket) -> list[str]:
        lines = []
        for n in range(self.sent, self.sent + BURST):
            text = random.Random(f"{self.name} {n}").randbytes(n % 200).hex()
            event = {"epoch": int(time.time()), "type": f"t{n % 3}", "run": self.name, "n": n}
            lines.append(json.dumps({**event, "text": text}, separators=(",", ":")))
        udp.sendto("\n".join(lines).encode(), (self.host.address, UDP_PORT))
        self.sent += BURST
        return lines

    def audit(self) -> None:
        status = self.host.status()
        if status:
            books = status["books"]
            if books["received"] - self.recovered == self.sent and not books["dropped"]:
                self.arrived = self.sent
            stored = books["stored"] - self.recovered
            sealed = stored + status["clusters"][0]["waiting"]
            self.stored = max(self.stored, min(stored, self.arrived))
            self.sealed = max(self.sealed, min(sealed, self.arrived))


class Load:
    def __init__(self, binary: str, home: Path, cluster: Callable[[], str]) -> None:
        self.binary, self.home, self.cluster = binary, home, cluster
        self.streams: list[Stream] = []
        self.live: dict[str, Stream] = {}
        # Held while a stream sends or is audited, so that a restart cannot fall in between.
        self.turns: dict[str, threading.Lock] = {}
        self.done = threading.Event()
        self.threads: list[threading.Thread] = []
        self.began = int(time.time())
        (home / "reads").mkdir()

    def start(self, relocators: list[Host]) -> None:
        for host in relocators:
            self.turns[host.name] = threading.Lock()
            self.attach(host)
            self.threads.append(threading.Thread(target=self.feed, args=(host,), daemon=True))
        self.threads.append(threading.Thread(target=self.read, args=(relocators,), daemon=True))
        for thread in self.threads:
            thread.start()

    def attach(self, host: Host) -> None:
        """Sends to a relocator that has just started."""
        while not (status := host.status()):
            host.check_alive()
        self.streams.append(Stream(host, f"{host.name}.{len(self.streams)}", status))
        self.live[host.name] = self.streams[-1]

    def detach(self, host: Host) -> None:
        with self.turns[host.name]:
            del self.live[host.name]

    def feed(self, host: Host) -> None:
        udp = socket.socket(type=socket.SOCK_DGRAM)
        with udp, (self.home / f"sent-{host.name}.jsonl").open("w") as sent:
            while not self.done.wait(BURST_PAUSE_SECONDS):
                with self.turns[host.name]:
                    if stream := self.live.get(host.name):
                        stream.audit()
                        sent.writelines(f"{line}\n" for line in stream.send(udp))

    def read(self, hosts: list[Host]) -> None:
        """Reads recent and older ranges, from where partitions are felt."""
        chance, number = random.Random(), 0
        while not self.done.wait(0.3):
            now = int(time.time())
            until = now + 1 if number % 2 else chance.randint(self.began, now) + 1
            self.read_range(f"{number:05}", chance.choice(hosts), until - READ_SECONDS, until)
            number += 1

    def read_range(self, name: str, host: Host, start: int, until: int) -> None:
        stored = {stream.name: stream.stored for stream in list(self.streams)}
        nodes = self.cluster().split(",")
        random.shuffle(nodes)
        command = [self.binary, "read", f"--from={start}", f"--until={until}"]
        command = [*host.inside, *command, "--cluster", ",".join(nodes)]
        read = subprocess.run(command, check=False, capture_output=True, text=True, timeout=600)
        report = {"from": start, "until": until, "stored": stored, "status": read.returncode}
        report |= {"errors": read.stderr, "events": read.stdout.splitlines()}
        (self.home / "reads" / f"{name}.json").write_text(json.dumps(report))

    def stop(self) -> None:
        self.done.set()
        for thread in self.threads:
            thread.join()

    def is_all_stored(self) -> bool:
        for stream in self.live.values():
            stream.audit()
        return all(stream.stored == stream.sent for stream in self.live.values())

    def write_acknowledgements(self) -> None:
        sealed = {stream.name: stream.sealed for stream in self.streams}
        (self.home / "acknowledged.json").write_text(json.dumps(sealed))
