"""The size of a catalog in PostgreSQL, while a fixed set of objects is overwritten and deleted at a steady rate."""

import argparse
import json
import tempfile
import time
from pathlib import Path
from typing import Any

from database import SCHEMA, Database
from go_client import load
from hosts import MIB
from store import KEYS

from harness.dev import DevStore
from harness.store import spec

WORK: dict[str, Any] = {"bucket": "churn", "images": True, "size": 4096, "clients": 16}
# In each cycle all objects are put, and half of them are deleted.
CYCLE_SECONDS = 15


def churn(database: Database, endpoint: str, objects: int, seconds: int) -> list[dict[str, Any]]:
    load(endpoint, "bucket", bucket=WORK["bucket"])
    start, samples = time.monotonic(), []
    for cycle in range(1, seconds // CYCLE_SECONDS + 1):
        load(endpoint, "put", **WORK, keys=objects)
        load(endpoint, "delete", **WORK, first=cycle % 2, step=2, keys=objects // 2)
        time.sleep(max(0, start + cycle * CYCLE_SECONDS - time.monotonic()))
        tables = {name: round(size / MIB, 2) for name, size in database.table_bytes().items()}
        kinds = f"SELECT split_part(encode(key, 'escape'), '/', 1), count(*) FROM {SCHEMA}.records GROUP BY 1"
        records = dict(row.split("|") for row in database.sql(f"{kinds} HAVING count(*) > 50").splitlines())
        samples.append(
            {
                "seconds": round(time.monotonic() - start),
                "requests": cycle * (objects + objects // 2),
                "MiB": round(sum(tables.values()), 2),
                "tableMiB": {name: size for name, size in tables.items() if size > 0.1},
                "records": {kind: int(count) for kind, count in records.items()},
            }
        )
        print(json.dumps(samples[-1]), flush=True)
    return samples


def main() -> None:
    parser = argparse.ArgumentParser(prog="benches/s3 churn", description=__doc__)
    parser.add_argument("--objects", type=int, default=4000)
    parser.add_argument("--seconds", type=int, default=360)
    options = parser.parse_args()
    if options.seconds < 3 * CYCLE_SECONDS:
        parser.error(f"--seconds must be at least {3 * CYCLE_SECONDS}")
    with Database() as database, tempfile.TemporaryDirectory(dir="/dev/shm") as folder:
        store = DevStore(Path(folder), spec(3, "2Gi"), "--postgres", database.create().uri(), "--schema", SCHEMA)
        store.access_key, store.secret_key = KEYS.values()
        with store:
            samples = churn(database, store.endpoint.removeprefix("http://"), options.objects, options.seconds)
            store.cli("fsck")
    sizes = [sample["MiB"] for sample in samples]
    thirds = [max(sizes[part * len(sizes) // 3 : (part + 1) * len(sizes) // 3]) for part in range(3)]
    totals = {"objects": options.objects, "seconds": samples[-1]["seconds"], "requests": samples[-1]["requests"]}
    print(json.dumps(totals | {"peakMiBByThird": thirds, "lastOverMiddle": round(thirds[2] / thirds[1], 3)}))


if __name__ == "__main__":
    main()
