"""Pods go only through the gate, also when the operator dies; and the observer notices if they do not."""

import pytest

from harness.blocks import HEADER, MAGIC, MAX_PAYLOAD, flip_a_bit
from harness.census import Census, mounted
from harness.checks import assert_finished
from harness.cluster import ClusterStore
from harness.observer import Observer
from harness.store import spec
from harness.traffic import Traffic
from harness.wait import until

pytestmark = pytest.mark.alone


@pytest.fixture(scope="module")
def traffic(namespace):
    with ClusterStore(namespace, "gate", spec(5, "512Mi", rescale={"bandwidthLimit": "1Mi"})) as store:
        yield Traffic(store, cold_mib=48)


@pytest.fixture
def store(traffic):
    traffic.store.scale(5)
    traffic.store.await_condition("Ready")
    return traffic.store


def test_the_observer_objects_when_the_gate_is_bypassed(operator, store, traffic, tmp_path):
    pods = store.uids("pods")
    with Observer(store, tmp_path) as observer, operator.stopped(), traffic.running():
        store.namespace.kubectl("scale", "statefulset", store.name, "--replicas=4")
        until("the observer's verdict", lambda: observer.objections or observer.removed)
        store.namespace.kubectl("scale", "statefulset", store.name, "--replicas=5")
        store.namespace.kubectl("delete", "persistentvolumeclaim", "data-gate-3", "--wait=false", check=False)

    assert observer.removed == set()
    assert observer.objections.keys() == {"gate-4", "data-gate-3"}
    assert all("has 2 of 3 good copies" in objection for objection in observer.objections.values())
    assert store.uids("pods") == pods


def holds_one_large_object(record):
    frames = -(-record["live"] // MAX_PAYLOAD)
    return record["live"] > 512 << 10 and record["len"] == len(MAGIC) + record["live"] + frames * HEADER.size


def test_the_observer_does_not_count_a_damaged_copy(store):
    census, pods = Census(store), store.owned("pods", "storage")
    assert census.shortfalls(pods.values()) == []

    folder = mounted([pods["gate-0"]])[0] / "blocks"
    # A shared block could have a hole where the bit is flipped.
    whole = [block for block, record in census.records().items() if holds_one_large_object(record)]
    copy = min((folder / block for block in whole if (folder / block).exists()), key=lambda file: file.stat().st_mtime)
    flip_a_bit(copy)
    try:
        assert census.shortfalls(pods.values()) == [f"block {copy.name} has 2 of 3 good copies"]
    finally:
        flip_a_bit(copy)


def test_o10_another_operator_pod_finishes_the_rescale_of_a_killed_one(operator, store, traffic, tmp_path):
    leader = operator.leader()
    with Observer(store, tmp_path) as observer, traffic.running():
        store.scale(3)
        during = store.await_moving(3)
        operator.namespace.kubectl("delete", "pod", leader, "--force", "--grace-period=0")
        assert store.reported()["phase"] == "Shrinking"
        store.await_condition("Ready")
        until("the claims to go", lambda: store.uids("persistentvolumeclaims"), lambda claims: len(claims) == 3)

    assert operator.leader() != leader
    assert observer.objections == {}
    assert observer.removed == {"gate-3", "gate-4", "data-gate-3", "data-gate-4"}
    assert_finished(store, during)
    traffic.verify()
