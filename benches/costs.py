"""What faster links and larger stores would cost: processor time, memory and planning."""

import argparse
import json
import subprocess
from typing import Any

import processor
from client import Client, for_each_object
from hosts import MIB
from store import BINARY, Store

Result = dict[str, Any]


def measure(*arguments: object) -> Result:
    return dict(json.loads(subprocess.check_output([BINARY, "measure", *map(str, arguments)])))


def peak_memory(mib_a_pod: int) -> int:
    """Of any agent, in a shrink from 10 to 7 pods unshaped."""
    store = Store(10)
    try:
        store.start()
        for_each_object(Client.put, mib_a_pod * 10 // 12, 4 * MIB, 10)
        store.scale(7)
        store.note_memory()
        for_each_object(Client.check, mib_a_pod * 10 // 12, 4 * MIB, 7)
    finally:
        store.stop()
    return store.peak_memory


def memory() -> Result:
    small, large = (peak_memory(mib) / MIB for mib in (120, 1200))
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
    benchmarks = {each.__name__: each for each in (memory, planner, simulation)}
    benchmarks["cpu"] = lambda: processor.compare(arguments.rounds, arguments.mib)
    parser = argparse.ArgumentParser(prog="benches/limits", description=__doc__)
    parser.add_argument("benchmark", choices=benchmarks, help="cpu also measures the binary that BASELINE names")
    parser.add_argument("--rounds", type=int, default=5, help="of cpu")
    parser.add_argument("--mib", type=int, default=1024, help="that cpu moves each time")
    arguments: argparse.Namespace = parser.parse_args()
    print(json.dumps(benchmarks[arguments.benchmark]()))
