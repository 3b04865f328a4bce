"""The weighted planner on made-up stores. Each figure is a mean, a least and a most, and no data moves."""

import argparse
import json
import os
import statistics
import subprocess
from typing import Any

STRATEGIES = {"LDT": "1,1,1", "LT": "1,0,1", "DT": "0,1,1", "L": "1,0,0", "T": "0,0,1", "none": None}
TRADES = [None, "1,0,0", "1,1,0", "1,1,0.1", "1,1,1", "1,1,10", "1,1,100", "0.01,1,1", "1,0.01,1"]


def measure(weights: str | None, *arguments: object) -> Any:
    command = [os.environ["ELASTICSTORE"], "measure", *map(str, arguments)]
    return json.loads(subprocess.check_output(command + (["--weights", *weights.split(",")] if weights else [])))


def show(runs: list[dict[str, float]], **labels: object) -> None:
    picks = (statistics.mean, min, max)
    figures = {name: [round(pick([run[name] for run in runs]), 3) for pick in picks] for name in runs[0]}
    print(json.dumps({**labels, **figures}), flush=True)


def pufferscale(runs: int, *flags: str) -> None:
    for strategy, weights in STRATEGIES.items():
        for scenario, results in measure(weights, "pufferscale", runs, *flags).items():
            show(results, strategy=strategy, scenario=scenario)


def zipf(before: int, after: int, blocks: int, exponent: float, trades: list[str | None], runs: int) -> None:
    for weights in trades:
        results = [measure(weights, "zipf", before, after, blocks, exponent, seed) for seed in range(runs)]
        show(results, scenario=f"{before} to {after}", weights=weights)


def main() -> None:
    parser = argparse.ArgumentParser(prog="benches/weights", description=__doc__)
    parser.add_argument("benchmark", choices=["pufferscale", "from-balance", "trade-off", "scale"])
    parser.add_argument("--runs", type=int, default=5)
    arguments = parser.parse_args()
    if arguments.benchmark == "pufferscale":
        pufferscale(arguments.runs)
    elif arguments.benchmark == "from-balance":
        pufferscale(arguments.runs, "--from-balance")
    elif arguments.benchmark == "trade-off":
        for before, after in ((40, 36), (36, 40)):
            zipf(before, after, 2000, 0.8, TRADES, arguments.runs)
    else:
        for before, after in ((1000, 700), (700, 1000)):
            zipf(before, after, 1_000_000, 0.7, [None, "1,1,1"], arguments.runs)


if __name__ == "__main__":
    main()
