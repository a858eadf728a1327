#!/usr/bin/env python3
"""Judges the folder that run.py leaves: what was sent, acknowledged, read, and is on the disks."""

import json
import sys
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import disks

PROBLEMS = [
    "acknowledged events lost",
    "events doubled",
    "events altered",
    "reads incomplete in silence",
    "gaps reported",
    "keys not on all their owners",
]


class Event(NamedTuple):
    run: str
    n: int
    epoch: int


def is_retired(record_key: bytes, compacted: dict[str, Any]) -> bool:
    bucket, key = record_key.decode(errors="replace").split("\0", 1)
    if bucket == "commits":
        return int(key.split(":")[0]) < int(compacted["commits_from"])
    if bucket in ("event-blocks", "block-catalog"):
        return f"{bucket}\0{key}" not in compacted["blocks"]
    return bucket in ("events", "epochs")


class Checker:
    def __init__(self, home: Path) -> None:
        self.home = home
        self.problems: dict[str, list[str]] = {problem: [] for problem in PROBLEMS}
        self.sent: dict[str, Event] = {}
        for path in home.glob("sent-*.jsonl"):
            for line in path.read_text().splitlines():
                event = json.loads(line)
                self.sent[line] = Event(event["run"], event["n"], event["epoch"])

    def missing(
        self, source: str, lines: list[str], errors: str, due: Iterable[Event]
    ) -> list[str]:
        """Notes what is wrong with the lines of one reader, and returns what they lack."""
        counts = Counter(lines)
        for problem, found in (
            ("events doubled", [line for line, count in counts.items() if count > 1]),
            ("events altered", [line for line in counts if line not in self.sent]),
            ("gaps reported", [line for line in errors.splitlines() if "cannot read" in line]),
        ):
            self.problems[problem] += [f"{source}: {line[:200]}" for line in found]
        seen = {self.sent.get(line) for line in counts}
        return [f"{source}: {event}" for event in due if event not in seen]

    def check_reads(self) -> str:
        sealed = json.loads((self.home / "acknowledged.json").read_text())
        acknowledged = [event for event in self.sent.values() if event.n < sealed[event.run]]
        followed = (self.home / "followed.jsonl").read_text().splitlines()
        errors = (self.home / "follower.log").read_text()
        lost = self.missing("the follower", followed, errors, acknowledged)
        answered = refused = 0
        for path in sorted(self.home.glob("reads/*.json")):
            read = json.loads(path.read_text())
            source, stored, seconds = path.name, read["stored"], range(read["from"], read["until"])
            if path.stem.startswith("all"):
                lost += self.missing(source, read["events"], read["errors"], acknowledged)
                continue
            due = (e for e in acknowledged if e.epoch in seconds and e.n < stored.get(e.run, 0))
            lacking = self.missing(source, read["events"], read["errors"], due)
            if read["status"] == 0:
                self.problems["reads incomplete in silence"] += lacking[:1]
            answered, refused = answered + (read["status"] == 0), refused + (read["status"] != 0)
        self.problems["acknowledged events lost"] = lost
        if not (acknowledged and answered and (self.home / "reads/all.json").exists()):
            sys.exit("the run proves nothing: no event was acknowledged, or no read answered")
        return (
            f"{len(self.sent)} events sent, {len(acknowledged)} acknowledged; "
            f"{answered} reads answered, {refused} refused"
        )

    def check_disks(self) -> str:
        names = (self.home / "nodes.txt").read_text().split()
        listed = disks.members(self.home / names[0])
        if sorted(member["name"] for member in listed) != sorted(names):
            sys.exit(f"the ring should be of {names}, and is of {listed}")
        held = {name: set(disks.sound_records(self.home / name)) for name in names}
        newest = dict(sorted(set().union(*held.values())))
        compacted = json.loads((self.home / "compacted.json").read_text())
        # A retired record may still lie in a file of one node, and be gone from another's.
        newest = {key: it for key, it in newest.items() if not is_retired(key, compacted)}
        newest = dict.fromkeys(map(str.encode, compacted["blocks"]), 0) | newest
        placement = disks.Placement(listed)
        for key, version in newest.items():
            lacking = [name for name in placement.owners(key) if (key, version) not in held[name]]
            if lacking:
                self.problems["keys not on all their owners"].append(f"{key!r} lacks {lacking}")
        if not newest:
            sys.exit("the disks hold no records")
        return f"{len(newest)} keys on {len(names)} nodes"


def main() -> int:
    if len(sys.argv) != 2:
        sys.exit(f"usage: {sys.argv[0]} FOLDER")
    checker = Checker(Path(sys.argv[1]))
    print(f"{checker.check_reads()}; {checker.check_disks()}")
    for problem, found in checker.problems.items():
        print(f"{len(found)} {problem}", *(f"\n    {example}" for example in found[:3]))
    return int(any(checker.problems.values()))


if __name__ == "__main__":
    sys.exit(main())
