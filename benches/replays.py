"""Gives each layout its cheapest settings, of those that are nearly as seldom under capacity as any."""

import argparse
import json
import subprocess
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

# In points of the time under capacity.
TOLERANCE = 1
MINIMUMS = [f"--min-replicas={pods}" for pods in (3, 4, 6, 8, 10, 14)]
SETTINGS = {
    "default": MINIMUMS[:3],
    "sierra": [*MINIMUMS, "--gears=4,12,40", "--gears=8,18,40"],
    "rabbit": MINIMUMS,
    "springfs": MINIMUMS,
    "accordion": [*MINIMUMS, "--gears=4,10,40", "--gears=8,20,40"],
}


class Run(NamedTuple):
    podHours: float
    overIdeal: float
    tebibytesMigrated: float
    percentUnderCapacity: float
    settings: str


def replay(command: list[str], settings: str) -> Run:
    result = json.loads(subprocess.check_output([*command, settings, "-o", "json"]))
    hours, under = result["podHours"], result["secondsUnderCapacity"] / result["hours"] / 36
    moved = result["bytesMigrated"] / 2**40
    return Run(round(hours, 1), round(hours / result["idealPodHours"], 3), round(moved, 3), round(under, 1), settings)


def best(runs: list[Run]) -> Run:
    limit = min(run.percentUnderCapacity for run in runs) + TOLERANCE
    return min(run for run in runs if run.percentUnderCapacity <= limit)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="benches/layouts", description=__doc__)
    parser.add_argument("binary")
    parser.add_argument("traces", nargs="+")
    parser.add_argument("--autoscaler", default="oracle")
    given = parser.parse_args()
    with ThreadPoolExecutor(2) as pool:
        for trace in given.traces:
            for layout, settings in SETTINGS.items():
                command = [given.binary, "replay", trace, f"--layout={layout}", f"--autoscaler={given.autoscaler}"]
                runs = list(pool.map(partial(replay, command), settings))
                for name, run in (("best", best(runs)), ("cheapest", min(runs))):
                    print(json.dumps({"trace": trace, "layout": layout, "choice": name} | run._asdict()), flush=True)
