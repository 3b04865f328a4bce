"""Measures the control plane of a store of 1 PiB on 1,000 hollow pods, and of a tenth of that."""

import argparse
import json
import random
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from itertools import accumulate
from pathlib import Path
from statistics import median
from threading import Event, Thread
from typing import Any

from hollow import AGENT_METRICS, OPERATOR_METRICS, REAL_POD, VOLUME_SIZE, HollowStore, metric, peak_mib

Figures = dict[str, Any]
BYTES_PER_POD = (1 << 50) // 1000
STAYING = 0.7
# An agent looks up all its files once, 45 s after its start. That is no rest.
SETTLING_SECONDS = 55
REST_SECONDS = 60
RESTART_EVERY = 60


def seconds_for(work: Callable[[], object], runs: int = 1) -> float:
    def once() -> float:
        start = time.monotonic()
        work()
        return time.monotonic() - start

    return round(median(once() for _ in range(runs)), 4)


def commands(store: HollowStore, staying: int) -> Figures:
    store.wait("the operator's count", lambda: metric(OPERATOR_METRICS, "blocks"))
    return {
        "statusSeconds": seconds_for(lambda: store.command("status"), runs=15),
        "dryRunSeconds": seconds_for(lambda: store.command("scale", "--replicas", staying, "--dry-run")),
    }


def at_rest(store: HollowStore, staying: int) -> Figures:
    """A pod's reads are those of the real agent, and its share of the operator's."""
    store.make_volume(0)
    store.start_real_agent()
    settled = time.monotonic() + SETTLING_SECONDS
    store.wait_until_ready()
    figures = commands(store, staying)
    time.sleep(max(0, settled - time.monotonic()))

    def reads() -> float:
        return (
            metric(AGENT_METRICS, "catalog_reads_total") + metric(OPERATOR_METRICS, "catalog_reads_total") / store.pods
        )

    before = reads()
    time.sleep(REST_SECONDS)
    return figures | {"idleReadsPerSecond": round((reads() - before) / REST_SECONDS, 2)}


def full_volume(store: HollowStore) -> Figures:
    store.stop_real_agent()
    files = store.make_volume(VOLUME_SIZE)
    listing = seconds_for(lambda: subprocess.check_output(["ls", "-l", store.folder / "real/blocks"]), runs=3)
    start = store.start_real_agent()
    store.wait_until_ready()
    figures = {"files": files, "startSeconds": round(start, 3), "lsSeconds": listing}
    figures["peakMiB"] = peak_mib(store.pid_of(REAL_POD))
    store.stop_real_agent()
    return figures


def keep_restarting(store: HollowStore, staying: int, done: Event) -> None:
    """Only pods that stay, since the others may be gone by then."""
    pods = random.Random(1)
    while not done.wait(RESTART_EVERY):
        store.restart(pods.randrange(REAL_POD + 1, staying))


def shrink(store: HollowStore, made: Figures, staying: int, with_restarts: bool) -> Figures:
    done = Event()
    if with_restarts:
        Thread(target=keep_restarting, args=(store, staying, done), daemon=True).start()
    before = store.processor_seconds()
    start = time.time()
    store.command("scale", "--replicas", staying, "--wait")
    seconds = time.time() - start
    done.set()
    used = {name: round((now - before[name]) / seconds, 2) for name, now in store.processor_seconds().items()}
    peak = peak_mib(store.processes["operator"].pid)
    store.wait_until_ready()
    if (whole := store.ask("wholeBlocks")) != made["blocks"]:
        sys.exit(f"only {whole} of {made['blocks']} blocks have a copy in each zone")

    times = store.ask("times")
    leaving = range(store.pods - 1, staying - 1, -1)
    # A pod cannot go before those above it.
    free = accumulate((times["lastHints"][pod] for pod in leaving), max)
    waits = [(times["stops"][str(pod)] - since) / 1000 for pod, since in zip(leaving, free, strict=True)]
    bound = sum(made["used"][staying:]) / (staying * made["link"])
    report = store.status()["lastRescale"]
    return {
        "seconds": round(seconds, 1),
        "boundSeconds": round(bound, 1),
        "predictedSeconds": report["estimateSeconds"],
        "strategy": report["strategy"],
        "firstMoveSeconds": round(times["firstMove"] / 1000 - start, 2),
        "releaseSeconds": max(waits),
        "medianReleaseSeconds": round(median(waits), 2),
        "lastReleaseSeconds": waits[-1],
        "operatorMiB": peak,
        "cores": used,
    }


def measure(pods: int, options: argparse.Namespace) -> Figures:
    staying = round(pods * STAYING)
    with (
        tempfile.TemporaryDirectory(dir="/var/tmp") as folder,
        HollowStore(Path(folder), pods, pods * BYTES_PER_POD) as store,
    ):
        made = store.start()
        figures = {"blocks": made["blocks"], "pods": pods}
        if not options.only_shrink:
            figures |= at_rest(store, staying)
            figures["fullVolume"] = full_volume(store)
        print(json.dumps(figures), file=sys.stderr, flush=True)
        return figures | shrink(store, made, staying, options.restarts)


def main() -> None:
    parser = argparse.ArgumentParser(prog="benches/size", description=__doc__)
    parser.add_argument("--pods", type=int, default=1000, help="with as many bytes on each as in the full store")
    parser.add_argument("--restarts", action="store_true", help="restart one pod every minute of the shrink")
    parser.add_argument("--only-shrink", action="store_true", help="leave out the store at rest, and the tenth")
    options = parser.parse_args()
    least = 10 if options.only_shrink else 100
    if not least <= options.pods <= 1000:
        parser.error(f"--pods must be from {least} to 1000")
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    tenth = {} if options.only_shrink else {"tenth": measure(options.pods // 10, options)}
    print(json.dumps({"agents": "hollow", "restarts": options.restarts} | measure(options.pods, options) | tenth))


if __name__ == "__main__":
    main()
