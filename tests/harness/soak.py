"""What `tests/soak` runs on the cluster: rounds of one fault each, most of them in the middle of a rescale.

The seed picks the rounds. It cannot repeat their timing.
"""

import random
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

from harness.cluster import ClusterStore
from harness.history import History
from harness.kube import Namespace
from harness.mishaps import Mishap, Mishaps
from harness.observer import Observer
from harness.operator import PODS, Operator
from harness.patient import PatientTraffic
from harness.store import spec
from harness.wait import until

SYSTEM = Namespace("elasticstore-system")
STORES = Namespace("elasticstore-soak")
# The cluster has eight nodes, and one may be dead.
SIZES = range(4, 8)
FIRST_SIZE = 5
ETCD_MEMBERS = 3
COLD_MIB = 96
# Most faults are over within the grace period. Frequent backups free the bytes of overwritten objects.
REPAIR = {"gracePeriod": "60s", "backupInterval": "10s"}
FAULT_SECONDS = (2, 40)
# A fault begins while the rescale crawls. Between the gate and a pod's removal it would hide copies from the observer.
CRAWL = "64Ki"
SPEEDS = ["2Mi", "8Mi", None]


class Soak:
    def __init__(self, mishaps: Mishaps, traffic: PatientTraffic, observer: Observer) -> None:
        self.mishaps = mishaps
        self.traffic = traffic
        self.observer = observer
        self.store = mishaps.store
        self.chance = mishaps.chance
        self.size = FIRST_SIZE
        self.faults: Counter[str] = Counter()
        self.rescales: Counter[str] = Counter()
        self.removals = 0

    def run(self, minutes: float) -> None:
        start = time.monotonic()
        deck: list[Mishap] = []
        while (elapsed := time.monotonic() - start) < 60 * minutes:
            # Every fault comes once before any comes again.
            if not deck:
                deck = self.mishaps.at_any_time() + self.mishaps.at_rest()
                self.chance.shuffle(deck)
            print(f"{elapsed / 60:5.1f} min:", end=" ")
            self.round(deck.pop())

    def round(self, mishap: Mishap) -> None:
        name = mishap.__name__.replace("_", " ")
        seconds = self.chance.uniform(*FAULT_SECONDS)
        failed = self.traffic.failures().total()
        sizes = [self.size]
        # No rescale, one, or one whose size changes while the fault lasts.
        for _ in range(0 if mishap in self.mishaps.at_rest() else self.chance.choice([0, 1, 1, 1, 2])):
            sizes.append(self.chance.choice([size for size in SIZES if size != sizes[-1]]))
        print(f"{name} for {seconds:.0f} s, at {' → '.join(map(str, sizes))} pods", flush=True)

        if len(sizes) > 1:
            self.rescale(sizes[1], CRAWL)
            self.store.await_moving(self.size)
        with mishap():
            if len(sizes) > 1:
                self.rescale(sizes[-1], self.chance.choice(SPEEDS))
            time.sleep(seconds)
        self.store.change({"rescale": {"bandwidthLimit": None}})
        self.await_rest()

        self.faults[name] += 1
        self.removals += len(self.observer.removed)
        self.observer.removed.clear()
        print(f"           at rest; failed requests: {self.traffic.failures().total() - failed}", flush=True)

    def rescale(self, size: int, limit: str | None) -> None:
        if size != self.size:
            self.rescales["grow" if size > self.size else "shrink"] += 1
        self.size = size
        self.store.change({"replicas": size, "rescale": {"bandwidthLimit": limit}})

    def assert_all_is_well(self) -> None:
        assert self.observer.objections == {}, f"the observer objects: {self.observer.objections}"
        self.traffic.assert_no_wrong_answer()

    def await_rest(self) -> None:
        """Until nothing is left of the round, and every writer is served again."""

        def census() -> tuple[int, list[str], int]:
            self.assert_all_is_well()
            pods = self.store.owned("pods") | self.mishaps.operator.namespace.items("pods")
            unready = [name for name, pod in pods.items() if not self.store.is_ready(pod)]
            return len(pods), unready, len(self.store.uids("persistentvolumeclaims"))

        def rounds() -> list[int]:
            self.assert_all_is_well()
            return self.traffic.rounds()

        wanted: tuple[int, list[str], int] = (self.size + ETCD_MEMBERS + PODS, [], self.size)
        self.store.await_condition("Ready")
        until(f"the pods, the unready ones and the claims to be {wanted}", census, wanted.__eq__, pause=1)
        before = rounds()
        until("every writer to be served", rounds, lambda now: all(map(int.__gt__, now, before)), pause=1)
        # The first look may have been at a status from before the fault.
        self.store.await_condition("Ready")


def listed(counts: Counter[str]) -> str:
    each = ", ".join(f"{name}: {count}" for name, count in sorted(counts.items()))
    return f"{counts.total()} ({each})" if counts else "0"


def exercise(store: ClusterStore, operator: Operator, minutes: float, seed: int) -> None:
    traffic = PatientTraffic(store, COLD_MIB)
    history = History(store)
    start = time.monotonic()
    with tempfile.TemporaryDirectory() as folder, Observer(store, Path(folder)) as observer:
        soak = Soak(Mishaps(store, operator, random.Random(seed)), traffic, observer)
        try:
            with history.recorded(), traffic.running():
                soak.run(minutes)
        finally:
            # A denied removal shows first as a wait that does not end.
            soak.assert_all_is_well()
    taken = time.monotonic() - start
    objects, deleted = traffic.verify()
    fsck = store.cli("fsck").stdout.splitlines()[0]
    summary = {
        "Seed": seed,
        "Minutes": f"{taken / 60:.1f}",
        "Faults": listed(soak.faults),
        "Changes of size": listed(soak.rescales),
        "Removals that the observer checked": soak.removals,
        "Rounds of checked requests": sum(traffic.rounds()),
        "Rounds that a failed request ended": listed(traffic.failures()),
        "Racing requests, all linearizable": len(history.requests),
        "Objects that read back": objects,
        "Deleted keys that stayed deleted": deleted,
        "fsck": fsck,
    }
    print("\nNothing was lost, and no answer was wrong.")
    print("\n".join(f"{name:36}{value}" for name, value in summary.items()))


def main(minutes: float, seed: int) -> None:
    print(f"seed {seed}", flush=True)
    operator = Operator(SYSTEM)
    operator.install()
    STORES.create()
    # The store goes with the cluster. After a failure its pods' logs are wanted.
    store = ClusterStore(STORES, "soak", spec(FIRST_SIZE, "512Mi", repair=REPAIR))
    try:
        store.create()
        exercise(store, operator, minutes, seed)
    except Exception:
        print(SYSTEM.describe(), STORES.describe(), f"the soak failed with seed {seed}", sep="\n", flush=True)
        raise


if __name__ == "__main__":
    main(float(sys.argv[1]), int(sys.argv[2]))
