#!/usr/bin/env python3
"""Copies a substream into SQLite, each result exactly once, however often it is killed.

    consumer.py http://127.0.0.1:8090 errors errors.db [FROM]

The cursor is stored in the same transaction as the results of its second. EPOCHRING_TOKEN
holds the token, if the console needs one.
"""

import http.client
import json
import os
import sqlite3
import sys
import time
import urllib.error
import urllib.parse
import urllib.request

SCHEMA = """
CREATE TABLE IF NOT EXISTS results (epoch INTEGER, version INTEGER, item TEXT);
CREATE TABLE IF NOT EXISTS place (id INTEGER PRIMARY KEY, cursor TEXT);
"""


def follow(console: str, substream: str, start: str, db: sqlite3.Connection) -> None:
    stored = db.execute("SELECT cursor FROM place").fetchone()
    place = {"cursor": stored[0]} if stored else {"from": start}
    query = urllib.parse.urlencode({"substream": substream, **place})
    request = urllib.request.Request(f"{console}/v1/stream?{query}")
    if token := os.environ.get("EPOCHRING_TOKEN"):
        request.add_unredirected_header("Authorization", f"Bearer {token.strip()}")
    with urllib.request.urlopen(request, timeout=30) as stream:
        # An empty line keeps the connection alive, and one with no end was cut short.
        for line in (line for line in stream if line.strip() and line.endswith(b"\n")):
            second = json.loads(line)
            if "error" in second:
                raise ConnectionError(second["error"])
            for gap in second["gaps"]:
                print(f"missed {gap['key']}: {gap['reason']}", file=sys.stderr)
            with db:
                for batch in second["batches"]:
                    rows = [
                        (batch["epoch"], batch["version"], json.dumps(i)) for i in batch["items"]
                    ]
                    db.executemany("INSERT INTO results VALUES (?, ?, ?)", rows)
                db.execute("REPLACE INTO place VALUES (1, ?)", [second["cursor"]])


def main(console: str, substream: str, path: str, start: str = "now") -> None:
    db = sqlite3.connect(path)
    db.executescript(SCHEMA)
    while True:
        try:
            follow(console, substream, start, db)
        except (OSError, http.client.HTTPException) as error:
            if isinstance(error, urllib.error.HTTPError) and error.code != 503:
                sys.exit(error.read().decode())
            print(f"{error}; connecting again", file=sys.stderr)
        time.sleep(1)


if __name__ == "__main__":
    if len(sys.argv) not in (4, 5):
        sys.exit(__doc__)
    main(*sys.argv[1:])
