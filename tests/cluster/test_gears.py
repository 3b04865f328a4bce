"""A store takes a geared layout, shifts, covers for a pod and drops the layout again."""

import pytest

from harness import skew
from harness.cluster import ClusterStore
from harness.hpa import hpa
from harness.store import spec
from harness.traffic import Traffic
from harness.wait import until

# On a crowded machine the probe finds slow pods. Writes are then offloaded, and parking has to move them.
pytestmark = pytest.mark.alone


@pytest.fixture(scope="module")
def store(namespace):
    with ClusterStore(namespace, "geared", spec(5, "256Mi", replicationFactor=2)) as running:
        yield running


def await_gear(store, pods):
    def is_there(status):
        return (
            status["phase"] == "Ready" and status["gear"]["parkedPods"] == 5 - pods and not status["gear"].get("woken")
        )

    status = until(f"{pods} pods at rest", store.reported, is_there, pause=1)
    until("parked pods to go", lambda: len(store.uids("pods")) == pods, pause=1)
    return status


def test_it_takes_a_layout_and_shifts_while_it_serves_and_keeps_its_claims(store):
    traffic, claims = Traffic(store, cold_mib=24), store.uids("persistentvolumeclaims")
    with traffic.running():
        store.change({"layout": {"kind": "rabbit", "fullSize": 5, "minSize": 2}})
        store.await_condition("Ready")
        store.scale(2)
        status = await_gear(store, 2)
        assert (status["lastRescale"]["strategy"], status["lastRescale"]["bytesMoved"]) == ("parking", 0)
        assert (status["replicas"], status["gear"]["onlineCopies"]) == (2, 1)
        store.await_event("PodsParked", "pods 2 to 4 parked")
        store.scale(5)
        assert await_gear(store, 5)["lastRescale"]["bytesMoved"] > 0
    assert store.uids("persistentvolumeclaims") == claims
    traffic.verify()


def test_an_hpa_shifts_it_down_and_up(store):
    keys, claims = skew.fill(store, 4), store.uids("persistentvolumeclaims")
    with hpa(store, "cpu", 2, 2):
        assert await_gear(store, 2)["lastRescale"]["strategy"] == "parking"
        skew.verify(store, keys)
    with hpa(store, "cpu", 5, 5):
        await_gear(store, 5)
    assert store.uids("persistentvolumeclaims") == claims
    skew.verify(store, keys)


def test_parked_pods_cover_for_one_that_cannot_start(store):
    keys = skew.fill(store, 16)
    store.scale(2)
    await_gear(store, 2)
    # A finalizer keeps the pod's name taken, so it gets no successor.
    store.namespace.kubectl("patch", "pod", "geared-0", "-p", '{"metadata": {"finalizers": ["example.com/held"]}}')
    try:
        store.namespace.kubectl("delete", "pod", "geared-0", "--wait=false")
        store.await_event("PodsWoken", "to cover for pod 0")
        until(
            "them to serve",
            store.status,
            lambda status: [pod["live"] for pod in status["pods"]] == [False] + [True] * 4,
        )
        assert store.reported()["replicas"] == 2
        skew.verify(store, keys)
    finally:
        store.namespace.kubectl("patch", "pod", "geared-0", "--type=merge", "-p", '{"metadata": {"finalizers": null}}')
    await_gear(store, 2)


def test_a_parked_claim_that_is_deleted_is_repaired_and_the_layout_can_be_dropped(store):
    store.namespace.kubectl("delete", "persistentvolumeclaim", "data-geared-2")
    store.await_event("PodsWoken", "claim of parked pod 2 is gone")
    until("a new claim", lambda: len(store.uids("persistentvolumeclaims")) == 5)
    await_gear(store, 2)
    store.change({"layout": None, "replicas": 3})
    until("the other volumes to be emptied", lambda: len(store.uids("persistentvolumeclaims")) == 3, pause=1)
    assert "gear" not in store.await_condition("Ready")
    assert "parked" not in store.cli("fsck").stdout
