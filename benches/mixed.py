"""Large blocks with real bytes: loads objects of mixed sizes, deletes half, shrinks, grows and reads back."""

import json
import random
import time
from concurrent.futures import ThreadPoolExecutor

from s3.wire import Wire

from harness.dev import DevStore
from harness.store import KIB, MIB, Json

COPIES, MORE_PODS, FEWER_PODS = 3, 6, 4
SPEC = {"replicas": MORE_PODS, "storage": {"size": "32Gi", "blockSize": "256Mi"}}
# The sizes are spread evenly over the powers of two between these.
SMALLEST, LARGEST = 4 * KIB, 32 * MIB
CLIENTS = 4
# Longer than the trash's wait and a sweep.
AT_REST = 30
NOISE = random.Random(1).randbytes(2 * LARGEST)


def content(key: int) -> bytes:
    chance = random.Random(key)
    size = int(SMALLEST * (LARGEST / SMALLEST) ** chance.random())
    start = chance.randrange(LARGEST)
    return NOISE[start : start + size]


def received(store: DevStore) -> float:
    return store.metrics()['moved_bytes_total{direction="received"}']


def rescale(store: DevStore, pods: int, live: int) -> Json:
    """What must move is the leaving pods' share of the live bytes, or an even share for the new pods."""
    used = store.used()
    leaving = sum(size for ordinal, size in used.items() if ordinal >= pods)
    share = leaving / sum(used.values()) if pods < len(used) else 1 - len(used) / pods
    before = received(store)
    report = json.loads(store.cli("scale", "--replicas", pods, "--wait", "-o", "json").stdout)["lastRescale"]
    after = store.used().values()
    return {
        "movedOverNeeded": round((received(store) - before) / (share * live), 3),
        "seconds": report["actualSeconds"],
        "fullestOverMean": round(max(after) * pods / sum(after), 3),
    }


def run(store: DevStore, bucket: str, gib: int) -> Json:
    def put(key: int) -> bool:
        return Wire(store).request("PUT", f"/{bucket}/{key}", body=content(key)).status == 200

    def is_intact(key: int) -> bool:
        return Wire(store).request("GET", f"/{bucket}/{key}").body == content(key)

    sizes: list[int] = []
    while COPIES * sum(sizes) < gib << 30:
        sizes.append(len(content(len(sizes))))
    keys = range(len(sizes))
    with ThreadPoolExecutor(CLIENTS) as clients:
        assert all(clients.map(put, keys))
        figures: Json = {"objects": len(keys), "filesOnFirstPod": len(store.block_files(0))}
        kept = set(random.sample(keys, len(keys) // 2))
        for key in set(keys) - kept:
            assert Wire(store).request("DELETE", f"/{bucket}/{key}").status == 204
        time.sleep(AT_REST)
        live = COPIES * sum(sizes[key] for key in kept)
        figures["diskOverLive"] = round(store.allocated() / live, 3)
        figures |= {"shrink": rescale(store, FEWER_PODS, live), "grow": rescale(store, MORE_PODS, live)}
        assert all(clients.map(is_intact, kept))
    return figures
