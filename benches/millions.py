"""Latencies, the catalog's size, a shrink and memory, as one bucket on PostgreSQL grows to millions of objects."""

import argparse
import json
import math
import os
import shutil
import subprocess
import time
from collections import Counter
from itertools import pairwise
from statistics import median
from typing import Any

import hosts
import watching
from cases import COPIES
from database import SCHEMA, Database, PostgresStore, on_the_hub, running, seconds_since
from go_client import endpoints, load
from hollow import peak_mib
from hosts import MIB
from store import BINARY

from harness.wait import until

Figures = dict[str, Any]
BUCKET = "images"
ROOT = f"object/{BUCKET}/"
PODS, STAYING = 10, 7
# The first objects are put through S3, and the others get the headers of those.
SEED = 1000
FOLDERS, PAGE = 10_000, 1000
# The objects whose PUTs are timed have numbers from here on.
FIRST_TIMED = 3_000_000_000
ROUNDS, REQUESTS, PAGES, DELIMITED_PAGES = 5, 400, 10, 2
# The links are as wide as makes the bound about this long, but no narrower than the agents' own messages need.
SHRINK_SECONDS, LEAST_MBIT = 25, 5
LOADERS = 2
# Nothing is timed while these are off.
OFF_WHILE_LOADING = ("fsync", "full_page_writes", "autovacuum")


def say(objects: int, figures: Figures) -> Figures:
    print(json.dumps({"objects": objects} | figures), flush=True)
    return figures


def shape(mbit: int) -> None:
    for host in range(PODS):
        hosts.lab("rate", host, mbit)


class Bucket:
    """Objects with even numbers are never deleted, so any of them can be read."""

    def __init__(self, database: Database, size: int, most: int) -> None:
        self.database = database
        self.size = size
        self.store = PostgresStore(database, PODS, volume_size=max(3 << 30, 3 * most * size * COPIES // STAYING))
        self.objects = 0
        self.timed_puts = 0

    def request(self, op: str, pods: int = PODS, **flags: object) -> Figures:
        return load(endpoints(range(pods)), op, bucket=BUCKET, images=True, size=self.size, **flags)

    def seed(self) -> None:
        with running(self.store):
            self.request("bucket")
            self.request("put", keys=SEED, clients=PODS)
            # A new store goes through its objects once for each of these, which must not fall among the timed requests.
            done = "key = 'note/sampled' OR (key = 'note/buckets-counted' AND value = '1 true')"
            notes = f"SELECT count(*) FROM {SCHEMA}.records WHERE {done}"
            until("the samples and the count", lambda: self.database.sql(notes) == "2")
        self.objects = SEED

    def first_object(self, column: str, rest: str) -> str:
        where = f"key >= '{ROOT}' AND key < '{ROOT}~'"
        return self.database.sql(f"SELECT {column} FROM {SCHEMA}.records WHERE {where} ORDER BY key {rest} LIMIT 1")

    def grow_to(self, objects: int) -> Figures:
        """The store must not be running."""
        start = time.monotonic()
        revision, record = self.first_object("revision, convert_from(value, 'UTF8')", "").split("|", 1)
        attributes = json.dumps(json.loads(record.partition(" ")[2])["s3"]["attributes"])
        fill = [BINARY, "measure", "fill", *map(str, self.store.volumes), f"--bucket={BUCKET}", f"--size={self.size}"]
        fill += [f"--revision={revision}", f"--attributes={attributes}"]
        for setting in OFF_WHILE_LOADING:
            self.database.set(setting, "off")
        cuts = [self.objects + (objects - self.objects) * part // LOADERS for part in range(LOADERS + 1)]
        loaders = [loader for first, end in pairwise(cuts) for loader in self.start_loaders(fill, first, end)]
        if any(loader.wait() for loader in loaders):
            raise RuntimeError("the objects could not be loaded")
        # Otherwise the server would do this by itself while requests are timed.
        subprocess.run(self.database.psql(f"VACUUM (ANALYZE) {SCHEMA}.records", "CHECKPOINT"), check=True)
        for setting in OFF_WHILE_LOADING:
            self.database.set(setting, "on")
        os.sync()
        self.objects = objects
        return {"loadSeconds": seconds_since(start)}

    def start_loaders(self, fill: list[str], first: int, end: int) -> list[subprocess.Popen[bytes]]:
        reader, writer = os.pipe()
        copy = self.database.psql(f"COPY {SCHEMA}.records (revision, key, value) FROM STDIN (FORMAT binary)")
        fill = [*fill, f"--first={first}", f"--end={end}", f"--records=/dev/fd/{writer}"]
        try:
            return [
                subprocess.Popen(copy, stdin=reader),
                subprocess.Popen(fill, pass_fds=[writer], stdout=subprocess.DEVNULL),
            ]
        finally:
            os.close(reader)
            os.close(writer)

    def catalog_size(self) -> Figures:
        tables = self.database.table_bytes()
        return {"catalogBytesPerObject": round(sum(tables.values()) / self.objects, 1), "tableBytes": tables}

    def latencies(self, turn: int, turns: int) -> Figures:
        """In milliseconds. Each of the bucket's sizes is a turn, and deletes other objects than the others do."""
        before_last_page = self.first_object("convert_from(key, 'UTF8')", f"DESC OFFSET {PAGE}").removeprefix(ROOT)
        middle, last_folders = f"train/{FOLDERS // 2}", f"train/{FOLDERS - PAGE}"
        pages: dict[str, Figures] = {
            "firstPage": {"requests": PAGES},
            "middlePage": {"requests": PAGES, "after": middle},
            "lastPage": {"requests": PAGES, "after": before_last_page},
            "firstFolders": {"requests": DELIMITED_PAGES, "delimited": True},
            "middleFolders": {"requests": DELIMITED_PAGES, "delimited": True, "after": middle},
            "lastFolders": {"requests": DELIMITED_PAGES, "delimited": True, "after": last_folders},
        }
        step = 2 * turns * spacing(self.objects // (2 * turns * ROUNDS * REQUESTS))
        seen: dict[str, list[Figures]] = {name: [] for name in (*pages, "get", "put", "delete")}
        self.read(REQUESTS)
        for _ in range(ROUNDS):
            for name, flags in pages.items():
                seen[name].append(self.request("page", **flags))
            seen["get"].append(self.read(REQUESTS))
        for number in range(ROUNDS):
            seen["put"].append(self.request("put", first=FIRST_TIMED + self.timed_puts, keys=REQUESTS))
            self.timed_puts += REQUESTS
            first = 2 * turn + 1 + number * REQUESTS * step
            seen["delete"].append(self.request("delete", first=first, step=step, keys=REQUESTS))
        return {f"{name}Ms": round(1000 * median(run["median"] for run in runs), 3) for name, runs in seen.items()}

    def read(self, requests: int, pods: int = PODS, clients: int = 1) -> Figures:
        return self.request("get", pods, keys=self.objects // 2, step=2, requests=requests, clients=clients)

    def bytes_to_move(self) -> tuple[int, int]:
        """Of all copies on the leaving pods, and of the blocks that have no other copy."""
        leaving = self.store.files()[STAYING:]
        sizes = {block: size for volume in leaving for block, size in volume.items()}
        copies = Counter(block for volume in leaving for block in volume)
        only_there = sum(sizes[block] for block, count in copies.items() if count == COPIES)
        return sum(sizes[block] * count for block, count in copies.items()), only_there

    def shrink(self, link: float) -> Figures:
        needed, only_there = self.bytes_to_move()
        bound = max(needed / (STAYING * link), only_there / ((PODS - STAYING) * link))
        seen = watching.rescale(self.store, STAYING)
        return {
            "shrinkOverBound": round((seen.end - seen.asked) / bound, 3),
            "shrinkSeconds": round(seen.end - seen.asked, 1),
            "boundSeconds": round(bound, 1),
            "bytesNeeded": needed,
            "idleShare": round(hosts.idle_share(seen.ticks), 2),
        }

    def grow_back(self) -> None:
        # A released volume is deleted with its claim on a cluster.
        for volume in self.store.volumes[STAYING:]:
            shutil.rmtree(volume)
            volume.mkdir()
        self.store.scale(PODS)

    def measure(self, objects: int, turn: int, turns: int, with_fsck: bool) -> Figures:
        store = self.store
        figures = say(objects, self.grow_to(objects)) | say(objects, self.catalog_size())
        store.peak_memory = 0
        with running(store):
            figures |= say(objects, self.latencies(turn, turns))
            operator = peak_mib(store.processes[-1].pid)
        # The pods start anew on the shaped links, as they would have in a real store.
        mbit = max(LEAST_MBIT, round(objects * self.size * COPIES * 8e-6 * (1 / STAYING - 1 / PODS) / SHRINK_SECONDS))
        shape(mbit)
        link = hosts.goodput(0)
        with running(store):
            store.note_memory()
            figures |= say(objects, {"linkMbit": mbit} | self.shrink(link))
            store.note_memory()
            operator = max(operator, peak_mib(store.processes[-1].pid))
            figures |= say(objects, {"agentMiB": round(store.peak_memory / MIB), "operatorMiB": operator})
            shape(0)
            self.read(10 * REQUESTS, STAYING, clients=STAYING)
            if with_fsck:
                start = time.monotonic()
                store.fsck()
                figures |= say(objects, {"fsckSeconds": seconds_since(start)})
            if turn + 1 < turns:
                self.grow_back()
        return {"objects": objects} | figures


def spacing(most: int) -> int:
    """The largest up to `most` whose multiples come to all folders."""
    return next(number for number in range(max(1, most), 0, -1) if math.gcd(number, FOLDERS) == 1)


def main() -> None:
    parser = argparse.ArgumentParser(prog="benches/s3 millions", description=__doc__)
    parser.add_argument("--objects", type=int, nargs="+", default=[2_000_000, 20_000_000], help="the bucket's sizes")
    parser.add_argument("--size", type=int, default=64, help="the bytes of an object, from 32 to 65536")
    parser.add_argument("--fsck", action="store_true", help="run fsck after each shrink")
    options = parser.parse_args()
    sizes = sorted(set(options.objects))
    if sizes[0] < (least := max(2 * FOLDERS, 2 * len(sizes) * ROUNDS * REQUESTS)):
        parser.error(f"--objects must be at least {least}")
    with on_the_hub() as database:
        bucket = Bucket(database, options.size, sizes[-1])
        bucket.seed()
        results = [bucket.measure(objects, turn, len(sizes), options.fsck) for turn, objects in enumerate(sizes)]
    few, many = results[0], results[-1]
    compared = [name for name in few if name.endswith(("Ms", "MiB", "OverBound", "PerObject"))]
    print(json.dumps({"sizes": results, "ratios": {name: round(many[name] / few[name], 2) for name in compared}}))


if __name__ == "__main__":
    main()
