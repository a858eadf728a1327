"""An `epochring up` of three nodes, on free loopback ports and in a temporary folder."""

import json
import os
import subprocess
import tempfile
import time
import urllib.request
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any


class Cluster:
    def __init__(
        self, binary: str, stack: ExitStack, flags: list[str], settings: dict[str, str]
    ) -> None:
        self.binary, self.stack, self.flags = binary, stack, flags
        self.home = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        self.start(settings)

    def start(self, settings: dict[str, str]) -> None:
        command = [self.binary, "up", "--free-ports", "--stop-with-stdin", "--log=error"]
        command += [f"--dir={self.home}", *self.flags]
        self.up = subprocess.Popen(command, stdin=subprocess.PIPE, env=os.environ | settings)
        self.pid = self.stack.enter_context(self.up).pid
        while not (self.home / "cluster.json").exists():
            if self.up.poll() is not None:
                raise SystemExit("the cluster did not start")
            time.sleep(0.05)
        self.about: dict[str, Any] = json.loads((self.home / "cluster.json").read_text())

    def restart(self, **settings: str) -> None:
        """On the same data, and on other ports."""
        self.up.terminate()
        self.up.wait()
        self.start(settings)

    def command(self, *arguments: str) -> list[str]:
        return [self.binary, *arguments, f"--cluster={self.about['cluster']}"]

    def run(self, *arguments: str) -> str:
        done = subprocess.run(self.command(*arguments), capture_output=True, text=True, check=False)
        if done.returncode != 0:
            raise SystemExit(done.stderr)
        return done.stdout

    def tail(self, output: IO[bytes] | int, *flags: str) -> subprocess.Popen[bytes]:
        command = self.command("tail", "--from=now", "--fallback=wait", *flags)
        process = self.stack.enter_context(subprocess.Popen(command, stdout=output))
        self.stack.callback(process.kill)
        return process

    def node_status(self) -> dict[str, Any]:
        """Of the first node. Each of the three has a copy of everything."""
        with urllib.request.urlopen(f"{self.about['cluster'].split(',')[0]}/v1/status") as answer:
            return dict(json.load(answer))

    def node_bytes(self) -> int:
        """What the first node's whole folder takes on the disk."""
        du = ["du", "--summarize", "--block-size=1", str(self.home / "node-1")]
        # It complains of files that go while it counts.
        return int(subprocess.run(du, check=False, capture_output=True).stdout.split()[0])

    def peak_bytes(self) -> int:
        """The sum of the most memory that each process has had."""
        texts = (Path(f"/proc/{it['pid']}/status").read_text() for it in self.about["processes"])
        return 1024 * sum(int(text.split("VmHWM:")[1].split()[0]) for text in texts)

    def cpu_seconds(self, role: str | None = None) -> float:
        """Of a role's processes, or of all, and of their children, living or not."""
        processes = [{"pid": self.pid, "role": "up"}, *self.about["processes"]]
        roots = {str(it["pid"]) for it in processes if role in (it["role"], None)}
        ticks = 0
        for path in Path("/proc").glob("[0-9]*/stat"):
            try:
                fields = path.read_text().rsplit(")", 1)[1].split()
            except OSError:
                continue
            if path.parent.name in roots or fields[1] in roots:
                ticks += sum(map(int, fields[11:15]))
        return ticks / os.sysconf("SC_CLK_TCK")


@contextmanager
def start(binary: str, *flags: str, **settings: str) -> Iterator[Cluster]:
    with ExitStack() as stack:
        yield Cluster(binary, stack, list(flags), settings)
