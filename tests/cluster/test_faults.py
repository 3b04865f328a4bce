"""Processes, links, disks and nodes fail, and no person steps in."""

import re
from contextlib import ExitStack

import pytest

from harness import faults
from harness.census import Census
from harness.checks import AT_REST, assert_even, assert_size
from harness.cluster import ClusterStore
from harness.history import History
from harness.observer import Observer
from harness.store import condition, spec
from harness.traffic import Traffic
from harness.wait import until

pytestmark = pytest.mark.alone


@pytest.fixture(scope="module")
def traffic(namespace):
    with ClusterStore(namespace, "faults", spec(6, "512Mi")) as store:
        yield Traffic(store, cold_mib=96, busy=False)


def await_more_bytes(store):
    def moved():
        return store.await_moving(4)["rescale"]["bytesMoved"]

    before = moved()
    until("more bytes to move", moved, lambda now: now > before, pause=1)


def assert_status_names_the_silent_pod(store):
    pods, text = store.status()["pods"], store.cli("status").stdout
    silent = [pod for pod in pods if not pod["live"]]
    assert len(pods) == 6
    assert silent
    for pod in silent:
        assert pod["usedBytes"] > 0
        assert re.search(rf"^ *{pod['ordinal']} +Silent ", text, re.MULTILINE), text


def test_status_says_what_it_can_with_every_pod_down(traffic):
    store = traffic.store
    with ExitStack() as outage:
        for pod in store.owned("pods", "storage").values():
            outage.enter_context(faults.frozen(pod))
        # Leases run out one by one, and the message names the lowest silent pod.
        until("pod 0 to be missed", store.reported, lambda status: "pod 0 is silent" in status["message"], pause=1)
        text = store.cli("status").stdout
    assert text.startswith("Degraded: pod 0 is silent")
    assert "What the pods hold is unknown: no pod" in text
    store.await_condition("Ready")


def test_a_shrink_outlasts_killed_processes_a_cut_link_and_a_frozen_leader(operator, traffic, tmp_path):
    store = traffic.store
    volumes = [pod["volume"] for pod in store.status()["pods"]]
    # Blocks go on moving through the faults, and some must be left after the last.
    store.change({"rescale": {"bandwidthLimit": "64Ki"}})
    with Observer(store, tmp_path) as observer, History(store).recorded():
        store.scale(4)
        store.await_moving(4)
        for victim in ["faults-5", "faults-0", *([Census(store).etcd_leader()] if store.etcd_members else [])]:
            faults.kill(store.owned("pods")[victim])
            until(f"{victim} to be back", lambda victim=victim: store.has_restarted(victim), pause=1)
            await_more_bytes(store)

        with faults.cut_off(store.node_apart_from(operator, "storage")):
            until("a pod to be missed", store.reported, lambda status: "is silent" in status["message"], pause=1)
            assert_status_names_the_silent_pod(store)
        await_more_bytes(store)

        leader = operator.leader()
        with faults.frozen(operator.namespace.get("pod", leader)):
            until("another leader", operator.leader, leader.__ne__, pause=1)
            await_more_bytes(store)
        store.change({"rescale": {"bandwidthLimit": None}})
        store.await_condition("Ready")
        until("the claims to go", lambda: len(store.uids("persistentvolumeclaims")) == 4)

    assert observer.objections == {}
    assert observer.removed == {"faults-4", "faults-5", "data-faults-4", "data-faults-5"}
    assert [pod["volume"] for pod in assert_size(store, 4)["pods"]] == volumes[:4], "a short absence replaced a pod"
    traffic.verify()


def test_a_disk_that_returns_errors_is_drained_and_replaced(traffic, tmp_path):
    store = traffic.store
    before = store.uids("persistentvolumeclaims")
    with Observer(store, tmp_path) as observer:
        faults.break_disk(store.namespace, store.owned("persistentvolumeclaims")["data-faults-1"])
        assert "pod 1" in condition(store.await_condition("DiskFailing"), "DiskFailing")["message"]
        store.await_event("PodReplaced", "its disk is failing")
        assert not condition(store.await_condition("Ready"), "DiskFailing")

    after = store.uids("persistentvolumeclaims")
    assert {claim for claim in before if before[claim] != after[claim]} == {"data-faults-1"}
    assert observer.objections == {}
    traffic.verify()


def test_a_storage_pod_and_an_etcd_member_on_dead_nodes_are_replaced(operator, traffic):
    store = traffic.store
    store.change({"replicas": 4, "repair": {"gracePeriod": "20s"}})
    store.await_condition("Ready")
    storage = store.node_apart_from(operator, "storage")
    members = [faults.node_of(pod) for pod in store.owned("pods", "catalog").values()]
    nodes = {storage, storage if storage in members or not members else store.node_apart_from(operator, "catalog")}

    def has_healed(pods):
        are_elsewhere = all(store.is_ready(pod) and faults.node_of(pod) not in nodes for pod in pods)
        return len(pods) == 4 + store.etcd_members and are_elsewhere

    with ExitStack() as outage:
        for node in nodes:
            outage.enter_context(faults.dead(store.namespace, node))
        until("all pods to run elsewhere", lambda: list(store.owned("pods").values()), has_healed, pause=2)
        store.await_condition("Ready")
        store.await_event("PodGivenUp", "stayed silent")
        if store.etcd_members:
            store.await_event("CatalogMemberReplaced", "faults-etcd")
        traffic.verify()
        assert_even(store, AT_REST)
