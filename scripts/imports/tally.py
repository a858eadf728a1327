#!/usr/bin/env python3
"""Counts and sums an access log or a table of Slurm jobs, sharing no code with the importer.

Usage: tally.py FILE. It prints JSON: the lines that are no record, and figures over the rest.
"""

import csv
import json
import re
import sys
from collections import Counter
from datetime import UTC, datetime
from pathlib import Path

QUOTED = r'"((?:[^"\\]|\\.)*)"'
COMBINED = re.compile(rf"(\S+) \S+ \S+ \[([^]]+)\] {QUOTED} (\d+) (\d+|-) {QUOTED} {QUOTED}")
REQUEST = re.compile(r"([A-Z]+) \S+ HTTP/[\d.]+")


def access_log(path: Path) -> dict[str, object]:
    sums, texts, bad = Counter[str](), Counter[str](), []
    for number, line in enumerate(path.read_text().splitlines(), 1):
        if not (match := COMBINED.fullmatch(line)):
            bad.append(number)
            continue
        host, time, request, status, size, _, agent = match.groups()
        sums["time"] += int(datetime.strptime(time, "%d/%b/%Y:%H:%M:%S %z").timestamp())
        sums["status"] += int(status)
        sums["bytes"] += 0 if size == "-" else int(size)
        method = REQUEST.fullmatch(request)
        agent = "null" if agent == "-" else agent.replace('\\"', '"')
        texts[f"{host} {method[1] if method else 'null'} {agent}"] += 1
    return {"bad": bad, "sums": sums, "fields": ["host", "method", "user_agent"], "texts": texts}


def jobs(path: Path) -> dict[str, object]:
    sums, texts = Counter[str](), Counter[str]()
    fields = ["state", "reqtres", "end", "jobname"]
    with path.open(newline="") as file:
        for row in csv.DictReader(file):
            submitted = datetime.fromisoformat(row["submit"]).replace(tzinfo=UTC)
            sums["submit"] += int(submitted.timestamp())
            sums.update({name: int(row[name]) for name in ("jobidraw", "uid", "nnodes", "ncpus")})
            texts[" ".join(row[name] or "null" for name in fields)] += 1
    return {"bad": [], "sums": sums, "fields": fields, "texts": texts}


if __name__ == "__main__":
    source = Path(sys.argv[1])
    print(json.dumps(jobs(source) if source.suffix == ".csv" else access_log(source)))
