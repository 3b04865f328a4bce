"""Tunes each autoscaler on one trace, for the fewest pod-hours within a limit on time under capacity."""

import argparse
import json
import subprocess
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

LIMITS = (2, 5, 10)
TARGETS = [f"--target-percent={percent}" for percent in range(10, 100, 5)]
# Kubernetes allows windows of up to an hour.
WINDOWS = [
    f"--hpa-up-window={up}m --hpa-down-window={down}m" for up in (0, 2, 5, 10) for down in (0, 5, 10, 15, 30, 60)
]
SETTINGS = {
    "model": TARGETS,
    "hpa": [f"{target} {windows}" for target in TARGETS for windows in WINDOWS],
    "fixed": [""],
}


class Run(NamedTuple):
    podHours: float
    percentUnderCapacity: float
    settings: str


def replay(binary: str, trace: str, autoscaler: str, settings: str) -> Run:
    command = [binary, "replay", trace, f"--autoscaler={autoscaler}", *settings.split(), "-o", "json"]
    result = json.loads(subprocess.check_output(command))
    return Run(round(result["podHours"], 1), round(result["secondsUnderCapacity"] / result["hours"] / 36, 2), settings)


def best(runs: list[Run], limit: float) -> Run:
    """The cheapest within the limit, or else the nearest to it."""
    return min(runs, key=lambda run: (max(run.percentUnderCapacity, limit), run.podHours))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="benches/autoscale", description=__doc__)
    for name in ("binary", "tune", "report"):
        parser.add_argument(name)
    given = parser.parse_args()
    with ThreadPoolExecutor(2) as pool:
        tuning, trial = (
            {name: list(pool.map(partial(replay, given.binary, trace, name), all_)) for name, all_ in SETTINGS.items()}
            for trace in (given.tune, given.report)
        )
    for limit in LIMITS:
        tuned = {name: trial[name][runs.index(best(runs, limit))] for name, runs in tuning.items()}
        tuned["hpaWithHindsight"] = best(trial["hpa"], tuned["model"].percentUnderCapacity)
        print(json.dumps({"limitPercent": limit} | {name: run._asdict() for name, run in tuned.items()}))
