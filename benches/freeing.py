"""Runs each case on a new `dev` store of three pods of 128Mi, with objects of 32 KiB, and prints a line of JSON."""

import argparse
import json
import random
import re
import tempfile
import time
from collections.abc import Callable
from contextlib import redirect_stdout
from itertools import count, takewhile
from pathlib import Path
from sys import stderr

from s3.wire import Wire

from harness.dev import DevStore
from harness.store import KIB, MIB, Json, spec

BUCKET = "space"
SIZE = 32 * KIB
# Blocks may take 95% of a volume.
OBJECTS_WHEN_FULL = 128 * MIB * 95 // 100 // SIZE
PUTS_PER_SECOND = 12


def put(wire: Wire, key: object) -> bool:
    status = wire.request("PUT", f"/{BUCKET}/{key}", body=bytes(SIZE)).status
    assert status in (200, 507), status
    return status == 200


def put_steadily(wire: Wire, seconds: int, key: Callable[[int], object]) -> Json:
    start, stored = time.monotonic(), []
    for turn in range(seconds * PUTS_PER_SECOND):
        time.sleep(max(0, start + turn / PUTS_PER_SECOND - time.monotonic()))
        if put(wire, key(turn)):
            stored.append(round(time.monotonic() - start, 1))
    return {"puts": seconds * PUTS_PER_SECOND, "stored": len(stored), "firstStoredSeconds": min(stored, default=None)}


def overwrite(wire: Wire, percent: int, seconds: int) -> Json:
    keys = OBJECTS_WHEN_FULL * percent // 100
    assert all(put(wire, key) for key in range(keys))
    return put_steadily(wire, seconds, lambda _: random.randrange(keys))


def delete(wire: Wire, percent: int, seconds: int) -> Json:
    keys = list(takewhile(lambda key: put(wire, key), count()))
    for key in random.sample(keys, len(keys) * percent // 100):
        assert wire.request("DELETE", f"/{BUCKET}/{key}").status == 204
    # Each new object replaces one that was deleted, so there is never more to store than the store once held.
    freed = len(keys) * percent // 100
    return put_steadily(wire, min(seconds, freed // PUTS_PER_SECOND), lambda turn: f"new-{turn}")


def measure(kind: str, percent: int, seconds: int) -> Json:
    wanted = spec(3, "128Mi")
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(stderr), DevStore(Path(folder), wanted) as store:
        store.client().create_bucket(Bucket=BUCKET)
        figures = {"overwrite": overwrite, "delete": delete}[kind](Wire(store), percent, seconds)
        store.cli("fsck")
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    cases = "overwrite-N overwrites a store that is N%% live; delete-N deletes N%% of a full one, and writes again"
    parser.add_argument("cases", nargs="+", metavar="CASE", help=cases)
    parser.add_argument("--seconds", type=int, default=360, help="how long to write")
    options = parser.parse_args()
    random.seed(1)
    for case in options.cases:
        if not (parts := re.fullmatch(r"(overwrite|delete)-([1-9][0-9]?)", case)):
            parser.error(f"there is no case {case}; name one like overwrite-30 or delete-70")
        print(json.dumps({"case": case} | measure(parts[1], int(parts[2]), options.seconds)), flush=True)


if __name__ == "__main__":
    main()
