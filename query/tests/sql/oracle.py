"""What DuckDB and pyarrow make of the public files and of an archive, as JSON lines."""

import json
import sys
import tomllib
from datetime import date, datetime
from pathlib import Path

import duckdb
import pyarrow.compute
import pyarrow.dataset


def show(value):
    if isinstance(value, datetime):
        return f"{value.isoformat()}Z"
    return value.isoformat() if isinstance(value, date) else float(value)


def answers(folder, codes):
    duckdb.sql(f"CREATE TABLE codes AS FROM '{codes}'")
    for name, data in tomllib.loads(Path(__file__).with_name("queries.toml").read_text()).items():
        path = f"{folder}/{data['file']}"
        source = data["source"].replace("FILE", f"'{path}'")
        duckdb.sql(f"CREATE OR REPLACE TABLE events AS SELECT '{name}' AS type, * FROM ({source})")
        queries = [query.replace("@", f"type = '{name}'") for query in data["queries"]]
        found = {
            "import": [path, f"--type={name}", *data.get("flags", [])],
            "indexes": [f"{it} --type={name}" for it in data.get("indexes", [])],
            "answers": [(query, duckdb.sql(query).fetchall()) for query in queries],
        }
        print(json.dumps(found, default=show))


def archive(folder):
    tally = f"""SELECT count(*), count(DISTINCT _raw->>'n'), sum(status), count(DISTINCT date),
        min(type) FROM read_parquet('{folder}/**/*.parquet', hive_partitioning = true)
        WHERE epoch(_time) = epoch"""
    print(json.dumps(duckdb.sql(tally).fetchall()[0]))
    table = pyarrow.dataset.dataset(folder, partitioning="hive").to_table()
    distinct = [pyarrow.compute.count_distinct(table[name]).as_py() for name in ("n", "date")]
    total = pyarrow.compute.sum(table["status"]).as_py()
    print(json.dumps([len(table), distinct[0], total, distinct[1], table["type"][0].as_py()]))


{"answers": answers, "archive": archive}[sys.argv[1]](*sys.argv[2:])
