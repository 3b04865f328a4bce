"""`bench` on a cluster leaves nothing of its own behind, and leaves other stores alone."""

import json
import re
import signal

import pytest

from harness.bench import Bench, spec_file
from harness.cluster import ClusterStore
from harness.program import elasticstore
from harness.store import manifest, spec
from harness.wait import until

NAME = "benched"
WANTED = spec(3, "128Mi", replicationFactor=2, catalog={"size": "1Gi"})
FLAGS = ["--sizes", "3,2", "--data-per-pod", "8Mi", "--block-size", "1Mi"]
STARTING = r"Starting the store (bench-\w+)"


@pytest.fixture(autouse=True)
def namesake(namespace):
    """The store that the spec describes. It is paused, so it has no pods to wait for."""
    namespace.apply(manifest(NAME, WANTED | {"paused": True}))
    uid = namespace.get("es", NAME)["metadata"]["uid"]
    yield
    after = namespace.get("es", NAME)["metadata"]
    namespace.kubectl("delete", "es", NAME)
    assert (after["uid"], after["generation"], after.get("deletionTimestamp")) == (uid, 1, None)


def assert_gone(store):
    assert store.name not in store.namespace.items("es")
    assert store.owned("statefulsets,pods,persistentvolumeclaims") == {}
    until("Kubernetes to collect the rest", lambda: not store.owned("secrets,services,configmaps,poddisruptionbudgets"))


def test_a_short_run_reports_and_leaves_nothing_behind(namespace, tmp_path):
    file = spec_file(tmp_path, WANTED | {"rescale": {"bandwidthLimit": "8Mi"}}, NAME)
    result = elasticstore("bench", "-f", file, "-n", namespace.name, *FLAGS, "-o", "json")
    report = json.loads(result.stdout)
    (run,) = report["runs"]
    (shrink,) = run["rescales"]
    assert (report["local"], report["blocks"], run["goodCopies"]) == (False, 12, 24)
    assert (shrink["from"], shrink["to"], len(shrink["pods"])) == (3, 2, 2)
    assert min(report["rates"]["write"], shrink["bytesMoved"], shrink["boundSeconds"], shrink["actualSeconds"]) > 0
    assert_gone(ClusterStore(namespace, re.findall(STARTING, result.stderr)[0], WANTED))


def test_a_run_that_is_interrupted_in_a_rescale_leaves_nothing_behind(namespace, tmp_path):
    file = spec_file(tmp_path, WANTED | {"rescale": {"bandwidthLimit": "256Ki"}}, NAME)
    with Bench(file, "-n", namespace.name, *FLAGS) as bench:
        store = ClusterStore(namespace, bench.await_saying(STARTING), WANTED)
        bench.await_saying("to move in about")
        assert list(namespace.items("es", "-l", f"elasticstore.dev/bench={NAME}")) == [store.name]
        assert len(store.owned("persistentvolumeclaims")) == 3 + 3
        bench.process.send_signal(signal.SIGINT)
        assert bench.failure() == "interrupted"
    assert_gone(store)
