"""The processor seconds that a GiB costs to move: in this binary, in an earlier one, and in bare copies."""

import json
import os
import shutil
import statistics
import subprocess
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import bare
import hosts
from cases import COPIES
from client import Client, for_each_object
from hosts import MIB
from store import BINARY, Store
from watching import PATIENCE, is_starting

GIB, SIZE, BEFORE, AFTER = 1 << 30, 4 * MIB, 3, 4


def grow(binary: str, moved: int) -> float:
    """In the agents and the pilot, from the end of the new pod's probe until the copies given away are deleted."""
    objects = moved * AFTER // COPIES // SIZE
    store = Store(BEFORE, volume_size=max(3 * GIB, 2 * objects * SIZE), binary=binary)

    try:
        store.start()
        for_each_object(Client.put, objects, SIZE, BEFORE)
        hosts.warm_memory(moved)
        copies, before = sum(map(len, store.files())), store.processor_seconds()
        deadline, status, is_planned = time.monotonic() + PATIENCE, store.status(replicas=AFTER), False
        while status["phase"] != "Ready" or sum(map(len, store.files())) > copies:
            if status["phase"] == "Refused" or time.monotonic() > deadline:
                raise RuntimeError(status["message"])
            time.sleep(0.1 if is_planned else 0.02)
            status = store.status()
            is_planned = is_planned or "rescale" in status or "lastRescale" in status
            if not is_planned and is_starting(status):
                before = store.processor_seconds()
        seconds = sum(store.processor_seconds().values()) - sum(before.values())
        received = sum(store.files()[BEFORE].values())
        for_each_object(Client.check, objects, SIZE, AFTER)
    finally:
        store.stop()
        for volume in store.volumes:
            shutil.rmtree(volume)
    return seconds * GIB / received


def bare_copy(size: int, tls: bool) -> float:
    """Both ends, from file to file on loopback. The TLS is the binary's own, so the cipher costs the same."""
    with bare.workplace(size) as folder:
        hosts.warm_memory(size)
        before = hosts.children_seconds()
        if tls:
            command = [BINARY, "measure", "tls-copy", f"{folder}/source", f"{folder}/copy"]
            subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        else:
            bare.copy(folder, size=size, sender=0, receiver=0, tls=False)
        return (hosts.children_seconds() - before) * GIB / size


def compare(rounds: int, mib: int) -> dict[str, Any]:
    """Every other round goes backwards, so that a drift in the machine's speed favours none."""
    size = mib * MIB // SIZE * SIZE
    ways: dict[str, Callable[[], float]] = {"ours": partial(grow, BINARY, size)}
    if baseline := os.environ.get("BASELINE"):
        ways["baseline"] = partial(grow, baseline, size)
    ways |= {"bareTls": partial(bare_copy, size, tls=True), "bareSendfile": partial(bare_copy, size, tls=False)}
    seen = []
    for number in range(rounds):
        seen.append({name: ways[name]() for name in (reversed(ways) if number % 2 else ways)})
        print(json.dumps({name: round(seen[-1][name], 3) for name in ways}), flush=True)
    result: dict[str, Any] = {
        f"{name}SecondsPerGiB": round(statistics.median(each[name] for each in seen), 3) for name in ways
    }
    for name in list(ways)[1:]:
        label, ratios = f"over{name[0].upper()}{name[1:]}", [round(each["ours"] / each[name], 3) for each in seen]
        result |= {label: statistics.median(ratios), f"{label}Range": [min(ratios), max(ratios)]}
    return result
