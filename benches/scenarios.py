"""Times a rescale against its lower bound, with both measured in the same run."""

import argparse
import asyncio
import json
import math
import statistics
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import bare
import chatter
import hosts
import plot
import watching
from bounds import need_and_bound, release_bound
from cases import COPIES, SCENARIOS, Scenario
from churn import Churn
from client import Client, Load, for_each_object
from go_client import endpoints
from hosts import MIB
from store import Store
from watching import Watch

DISK_MIB = 12
# About how long a store takes to give up a pod that is gone: its lease, and the grace period that is set here.
NOTICE_SECONDS, GRACE = 10, "1s"
# Churn makes a shrink shorter, and must still be over before it: so it takes this share of the plain bound.
CHURN_SHARE = 0.7
# The memory that is warmed, over the bytes that move.
WARMED = 1.2
RANGED = {
    "overBound",
    "releaseOverBound",
    "predictedOverActual",
    "movedOverNeeded",
    "requestP99OverAlone",
    "agentPeakMiB",
}
Result = dict[str, Any]


def shape(scenario: Scenario | None) -> None:
    for host in range(hosts.COUNT):
        mbit = 0 if not scenario else scenario.mbit // (4 if scenario.straggler and host == 2 else 1)
        hosts.lab("rate", host, mbit)
        if Path(f"/dev/shm/{hosts.NAME}-disks").exists():
            hosts.lab("disk", host, DISK_MIB if scenario and scenario.on_disks else 0)


@contextmanager
def running(clients: Load | Churn) -> Iterator[None]:
    with ThreadPoolExecutor(1) as pool:
        work = pool.submit(asyncio.run, clients.run())
        try:
            yield
        finally:
            clients.is_running = False
            work.result()


def watch(
    scenario: Scenario, store: Store, load: Load, churn: Churn, alone: float, needed: float
) -> tuple[Watch, int, Result]:
    """Also returns the bytes that clients had put on the leaving pods by the request, and the small requests' times."""

    def leaving() -> int:
        return sum(size for volume in store.files()[scenario.after :] for size in volume.values())

    with ExitStack() as clients:
        added, small = 0, None
        if scenario.loaded or scenario.chatter:
            before = leaving()
            if scenario.chatter:
                fewer, more = sorted((scenario.before, scenario.after))
                small = chatter.Chatter(*scenario.chatter, endpoints(range(fewer)), endpoints(range(fewer, more)))
                clients.callback(small.stop)
            else:
                clients.enter_context(running(load))
            time.sleep(max(0, alone - NOTICE_SECONDS) if scenario.repair else alone)
        alone_until = time.monotonic()
        if not scenario.on_disks and not scenario.repair:
            hosts.warm_memory(WARMED * needed)
        if scenario.loaded or scenario.chatter:
            added = leaving() - before
        if scenario.churn:
            clients.enter_context(running(churn))
        if scenario.repair:
            store.lose(scenario.after)
        seen = watching.repair(store) if scenario.repair else watching.rescale(store, scenario.after)
        if not scenario.repair:
            seen.alone_until = alone_until
        return seen, added, small.finish(seen.alone_until, seen.start, seen.end) if small else {}


def fill(store: Store, scenario: Scenario, saved: Path) -> None:
    """Leaves the store stopped. Small objects take minutes to load, so later runs start from a copy."""
    if saved.exists():
        store.copy_from(saved)
        return
    store.start()
    put = Client.put_apart if scenario.block_each else Client.put
    for_each_object(put, scenario.objects, scenario.size, scenario.before)
    if scenario.chatter:
        chatter.fill(endpoints(range(scenario.before)))
    store.stop()
    if scenario.size < MIB:
        store.copy_to(saved)


def run(scenario: Scenario, number: int, options: argparse.Namespace) -> tuple[Result, plot.Samples]:
    shape(None)
    store = Store(scenario.before, scenario.on_disks, scenario.volume_size, {"reduceRedundancyTo": scenario.keep})
    if options.block_size:
        medium = "Disk" if scenario.on_disks else "Memory"
        store.configure(storage={"medium": medium, "size": scenario.volume_size, "blockSize": options.block_size})
    try:
        fill(store, scenario, Path("/dev/shm") / hosts.NAME / "saved")
        # The pods start anew on the shaped hardware, as they would have in a real store.
        shape(scenario)
        link = hosts.goodput(0) if scenario.mbit else math.inf
        straggler = hosts.goodput(2) if scenario.straggler else link
        needed, bound = need_and_bound(scenario, store, link, straggler)
        until_release = release_bound(scenario, store, link) if scenario.keep < COPIES else 0
        blocks = {block for volume in store.files() for block in volume}
        if scenario.repair:
            store.configure(repair={"gracePeriod": GRACE})
        store.start()
        if scenario.on_disks:
            hosts.drop_page_cache()

        load = Load(scenario.objects, scenario.size, scenario.after, link, number)
        churn = Churn(scenario.objects, scenario.after, CHURN_SHARE * bound, number)
        seen, added, latencies = watch(scenario, store, load, churn, options.alone, needed)
        store.note_memory()
        if scenario.repair:
            check_restored(store, blocks, scenario.after)
        if not options.unchecked:
            shape(None)
            for_each_object(churn.check, scenario.objects, scenario.size, scenario.after)
            store.fsck()
            if scenario.after > scenario.before:
                check_even(store, scenario.after)
    finally:
        store.stop()
        if options.log:
            with options.log.open("ab") as log:
                log.write((store.folder / "log").read_bytes())

    seconds, from_clients = seen.end - seen.start, load.received_between(seen.start, seen.end)
    needed += added
    bound += (added + from_clients) / (link * scenario.after)
    moved = sum(seen.samples[-1][1]) - sum(seen.samples[0][1]) - from_clients
    result: Result = {
        "seconds": seconds,
        "predictedSeconds": seen.predicted,
        "bytesMoved": moved,
        "bytesNeeded": needed,
        "predictedOverActual": seen.predicted / seconds,
        "movedOverNeeded": moved / needed,
        "podStartSeconds": seen.start - seen.asked,
        "agentPeakMiB": store.peak_memory / MIB,
        "idleShare": hosts.idle_share(seen.ticks),
        "stealShare": seen.ticks[7] / sum(seen.ticks),
    }
    # Unshaped memory has no bound.
    if bound:
        result = {"overBound": seconds / bound, "boundSeconds": bound} | result
    result |= latencies
    if scenario.wide:
        result |= {"linkMbit": scenario.mbit, "goodputMbit": link * 8 / 1e6}
    if scenario.block_each:
        result["blocks"] = len(blocks)
    if scenario.churn:
        result["churnedShare"] = len(churn.changed) / scenario.objects
    if until_release:
        if not seen.released:
            raise RuntimeError("no pod was released early")
        released = seen.released - seen.start
        result |= {"releaseSeconds": released, "releaseBoundSeconds": until_release}
        result |= {"predictedReleaseSeconds": seen.predicted_release, "releaseOverBound": released / until_release}
    if scenario.loaded:
        result["reads"] = (load.reads_between(0, seen.alone_until - 1), load.reads_between(seen.asked, seen.end))
    return result, [(moment - seen.start, received) for moment, received in seen.samples]


def check_restored(store: Store, blocks: set[str], pods: int) -> None:
    copies = Counter(block for volume in store.files()[:pods] for block in volume)
    if short := sum(copies[block] < COPIES for block in blocks):
        raise RuntimeError(f"the repair ended with {short} blocks short of copies")


def check_even(store: Store, pods: int) -> None:
    time.sleep(2)  # for the old pods to delete what they gave away
    used = [sum(volume.values()) for volume in store.files()[:pods]]
    if max(abs(size / statistics.mean(used) - 1) for size in used) > 0.02:
        raise RuntimeError(f"the grow ended uneven: {used}")


def rounded(value: float) -> float:
    return round(value) if value > 1e5 else round(value, 3)


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="benches/rescale", description=__doc__)
    parser.add_argument("scenario", choices=SCENARIOS)
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--plot", type=Path, help="write the receivers' rates in the median run to this SVG file")
    parser.add_argument("--mbit", type=int, help="the links' speed, in place of the scenario's or the calibrated one")
    parser.add_argument("--data", type=float, default=1, help="load this many times the scenario's objects")
    parser.add_argument("--block-size", help="spec.storage.blockSize, such as 16Mi")
    parser.add_argument("--alone", type=float, default=16, help="the seconds that clients run before the clock starts")
    parser.add_argument("--unchecked", action="store_true", help="for tuning: skip the read-back, fsck and fill check")
    parser.add_argument("--log", type=Path, help="append the logs of the agents, the pilot and etcd to this file")
    return parser.parse_args()


def main() -> None:
    arguments = parse()
    scenario, runs, alone, during = SCENARIOS[arguments.scenario], [], [], []
    if scenario.wide:
        scenario = scenario.on_wide_link(arguments.mbit or bare.widest_link())
    scenario = replace(scenario, mbit=arguments.mbit or scenario.mbit, objects=int(scenario.objects * arguments.data))
    # Whatever departs from the method shows in every line.
    marks = {"unchecked": True} if arguments.unchecked else {}
    marks |= {"data": arguments.data} if arguments.data != 1 else {}
    marks |= {"blockSize": arguments.block_size} if arguments.block_size else {}
    marks |= {"givenMbit": arguments.mbit} if arguments.mbit else {}
    for number in range(arguments.runs):
        result, samples = run(scenario, number, arguments)
        reads = result.pop("reads", ([], []))
        alone += reads[0]
        during += reads[1]
        runs.append((result, samples))
        print(json.dumps({name: rounded(value) for name, value in result.items()} | marks), flush=True)

    runs.sort(key=lambda each: each[0].get("overBound") or each[0]["predictedOverActual"])
    median, samples = runs[len(runs) // 2]
    summary: Result = {"scenario": arguments.scenario, "runs": len(runs)} | {
        name: rounded(value) for name, value in median.items()
    }
    for name in sorted(median.keys() & RANGED):
        summary[name + "Range"] = [rounded(pick(result[name] for result, _ in runs)) for pick in (min, max)]
    for name, latencies in (("Alone", alone), ("During", during)) if scenario.loaded else ():
        cuts = statistics.quantiles(latencies, n=100, method="inclusive")
        summary |= {
            f"reads{name}": len(latencies),
            f"readP50{name}": rounded(cuts[49]),
            f"readP99{name}": rounded(cuts[98]),
        }
    if arguments.plot:
        arguments.plot.write_text(
            plot.svg(arguments.scenario, samples, scenario.receivers, median.get("boundSeconds", 0))
        )
    print(json.dumps(summary | marks))


if __name__ == "__main__":
    main()
