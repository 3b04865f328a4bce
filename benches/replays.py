"""Gives each layout its cheapest settings within a limit on time under capacity, or else the nearest to that."""

import argparse
import json
import subprocess
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

LIMIT_PERCENT = 5
MINIMUMS = [f"--min-replicas={pods}" for pods in (3, 4, 6, 8)]
SETTINGS = {
    "default": MINIMUMS,
    "sierra": [*MINIMUMS, "--gears=4,12,40"],
    "rabbit": MINIMUMS,
    "springfs": MINIMUMS,
    "accordion": [*MINIMUMS, "--min-replicas=14"],
}


class Run(NamedTuple):
    podHours: float
    overIdeal: float
    tebibytesMigrated: float
    percentUnderCapacity: float
    settings: str


def ask(*command: str) -> Any:
    return json.loads(subprocess.check_output([*command, "--autoscaler=oracle", "-o", "json"]))


def replay(command: list[str], settings: str) -> Run:
    result = ask(*command, settings)
    hours, under = result["podHours"], result["secondsUnderCapacity"] / result["hours"] / 36
    moved = result["bytesMigrated"] / 2**40
    return Run(round(hours, 1), round(hours / result["idealPodHours"], 3), round(moved, 3), round(under, 1), settings)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="benches/layouts", description=__doc__)
    parser.add_argument("binary")
    parser.add_argument("traces", nargs="+")
    parser.add_argument("--data-times", type=int, default=1, help="store this many times the data that replay would")
    parser.add_argument("--min-replicas", type=int, help="give every layout this, in place of its best settings")
    given = parser.parse_args()
    with ThreadPoolExecutor(2) as pool:
        for trace in given.traces:
            data = given.data_times * ask(given.binary, "replay", trace)["dataBytes"]
            for layout, settings in SETTINGS.items():
                command = [given.binary, "replay", trace, f"--layout={layout}", f"--data={data}"]
                tried = [f"--min-replicas={given.min_replicas}"] if given.min_replicas else settings
                runs = pool.map(partial(replay, command), tried)
                best = min(runs, key=lambda run: (max(run.percentUnderCapacity, LIMIT_PERCENT), run.podHours))
                print(json.dumps({"trace": trace, "layout": layout} | best._asdict()), flush=True)
