"""Reads by Zipf's law after a shrink. Both sides of a run start from the same files and get the same requests."""

import argparse
import asyncio
import json
import random
import statistics
import time
from collections import Counter
from pathlib import Path
from typing import Any

import hosts
from client import Client, content, for_each_object
from store import Store

BEFORE, AFTER, LINK_MBIT = 10, 7, 100
# Each object is too large to share a block.
OBJECTS, SIZE, EXPONENT = 300, 320 << 10, 0.9
WARMING_READS, SECONDS = 4000, 15
# The share of its link that each pod would send on if the load were even.
BUSY = 0.7
# A block's first payload byte follows the magic and a frame's header.
PAYLOAD_START, TELLING_BYTES = 16, 32
SIDES = {"plain": {}, "weighted": {"weights": {"load": 1, "data": 1, "duration": 1}}}
Read = tuple[int, str]


def shape(mbit: int) -> None:
    for host in range(BEFORE):
        hosts.lab("rate", host, mbit)


def draw(ranked: list[str], count: int, pods: int, chance: random.Random) -> list[Read]:
    keys = chance.choices(ranked, [rank**-EXPONENT for rank in range(1, len(ranked) + 1)], k=count)
    return [(chance.randrange(pods), key) for key in keys]


async def warm(reads: list[Read]) -> None:
    client, left = Client(), iter(reads)

    async def work() -> None:
        for pod, key in left:
            await client.check(pod, key, SIZE)

    await asyncio.gather(*(work() for _ in range(8)))
    client.close()


async def latencies_of(reads: list[Read], chance: random.Random) -> list[float]:
    """Reads arrive at random whatever the store's speed, and each is timed from when it was due."""
    client, latencies, due = Client(), [], time.monotonic()

    async def read(pod: int, key: str, start: float) -> None:
        await client.check(pod, key, SIZE)
        latencies.append(time.monotonic() - start)

    async with asyncio.TaskGroup() as requests:
        for pod, key in reads:
            due += chance.expovariate(len(reads) / SECONDS)
            await asyncio.sleep(due - time.monotonic())
            requests.create_task(read(pod, key, due))
    client.close()
    return latencies


def keys_by_pod(store: Store) -> list[list[str]]:
    keys = (f"object-{number}" for number in range(OBJECTS))
    by_start = {b"".join(content(key, TELLING_BYTES)): key for key in keys}
    files = (volume.glob("blocks/*") for volume in store.volumes[:AFTER])
    return [[by_start[file.read_bytes()[PAYLOAD_START:][:TELLING_BYTES]] for file in pod] for pod in files]


def sent() -> list[int]:
    return [int(hosts.lab("bytes", host).split()[1]) for host in range(AFTER)]


def peak(amounts: list[Any]) -> float:
    return float(max(amounts) / statistics.mean(amounts))


def shrink(store: Store) -> dict[str, float]:
    start, status = time.monotonic(), store.scale(AFTER)
    return {"shrinkSeconds": time.monotonic() - start, "movedMiB": status["lastRescale"]["bytesMoved"] / hosts.MIB}


def run(store: Store, copies: int, link: float, seed: int) -> tuple[dict[str, float], list[float]]:
    chance = random.Random(seed)
    ranked = chance.sample([f"object-{number}" for number in range(OBJECTS)], OBJECTS)
    store.start()
    # Unshaped, a few seconds give the agents as many reads to go by as most of a minute would.
    shape(0)
    asyncio.run(warm(draw(ranked, WARMING_READS, BEFORE, chance)))
    shape(LINK_MBIT)
    result = shrink(store)

    # A byte is sent to the client, and before that between pods unless the one that was asked has a copy.
    count = round(SECONDS * BUSY * link * AFTER / (SIZE * (2 - copies / AFTER)))
    reads, before = draw(ranked, count, AFTER, chance), sent()
    latencies = asyncio.run(latencies_of(reads, chance))
    links = [now - then for now, then in zip(sent(), before, strict=True)]
    pods, times_read = keys_by_pod(store), Counter(key for _, key in reads)
    if sum(map(len, pods)) != OBJECTS * copies:
        raise RuntimeError("the volumes do not have each copy exactly once")
    store.fsck()
    result |= {
        "busiestLoad": peak([sum(times_read[key] for key in pod) for pod in pods]),
        "busiestLink": peak(links),
        "fullest": peak([len(pod) for pod in pods]),
    }
    return result, latencies


def percentiles(latencies: list[float]) -> dict[str, float]:
    cuts = statistics.quantiles(latencies, n=100, method="inclusive")
    return {"reads": len(latencies), "readP50": cuts[49], "readP99": cuts[98]}


def rounded(figures: dict[str, float]) -> dict[str, float]:
    return {name: round(value, 3) for name, value in figures.items()}


def main() -> None:
    parser = argparse.ArgumentParser(prog="benches/skew", description=__doc__)
    parser.add_argument("--copies", type=int, default=3)
    parser.add_argument("--runs", type=int, default=3)
    arguments = parser.parse_args()
    saved, store = Path("/dev/shm") / hosts.NAME / "saved", Store(BEFORE)
    results: dict[str, list[dict[str, float]]] = {side: [] for side in SIDES}
    pooled: dict[str, list[float]] = {side: [] for side in SIDES}
    try:
        store.configure(replicationFactor=arguments.copies)
        store.start()
        for_each_object(Client.put, OBJECTS, SIZE, BEFORE)
        store.stop()
        store.copy_to(saved)
        shape(LINK_MBIT)
        link = hosts.goodput(0)
        for seed in range(arguments.runs):
            for side, rescale in SIDES.items():
                store = Store(BEFORE)
                store.copy_from(saved)
                store.configure(rescale=rescale)
                result, latencies = run(store, arguments.copies, link, seed)
                store.stop()
                results[side].append(result)
                pooled[side] += latencies
                print(json.dumps({"side": side, "seed": seed} | rounded(result | percentiles(latencies))), flush=True)
    finally:
        store.stop()
    means = {side: {name: statistics.mean(r[name] for r in runs) for name in runs[0]} for side, runs in results.items()}
    print(json.dumps({side: rounded(means[side] | percentiles(pooled[side])) for side in SIDES}))


if __name__ == "__main__":
    main()
