"""The events that a comparison runs on, and `epochring bench` on them."""

import json
import subprocess
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

FILES = {
    "wikipedia": "events/wikipedia_edits.ndjson",
    "usgs": "events/usgs_earthquakes.ndjson",
    "github": "events/github_events_2021.ndjson",
}
ACCESS_LOG = "access/elastic_apache_combined.log"
NAMES = ["access", *FILES]

Report = dict[str, Any]


class Incomplete(Exception):
    """A system lost or altered events, so what it cost says nothing."""


@dataclass
class Sample:
    name: str
    binary: str
    path: Path
    lines: list[bytes]

    @property
    def event_bytes(self) -> float:
        return self.path.stat().st_size / len(self.lines)

    @property
    def definitions(self) -> Path:
        return Path(__file__).parent / f"definitions/{self.name}.toml"

    def programs(self) -> dict[str, dict[str, str]]:
        return tomllib.loads(self.definitions.read_text())

    def rate(self, megabytes_per_second: float) -> int:
        return round(megabytes_per_second * 1e6 / self.event_bytes)

    def bench(self, megabytes_per_second: float, seconds: int, *flags: str) -> Report:
        load = [f"--rate={self.rate(megabytes_per_second)}", f"--seconds={seconds}"]
        command = [self.binary, "bench", str(self.path), "--json", *load, *flags]
        done = subprocess.run(command, cwd=self.path.parent, capture_output=True, check=False)
        if done.returncode != 0:
            raise SystemExit(done.stderr.decode())
        return dict(json.loads(done.stdout))


def load(name: str, binary: str, data: Path, home: Path) -> Sample:
    if name in FILES:
        events = (data / FILES[name]).read_bytes()
    else:
        # It exits with an error, for the one line of this log that is cut short.
        command = [binary, "import", "--dry-run", "--type=access", str(data / ACCESS_LOG)]
        done = subprocess.run(command, capture_output=True, check=False)
        if not (events := done.stdout):
            raise SystemExit(done.stderr.decode())
    path = home / f"{name}.ndjson"
    path.write_bytes(events)
    return Sample(name, binary, path, events.splitlines())
