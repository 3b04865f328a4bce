"""How fast S3 is served: beside SeaweedFS and MinIO, as the catalog grows, and in how much memory."""

import argparse
import json
import shutil
import ssl
import statistics
import time
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import hosts
import seaweed
from go_client import load
from hosts import MIB
from minio import minio
from store import ETCD, Store

Result = dict[str, Any]
PODS, SMALL, RUNS = 5, 100_000, 3
OURS = ",".join(f"{hosts.address(host)}:9000" for host in range(PODS))
LARGE: Result = {"bucket": "large", "size": 16 * MIB, "keys": 64, "clients": 5}
TINY: Result = {"bucket": "small", "size": 4096, "keys": SMALL, "clients": 64}


def median(runs: list[Result]) -> Result:
    return {name: statistics.median(run[name] for run in runs) for name in runs[0]}


@contextmanager
def ours(volume_size: int = 3 << 30) -> Iterator[Store]:
    """With etcd in memory too, as all of SeaweedFS is."""
    store, memory = Store(PODS, volume_size=volume_size), Path("/dev/shm") / hosts.NAME
    (memory / "etcd").mkdir(mode=0o700)
    (store.folder / "default.etcd").symlink_to(memory / "etcd")
    try:
        store.start()
        yield store
    finally:
        store.stop()
        shutil.rmtree(memory)


def workloads(endpoints: str) -> Result:
    for flags in (LARGE, TINY):
        load(endpoints, "bucket", bucket=flags["bucket"])
        # The first writes make SeaweedFS's volumes.
        load(endpoints, "put", **flags | {"keys": 10})
    third = SMALL // RUNS + 1
    return {
        "put16MiB": median([load(endpoints, "put", **LARGE | {"keys": 32, "first": 32 * run}) for run in range(RUNS)]),
        "get16MiB": median([load(endpoints, "get", **LARGE, requests=128) for _ in range(RUNS)]),
        "get1MiBRange": median([load(endpoints, "get", **LARGE, requests=1500, range=MIB) for _ in range(RUNS)]),
        "put4KiB": median([load(endpoints, "put", **TINY | {"keys": third, "first": third * n}) for n in range(RUNS)]),
        "get4KiB": median([load(endpoints, "get", **TINY, requests=20_000) for _ in range(RUNS)]),
        "list": median([load(endpoints, "list", bucket="small", keys=RUNS * third) for _ in range(RUNS)]),
    }


def speed() -> Result:
    with ours():
        mine = workloads(OURS)
    with seaweed.seaweed(PODS):
        theirs = workloads(seaweed.ENDPOINT)
    print(json.dumps({"ours": mine, "seaweedfs": theirs}))
    return {name: theirs[name]["seconds"] / mine[name]["seconds"] for name in mine}


def get(rounds: int, keys: int) -> Result:
    """Large GETs. All three stores stay up and take turns, since the machine's speed changes by the minute."""
    large = LARGE | {"keys": keys}
    with ours(), seaweed.seaweed(PODS), minio(PODS) as minios:
        stores = {"ours": OURS, "seaweedfs": seaweed.ENDPOINT, "minio": minios}
        for endpoints in stores.values():
            load(endpoints, "bucket", bucket=large["bucket"])
            load(endpoints, "put", **large)
            load(endpoints, "get", **large, requests=keys)
        names, seen = list(stores), []
        for number in range(rounds):
            turn = names[number % len(names) :] + names[: number % len(names)]
            rates = {name: load(stores[name], "get", **large, requests=4 * keys)["perSecond"] for name in turn}
            seen.append({f"{name}MiBPerSecond": round(rates[name] * large["size"] / MIB) for name in names})
            print(json.dumps(seen[-1]), flush=True)
    medians = median(seen)
    mine, *others = medians
    faster = max(others, key=lambda name: medians[name])
    ratios = [round(each[mine] / each[faster], 3) for each in seen]
    return medians | {
        "overFaster": round(medians[mine] / medians[faster], 3),
        "overFasterRange": [min(ratios), max(ratios)],
    }


def catalog_bytes(store: Store) -> int:
    """After a compaction, which the operator has etcd do by itself."""
    tls = ssl.create_default_context(cafile=store.folder / "tls/ca.crt")
    tls.load_cert_chain(store.folder / "tls/tls.crt", store.folder / "tls/tls.key")
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=tls))

    def call(path: str, **body: object) -> Result:
        return dict(json.load(opener.open(f"{ETCD}/v3/{path}", json.dumps(body).encode())))

    call("kv/compaction", revision=call("maintenance/status")["header"]["revision"], physical=True)
    time.sleep(1)
    return int(call("maintenance/status")["dbSizeInUse"])


def scale() -> Result:
    def look(store: Store, objects: int) -> Result:
        size = catalog_bytes(store)
        pages = median([load(OURS, "list", bucket="small", requests=50) for _ in range(RUNS)])
        get = median(
            [
                load(OURS, "get", **TINY | {"keys": objects, "size": 64, "clients": 1}, requests=2000)
                for _ in range(RUNS)
            ]
        )
        return {
            "get": get["median"],
            "page": pages["median"],
            "firstPage": pages["first"],
            "bytesPerObject": size / objects,
        }

    with ours() as store:
        load(OURS, "bucket", bucket="small")
        load(OURS, "put", **TINY | {"size": 64, "clients": 256})
        few = look(store, SMALL)
        filling = load(OURS, "put", **TINY | {"size": 64, "clients": 256, "first": SMALL, "keys": 9 * SMALL})
        many = look(store, 10 * SMALL)
        warnings = (store.folder / "log").read_text().count('"level":"WARN"')
    print(json.dumps({"few": few, "many": many, "filling": filling, "warnings": warnings}))
    return {name: many[name] / few[name] for name in few}


def upload() -> Result:
    with ours(volume_size=4 << 30) as store:
        load(OURS, "bucket")
        load(OURS, "put", size=5 << 30)
        load(OURS, "get", size=5 << 30, requests=1)
    return {"peakMiB": store.peak_memory / MIB}


if __name__ == "__main__":
    benchmarks = {each.__name__: each for each in (speed, scale, upload)}
    benchmarks["get"] = lambda: get(arguments.rounds, arguments.objects)
    parser = argparse.ArgumentParser(prog="benches/s3", description=__doc__)
    parser.add_argument("benchmark", choices=benchmarks)
    parser.add_argument("--rounds", type=int, default=9, help="of get")
    parser.add_argument("--objects", type=int, default=LARGE["keys"], help="of get, each of 16 MiB")
    arguments: argparse.Namespace = parser.parse_args()
    print(json.dumps(benchmarks[arguments.benchmark]()))
