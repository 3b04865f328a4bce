"""Times a rescale against its lower bound, with both measured in the same run."""

import argparse
import asyncio
import json
import math
import statistics
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import hosts
import plot
from client import Client, Load, for_each_object
from hosts import MIB
from store import Store

LINK_MBIT, DISK_MIB, COPIES = 200, 12, 3
# Before the clock starts, the load runs alone for this long.
ALONE_SECONDS = 16
RANGED = {"overBound", "releaseOverBound", "predictedOverActual", "movedOverNeeded", "agentPeakMiB"}
Result = dict[str, Any]


@dataclass(frozen=True)
class Scenario:
    before: int
    after: int
    objects: int
    size: int = 4 * MIB
    on_disks: bool = False
    straggler: bool = False
    loaded: bool = False
    keep: int = COPIES

    @property
    def receivers(self) -> range:
        return range(self.after) if self.after < self.before else range(self.before, self.after)


def filled(before: int, after: int, mib_a_pod: int) -> Scenario:
    return Scenario(before, after, before * mib_a_pod // 4 // COPIES)


SCENARIOS = {
    "shrink": filled(10, 7, 512),
    "grow": filled(7, 10, 512),
    "shrink-disk": replace(filled(10, 7, 256), on_disks=True),
    "grow-disk": replace(filled(7, 10, 256), on_disks=True),
    "shrink-small": Scenario(10, 7, 200_000, size=4096),
    "shrink-straggler": replace(filled(10, 7, 512), straggler=True),
    "shrink-loaded": replace(filled(10, 7, 512), loaded=True),
    "shrink-fast": replace(filled(10, 4, 512), keep=1),
}


@dataclass
class Watch:
    """What was seen of one rescale. Times are on the monotonic clock."""

    asked: float
    start: float
    ticks: list[int]
    end: float = 0
    predicted: float = 0
    released: float = 0
    predicted_release: float = 0
    samples: plot.Samples = field(default_factory=list)


def watch(store: Store, pods: int) -> Watch:
    seen = Watch(time.monotonic(), time.monotonic(), hosts.processor_ticks())
    seen.samples.append((seen.start, hosts.received()))
    status = store.status(replicas=pods)
    while status["phase"] != "Ready":
        if status["phase"] == "Refused" or time.monotonic() > seen.asked + 900:
            raise RuntimeError(status["message"])
        time.sleep(0.02)
        now, received = time.monotonic(), hosts.received()
        status = store.status()
        # Starting a pod does not count, and a pod is probed as it starts.
        if not seen.predicted and status["message"].startswith(("waiting for pod", "measuring")):
            seen.start, seen.samples, seen.ticks = now, [], hosts.processor_ticks()
        seen.samples.append((now, received))
        if not seen.predicted and (report := status.get("rescale") or status.get("lastRescale")):
            seen.predicted = report["estimateSeconds"]
            seen.predicted_release = report.get("earlyRelease", {}).get("estimateSeconds", 0)
        if not seen.released and any(each["type"] == "Degraded" for each in status.get("conditions", [])):
            seen.released = now
    seen.end = time.monotonic()
    seen.samples.append((seen.end, hosts.received()))
    seen.ticks = [now - then for now, then in zip(hosts.processor_ticks(), seen.ticks, strict=True)]
    return seen


def shape(scenario: Scenario | None) -> None:
    for host in range(hosts.COUNT):
        mbit = 0 if not scenario or scenario.on_disks else LINK_MBIT // (4 if scenario.straggler and host == 2 else 1)
        hosts.lab("rate", host, mbit)
        if Path(f"/dev/shm/{hosts.NAME}-disks").exists():
            hosts.lab("disk", host, DISK_MIB if scenario and scenario.on_disks else 0)


def need_and_bound(scenario: Scenario, store: Store, link: float, straggler: float) -> tuple[float, float]:
    """The bytes that must move, by the files on the volumes, and the least time for that."""
    files, before, after = store.files(), scenario.before, scenario.after
    objects_bytes = scenario.objects * scenario.size * COPIES
    payload = objects_bytes / sum(size for volume in files for size in volume.values())
    read, write = hosts.disk_rates(store.volumes[0]) if scenario.on_disks else (math.inf, math.inf)
    if after > before:
        share = objects_bytes / after
        return share * (after - before), share / min(link, write)
    sizes = {block: size * payload for volume in files[after:] for block, size in volume.items()}
    leaving = Counter(block for volume in files[after:] for block in volume)
    needed = sum(sizes[block] * count for block, count in leaving.items())
    only_there = sum(sizes[block] for block, count in leaving.items() if count == COPIES)
    return needed, max(
        only_there / ((before - after) * min(link, read)),
        needed / ((after - 1) * min(link, write) + min(straggler, write)),
        (sum(sizes.values()) / read + needed / write) / before,
    )


def release_bound(scenario: Scenario, store: Store, link: float) -> float:
    """The least time until each block has the copies to keep on staying pods, if links are the limit."""
    files = store.files()[scenario.after :]
    leaving = Counter(block for volume in files for block in volume).values()
    written = sum(max(0, count - (COPIES - scenario.keep)) for count in leaving)
    only_there = sum(count == COPIES for count in leaving)
    return max(only_there / (scenario.before - scenario.after), written / scenario.after) * scenario.size / link


def watch_under(load: Load, store: Store, pods: int) -> tuple[Watch, int]:
    """Also returns the bytes that the load had put on the leaving pods by the time of the request."""

    def leaving() -> int:
        return sum(size for volume in store.files()[pods:] for size in volume.values())

    before = leaving()
    with ThreadPoolExecutor(1) as pool:
        clients = pool.submit(asyncio.run, load.run())
        try:
            time.sleep(ALONE_SECONDS)
            added = leaving() - before
            return watch(store, pods), added
        finally:
            load.is_running = False
            clients.result()


def fill(store: Store, scenario: Scenario, saved: Path) -> None:
    """Leaves the store stopped. Small objects take minutes to load, so later runs start from a copy."""
    if saved.exists():
        store.copy_from(saved)
        return
    store.start()
    for_each_object(Client.put, scenario.objects, scenario.size, scenario.before)
    store.stop()
    if scenario.size < MIB:
        store.copy_to(saved)


def run(scenario: Scenario, number: int) -> tuple[Result, plot.Samples]:
    shape(None)
    store = Store(scenario.before, scenario.on_disks, rescale={"reduceRedundancyTo": scenario.keep})
    try:
        fill(store, scenario, Path("/dev/shm") / hosts.NAME / "saved")
        # The pods start anew on the shaped hardware, as they would have in a real store.
        shape(scenario)
        link = math.inf if scenario.on_disks else hosts.goodput(0)
        straggler = hosts.goodput(2) if scenario.straggler else link
        needed, bound = need_and_bound(scenario, store, link, straggler)
        until_release = release_bound(scenario, store, link) if scenario.keep < COPIES else 0
        store.start()
        if scenario.on_disks:
            hosts.drop_page_cache()

        load = Load(scenario.objects, scenario.size, scenario.after, link, number)
        seen, added = watch_under(load, store, scenario.after) if scenario.loaded else (watch(store, scenario.after), 0)
        store.note_memory()
        shape(None)
        for_each_object(Client.check, scenario.objects, scenario.size, scenario.after)
        store.fsck()
        if scenario.after > scenario.before:
            check_even(store)
    finally:
        store.stop()

    seconds, from_clients = seen.end - seen.start, load.received_between(seen.start, seen.end)
    needed += added
    bound += (added + from_clients) / (link * scenario.after)
    moved = sum(seen.samples[-1][1]) - sum(seen.samples[0][1]) - from_clients
    result: Result = {
        "seconds": seconds,
        "boundSeconds": bound,
        "predictedSeconds": seen.predicted,
        "bytesMoved": moved,
        "bytesNeeded": needed,
        "overBound": seconds / bound,
        "predictedOverActual": seen.predicted / seconds,
        "movedOverNeeded": moved / needed,
        "podStartSeconds": seen.start - seen.asked,
        "agentPeakMiB": store.peak_memory / MIB,
        "idleShare": (seen.ticks[3] + seen.ticks[4]) / sum(seen.ticks),
        "stealShare": seen.ticks[7] / sum(seen.ticks),
    }
    if until_release:
        if not seen.released:
            raise RuntimeError("no pod was released early")
        released = seen.released - seen.start
        result |= {"releaseSeconds": released, "releaseBoundSeconds": until_release}
        result |= {"predictedReleaseSeconds": seen.predicted_release, "releaseOverBound": released / until_release}
    if scenario.loaded:
        result["reads"] = (load.reads_between(0, seen.asked - 1), load.reads_between(seen.asked, seen.end))
    return result, [(moment - seen.start, received) for moment, received in seen.samples]


def check_even(store: Store) -> None:
    time.sleep(2)  # for the old pods to delete what they gave away
    used = [sum(volume.values()) for volume in store.files()]
    if max(abs(size / statistics.mean(used) - 1) for size in used) > 0.02:
        raise RuntimeError(f"the grow ended uneven: {used}")


def rounded(value: float) -> float:
    return round(value) if value > 1e5 else round(value, 3)


def main() -> None:
    parser = argparse.ArgumentParser(prog="benches/rescale", description=__doc__)
    parser.add_argument("scenario", choices=SCENARIOS)
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--plot", type=Path, help="write the receivers' rates in the median run to this SVG file")
    arguments = parser.parse_args()
    scenario, runs, alone, during = SCENARIOS[arguments.scenario], [], [], []
    for number in range(arguments.runs):
        result, samples = run(scenario, number)
        reads = result.pop("reads", ([], []))
        alone += reads[0]
        during += reads[1]
        runs.append((result, samples))
        print(json.dumps({name: rounded(value) for name, value in result.items()}), flush=True)

    runs.sort(key=lambda each: each[0]["overBound"])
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
        arguments.plot.write_text(plot.svg(arguments.scenario, samples, scenario.receivers, median["boundSeconds"]))
    print(json.dumps(summary))


if __name__ == "__main__":
    main()
