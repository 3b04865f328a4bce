"""A rescale is overtaken by a new size, a slow pod or an upgrade."""

import pytest

from harness.checks import AT_REST, assert_even, assert_size
from harness.cluster import ClusterStore
from harness.store import spec
from harness.traffic import Traffic
from harness.wait import until


@pytest.fixture(scope="module")
def traffic(namespace, database):
    with ClusterStore(namespace, "turns", spec(4, "256Mi", rescale={"bandwidthLimit": "256Ki"}), database) as store:
        yield Traffic(store, cold_mib=24, busy=False)


def test_o5_o7_a_shrink_becomes_a_grow_that_waits_for_its_new_pod_to_join(traffic):
    store = traffic.store
    volumes = [pod["volume"] for pod in store.status()["pods"]]
    store.scale(3)
    store.await_moving(3)

    store.scale(5)
    store.change({"rescale": {"bandwidthLimit": None}})
    until("the grow to wait", store.reported, lambda status: "waiting for pod 4 to join" in status["message"], pause=0)
    store.await_condition("Ready")
    pods = assert_size(store, 5)["pods"]
    assert [pod["volume"] for pod in pods[:4]] == volumes
    assert {pod["state"] for pod in pods} == {"Active"}
    assert_even(store, AT_REST)


def test_o4_an_upgrade_waits_until_the_pods_of_a_shrink_have_gone(traffic):
    store = traffic.store
    store.change({"replicas": 5, "rescale": {"bandwidthLimit": None}})
    store.await_condition("Ready")
    old = store.uids("pods")
    generation = store.change({"replicas": 4, "pod": {"image": "elasticstore:next"}})

    def is_done():
        pods, status = store.owned("pods", "storage"), store.reported()
        kept = [name for name, pod in pods.items() if pod["metadata"]["uid"] == old[name] and store.is_ready(pod)]
        assert "turns-4" not in pods or kept[:4] == sorted(old)[:4], "a pod was restarted beside one that was leaving"
        assert sum(map(store.is_ready, pods.values())) >= 3
        return (status["observedGeneration"], status["phase"]) == (generation, "Ready")

    until("both to end", is_done)
    assert not set(store.uids("pods").values()) & set(old.values())
    traffic.verify()
