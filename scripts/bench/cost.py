#!/usr/bin/env python3
"""What streams cost at their real pace, each figure as a ratio from this run and beside its target.

It needs `duckdb` from PyPI, and epochring-query beside the binary. The part `s3` needs
scripts/with-ceph.sh around it, and the part `busy` a build without compaction to compare with.
"""

import argparse
import os
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import dated
import duckdb
import live
import samples
from figures import Figure, Setup

PARTS: dict[str, Callable[[Setup], Iterator[Figure]]] = {
    "files": dated.files,
    "day": dated.day_against_burst,
    "query": dated.first_queries,
    "types": live.many_types,
    "idle": live.idle_graphs,
    "s3": live.on_s3,
    "year": dated.year_against_month,
    "busy": live.busy_stream,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of public data")
    parser.add_argument("--binary", default="target/release/epochring")
    parser.add_argument("--before", help="a build that does not compact, such as of release 0.1")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--seconds", type=int, default=120, help="that a live load is measured for")
    args = parser.parse_args()
    if "s3" in args.parts and "CEPH_LOG" not in os.environ:
        parser.error("run it under scripts/with-ceph.sh, or leave out the part s3")
    if "busy" in args.parts and not args.before:
        parser.error("give --before, or leave out the part busy")

    binary, data, missed = str(Path(args.binary).resolve()), args.data.resolve(), 0
    print("| measure | found | target | met |\n|---|---|---|---|")
    for part in args.parts:
        with tempfile.TemporaryDirectory() as folder, duckdb.connect() as duck:
            log = samples.load("access", binary, data, Path(folder))
            setup = Setup(binary, args.before, data, Path(folder), log, duck, args.seconds)
            for figure in PARTS[part](setup):
                print(figure.row(), flush=True)
                missed += not figure.is_met
    raise SystemExit(f"{missed} missed their targets" if missed else 0)


if __name__ == "__main__":
    main()
