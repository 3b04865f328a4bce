"""Follows a rescale or a repair by the store's status and the kernel's counters."""

import re
import time
from dataclasses import dataclass, field

import hosts
import plot
from store import Status, Store

PATIENCE = 900


@dataclass
class Watch:
    """What was seen of one rescale. Times are on the monotonic clock."""

    asked: float
    start: float
    ticks: list[int]
    # Until when the clients had the machine to themselves.
    alone_until: float = 0
    end: float = 0
    predicted: float = 0
    released: float = 0
    predicted_release: float = 0
    samples: plot.Samples = field(default_factory=list)

    @staticmethod
    def begun() -> "Watch":
        now = time.monotonic()
        return Watch(now, now, hosts.processor_ticks(), alone_until=now, samples=[(now, hosts.received())])

    def ended(self) -> "Watch":
        self.end = time.monotonic()
        self.samples.append((self.end, hosts.received()))
        self.ticks = hosts.ticks_since(self.ticks)
        return self


def is_starting(status: Status) -> bool:
    return str(status["message"]).startswith(("waiting for pod", "measuring"))


def lacks_copies(status: Status) -> bool:
    return any(each["type"] == "Degraded" for each in status.get("conditions", []))


def rescale(store: Store, pods: int) -> Watch:
    seen = Watch.begun()
    status = store.status(replicas=pods)
    while status["phase"] != "Ready":
        if status["phase"] == "Refused" or time.monotonic() > seen.asked + PATIENCE:
            raise RuntimeError(status["message"])
        time.sleep(0.02)
        now, received = time.monotonic(), hosts.received()
        status = store.status()
        # Starting a pod does not count, and a pod is probed as it starts.
        if not seen.predicted and is_starting(status):
            seen.start, seen.samples, seen.ticks = now, [], hosts.processor_ticks()
        seen.samples.append((now, received))
        if not seen.predicted and (report := status.get("rescale") or status.get("lastRescale")):
            seen.predicted = report["estimateSeconds"]
            seen.predicted_release = report.get("earlyRelease", {}).get("estimateSeconds", 0)
        if not seen.released and lacks_copies(status):
            seen.released = now
    return seen.ended()


def repair(store: Store) -> Watch:
    """From when the store gives a silent volume up until every block has all its copies again."""
    deadline = time.monotonic() + PATIENCE

    def look() -> Status:
        time.sleep(0.02)
        status = store.status()
        if time.monotonic() > deadline:
            raise RuntimeError(status["message"])
        return status

    while not lacks_copies(status := look()):
        pass
    seen = Watch.begun()
    while lacks_copies(status):
        seen.predicted = seen.predicted or estimate_in(status["message"])
        seen.samples.append((time.monotonic(), hosts.received()))
        status = look()
    return seen.ended()


def estimate_in(message: str) -> float:
    """A repair has no report, so its estimate is only in the message, as `3.2s` or `1m05s`."""
    span = message.partition(" to move in about ")[2].partition(";")[0]
    return sum(
        float(count) * {"h": 3600, "m": 60, "s": 1}[unit] for count, unit in re.findall(r"([\d.]+)([hms])", span)
    )
