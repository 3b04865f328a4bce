"""What faster links and larger stores would cost: processor time, memory and planning."""

import argparse
import json
import os
import statistics
import subprocess
import time
from pathlib import Path
from typing import Any

import hosts
from client import NOISE, Client, for_each_object
from hosts import MIB
from store import BINARY, Store

Result = dict[str, Any]
GIB = 1 << 30


def measure(*arguments: object) -> Result:
    return dict(json.loads(subprocess.check_output([BINARY, "measure", *map(str, arguments)])))


def shrink(mib_a_pod: int) -> tuple[float, int]:
    """Processor seconds a GiB in all processes, and an agent's peak memory, for 10 to 7 pods unshaped."""
    store = Store(10)
    try:
        store.start()
        for_each_object(Client.put, mib_a_pod * 10 // 12, 4 * MIB, 10)
        moved = sum(size for volume in store.files()[7:] for size in volume.values())
        before = latest = store.processor_seconds()
        status = store.status(replicas=7)
        while status["phase"] != "Ready":
            time.sleep(0.1)
            status, latest = store.status(), latest | store.processor_seconds()
        store.note_memory()
        for_each_object(Client.check, mib_a_pod * 10 // 12, 4 * MIB, 7)
    finally:
        store.stop()
    return (sum(latest.values()) - sum(before.values())) * GIB / moved, store.peak_memory


def tls_copy() -> float:
    source, copy = (Path("/dev/shm") / hosts.NAME / name for name in ("source", "copy"))
    with source.open("wb") as file:
        file.writelines([NOISE] * (GIB // len(NOISE)))
    before = os.times()
    copied = measure("tls-copy", source, copy)["bytes"]
    after = os.times()
    source.unlink()
    copy.unlink()
    return (
        float(after.children_user + after.children_system - before.children_user - before.children_system)
        * GIB
        / int(copied)
    )


def cpu() -> Result:
    pairs = [(shrink(512)[0], tls_copy()) for _ in range(5)]
    ratios = sorted(ours / bare for ours, bare in pairs)
    ours, bare = (statistics.median(each) for each in zip(*pairs, strict=True))
    return {"secondsPerGiB": ours, "bareSecondsPerGiB": bare, "ratio": ratios[2], "ratioRange": [ratios[0], ratios[-1]]}


def memory() -> Result:
    small, large = (shrink(mib)[1] / MIB for mib in (120, 1200))
    return {"peakMiB": small, "peakMiBAtTenTimesTheData": large}


def planner() -> Result:
    tenth, whole = (measure("planner", 1000, 700, blocks) for blocks in (100_000, 1_000_000))
    return whole | {
        "overBaseline": whole["seconds"] / whole["baselineSeconds"],
        "overATenthOfTheBlocks": whole["seconds"] / tenth["seconds"],
    }


def simulation() -> Result:
    cases = {"shrink": (1000, 700, 170_000), "grow": (700, 1000, 120_000), "shrinkDisk": (1000, 700, 85_000, "--disk")}
    results = {name: measure("simulation", *arguments) for name, arguments in cases.items()}
    return {f"{name}OverBound": result["seconds"] / result["boundSeconds"] for name, result in results.items()}


if __name__ == "__main__":
    benchmarks = {each.__name__: each for each in (cpu, memory, planner, simulation)}
    parser = argparse.ArgumentParser(prog="benches/limits", description=__doc__)
    parser.add_argument("benchmark", choices=benchmarks)
    print(json.dumps(benchmarks[parser.parse_args().benchmark]()))
