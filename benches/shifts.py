"""Changes of gear on real agents. The volumes are in memory, and the links are the limit."""

import argparse
import asyncio
import json
import random
import statistics
import subprocess
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import hosts
from client import Client, for_each_object
from hosts import MIB
from store import BINARY, Store

FULL, LEAST = 20, 4
SPRINGFS = {"kind": "springfs", "fullSize": FULL, "minSize": LEAST}
# At this rate two cores can fill twenty links with reads.
READ_MBIT = 40
STREAMS_A_POD = 8
# Until then the estimate would allow for the clients that loaded the store.
FORGETTING_SECONDS = 36


def show(**figures: Any) -> None:
    print(json.dumps({name: round(it, 3) if isinstance(it, float) else it for name, it in figures.items()}), flush=True)


def shape(mbit: int) -> None:
    for host in range(FULL):
        hosts.lab("rate", host, mbit)


@contextmanager
def running(mbit: int, **fields: object) -> Iterator[Store]:
    shape(mbit)
    store = Store(FULL)
    try:
        store.configure(storage={"medium": "Disk", "size": "3Gi"}, **fields)
        store.start()
        yield store
        store.fsck()
    finally:
        store.stop()


def arrived(before: list[dict[str, int]], after: list[dict[str, int]]) -> int:
    """The bytes of block files that volumes have gained."""
    return sum(size for old, new in zip(before, after, strict=True) for name, size in new.items() if name not in old)


def await_nothing_pending(store: Store) -> None:
    command = [BINARY, "scale", "--local", str(store.folder), f"--replicas={LEAST}", "--dry-run", "-o", "json"]
    while json.loads(subprocess.check_output(command))["bytesPlanned"] or store.status()["phase"] != "Ready":
        time.sleep(1)


class Readers:
    """Read random objects as fast as the first `pods` pods give them."""

    def __init__(self, pods: int, objects: int, size: int) -> None:
        self.pods, self.objects, self.size = pods, objects, size
        self.ends: list[float] = []
        self.is_running = True

    async def _run(self) -> None:
        client, chance = Client(), random.Random(0)

        async def read(stream: int) -> None:
            while self.is_running:
                if stream % FULL < self.pods:
                    await client.check(stream % FULL, f"object-{chance.randrange(self.objects)}", self.size)
                    self.ends.append(time.monotonic())
                else:
                    await asyncio.sleep(0.05)

        await asyncio.gather(*map(read, range(STREAMS_A_POD * FULL)))
        client.close()

    @contextmanager
    def reading(self) -> Iterator[None]:
        with ThreadPoolExecutor(1) as pool:
            reads = pool.submit(asyncio.run, self._run())
            try:
                yield
            finally:
                self.is_running = False
                reads.result()

    def rate_since(self, start: float) -> float:
        return sum(end >= start for end in self.ends) * self.size / (time.monotonic() - start)

    def steady_rate(self, seconds: float = 8) -> float:
        time.sleep(3)
        start = time.monotonic()
        time.sleep(seconds)
        return self.rate_since(start)


def park(runs: int) -> None:
    objects, size, seconds = FULL * 128 // 4 // 3, 4 * MIB, {}
    for way, layout in (("parking", SPRINGFS), ("migrating", None)):
        results = []
        for _ in range(runs):
            with running(200, layout=layout) as store:
                shape(0)
                for_each_object(Client.put, objects, size, FULL)
                if layout:
                    await_nothing_pending(store)
                shape(200)
                time.sleep(FORGETTING_SECONDS)
                files, start, last = store.files(), time.monotonic(), store.scale(LEAST)["lastRescale"]
                results.append(time.monotonic() - start)
                moved = arrived(files, store.files())
                show(way=way, seconds=results[-1], predictedSeconds=last["estimateSeconds"], bytesMoved=moved)
                shape(0)
                for_each_object(Client.check, objects, size, LEAST)
        seconds[way] = statistics.median(results)
    show(**seconds, ratio=seconds["parking"] / seconds["migrating"])


def reads(_: int) -> None:
    """A byte leaves two pods, unless the one that was asked is the one to read it: hence the bound."""
    objects, size = 2400, 384 << 10
    with running(0, layout=SPRINGFS) as store:
        for_each_object(Client.put, objects, size, FULL)
        await_nothing_pending(store)
        shape(READ_MBIT)
        link, at_full = hosts.goodput(0), 0.0
        # The first reads would also pay for the connections between all pairs of pods.
        with (readers := Readers(FULL, objects, size)).reading():
            readers.steady_rate(2)
        for pods in (20, 18, 16, 14, 12, 10, 8, 6, 5, 4):
            store.scale(pods)
            with (readers := Readers(pods, objects, size)).reading():
                rate = readers.steady_rate()
            at_full = at_full or rate
            of_proportional, of_bound = rate / (at_full * pods / FULL), rate / (pods * link / (2 - 1 / pods))
            show(pods=pods, readMiB=rate / MIB, ofProportional=of_proportional, ofBound=of_bound)
        shape(0)


def up(_: int) -> None:
    """With two copies, since new blocks need that many pods in the lowest gear."""
    objects, size = 400, 512 << 10
    for kind, gears in (
        ("accordion", [2, 8, 20]),
        ("rabbit", [2, 8, 20]),
        ("sierra", [2, 20]),
        ("springfs", [2, 8, 20]),
    ):
        with running(READ_MBIT, replicationFactor=2, layout={"kind": kind, "fullSize": FULL, "gears": gears}) as store:
            store.scale(2)
            shape(0)
            for_each_object(Client.put, objects, size, 2)
            shape(READ_MBIT)
            total = 0
            with (readers := Readers(2, objects, size)).reading():
                for pods in (8, 20):
                    before, files, start = readers.steady_rate(3), store.files(), time.monotonic()
                    store.status(replicas=pods)
                    while sum(hosts.is_listening(host, 9000) for host in range(pods)) < pods:
                        time.sleep(0.05)
                    readers.pods = pods
                    store.scale(pods)
                    seconds, during = time.monotonic() - start, readers.rate_since(start)
                    total += (moved := arrived(files, store.files()))
                    rates = {"readMiBBefore": before / MIB, "readMiBDuring": during / MIB}
                    show(layout=kind, pods=pods, movedMiB=moved / MIB, seconds=seconds, **rates)
                show(layout=kind, movedOverWritten=total / (objects * size), readMiBAfter=readers.steady_rate(3) / MIB)
            shape(0)


def replay(_: int) -> None:
    """The same overwrites and sizes in `replay` and on real agents, where a minute ends when its shift has."""
    objects, size, pod_rate = 900, 320 << 10, 10 * MIB
    minutes = [(20, 0), (4, 300), (4, 300), (12, 0), (12, 100), (4, 300), (20, 0), (20, 0)]
    rows = (
        (60 * at, 0.95 * pods * pod_rate * 60 - count * size, count * size) for at, (pods, count) in enumerate(minutes)
    )
    trace = "time,read,written\n" + "".join(f"{at},{read:.0f},{written}\n" for at, read, written in rows)

    async def overwrite(keys: list[int], pods: int) -> None:
        client = Client()
        for number, key in enumerate(keys):
            await client.put(number % pods, f"object-{key}", size)
        client.close()

    for kind in ("springfs", "rabbit", "accordion"):
        flags = f"--layout={kind} --autoscaler=oracle --min-replicas={LEAST} --max-replicas={FULL} -o json"
        flags += f" --pod-throughput={pod_rate} --data={3 * objects * size}"
        replayed = json.loads(subprocess.check_output([BINARY, "replay", "-", *flags.split()], input=trace.encode()))
        with running(0, layout=SPRINGFS | {"kind": kind}) as store:
            for_each_object(Client.put, objects, size, FULL)
            chance, moved = random.Random(0), 0
            for pods, count in minutes:
                files = store.files()
                store.scale(pods)
                moved += arrived(files, store.files())
                asyncio.run(overwrite(chance.choices(range(objects), k=count), pods))
                # Overwritten blocks would be moved too, until they have left the trash.
                time.sleep(13 if count else 0)
        real, foreseen = sum(pods for pods, _ in minutes), round(60 * replayed["podHours"])
        sizes = {"movedMiB": moved / MIB, "replayedMiB": replayed["bytesMigrated"] / MIB}
        show(layout=kind, podMinutes=real, replayedPodMinutes=foreseen, **sizes)


if __name__ == "__main__":
    benchmarks = {each.__name__: each for each in (park, reads, up, replay)}
    parser = argparse.ArgumentParser(prog="benches/shift", description=__doc__)
    parser.add_argument("benchmark", choices=benchmarks)
    parser.add_argument("--runs", type=int, default=5, help="of park")
    arguments = parser.parse_args()
    benchmarks[arguments.benchmark](arguments.runs)
