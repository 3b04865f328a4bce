"""A balance, an early release, a deadline and weights, each through the API server."""

import json

import pytest

from harness import skew
from harness.census import Census, mounted
from harness.checks import assert_released_early
from harness.cluster import ClusterStore
from harness.store import condition, manifest, spec
from harness.wait import until


@pytest.fixture(scope="module")
def store(namespace):
    with ClusterStore(namespace, "moves", spec(6, "128Mi", replicationFactor=2)) as running:
        yield running


def test_a_balance_by_command_and_then_an_early_release_to_meet_a_deadline(store):
    keys = skew.fill(store, 120)
    (volume,) = mounted([store.namespace.get("pod", "moves-0")])
    keys -= skew.delete_all_in(store, volume.glob("blocks/*"))
    skew.await_empty(store, 0)
    preview = json.loads(store.cli("balance", "--dry-run", "-o", "json").stdout)
    assert json.loads(store.cli("balance", "-o", "json").stdout)["bytesMoved"] == preview["bytesPlanned"] > 0
    assert skew.points_off(store) <= 10
    store.await_event("Balanced", "within 10 points")
    assert "elasticstore.dev/balance" not in store.namespace.get("es", store.name)["metadata"].get("annotations", {})

    store.change({"balance": {"threshold": 2}})
    until("spec.balance to act", lambda: skew.points_off(store), lambda points: points <= 2, pause=1)

    store.change({"balance": None, "rescale": {"bandwidthLimit": "1Mi", "reduceRedundancyTo": 1}})
    store.cli("scale", "--replicas", 3, "--deadline", "15s")
    during = until("an early release", store.reported, lambda status: condition(status, "Degraded"))
    until("the pods to go", lambda: len(store.uids("pods")) == 3)
    assert not [
        short for short in Census(store).shortfalls(store.owned("pods", "storage").values()) if " 0 of" in short
    ]
    assert during["rescale"]["deadline"]["seconds"] == 15
    store.await_event("RedundancyReduced", "1 of 2 copies")
    store.change({"rescale": {"bandwidthLimit": None}})
    store.await_condition("Ready")
    assert_released_early(store, during, copies=1)
    skew.verify(store, keys)
    store.cli("fsck")


def test_a_grow_with_weights_shares_out_the_objects_that_are_read(namespace):
    # The limit makes the pods equally fast, whatever the probes find.
    rescale = {"bandwidthLimit": "4Mi", "weights": {"load": 1, "data": 1, "duration": 0.1}}
    with ClusterStore(namespace, "weighted", spec(2, "128Mi", replicationFactor=1, rescale=rescale)) as store:

        def volumes():
            return mounted(store.owned("pods", "storage").values())

        def held():
            return [skew.keys_in(volume.glob("blocks/*")) for volume in volumes()]

        keys = skew.fill(store, 32)
        hot = sorted(max(held(), key=len))[:8]
        skew.verify(store, hot * 3)
        store.cli("scale", "--replicas", 4, "--wait")
        until("the old copies to go", lambda: sum(len(list(each.glob("blocks/*"))) for each in volumes()) == len(keys))
        assert [len(each.intersection(hot)) for each in held()] == [2] * 4
        skew.verify(store, keys)


def test_a_pod_template_that_the_api_server_refuses_stalls_the_store_until_it_is_mended(store):
    pods = store.uids("pods")
    store.change({"pod": {"nodeSelector": {"no spaces": "allowed"}}})
    message = store.await_condition("Stalled")["message"]
    assert "nodeSelector" in message
    assert "correct the store's spec" in message

    # All else goes on meanwhile.
    size = len(store.owned("pods", "storage"))
    store.change({"replicas": size + 1})
    until("the grow to end", store.reported, lambda status: status["lastRescale"]["to"] == size + 1)
    assert condition(store.reported(), "Stalled")

    store.change({"pod": {"nodeSelector": None}})
    store.await_condition("Ready")
    assert pods.items() < store.uids("pods").items()


def test_a_statefulset_of_another_owner_is_left_alone(namespace):
    labels = {"app": "foreign"}
    container = {"name": "main", "image": "none"}
    template = {"metadata": {"labels": labels}, "spec": {"containers": [container]}}
    foreign = {"replicas": 0, "selector": {"matchLabels": labels}, "template": template}
    namespace.apply({"apiVersion": "apps/v1", "kind": "StatefulSet", "metadata": {"name": "taken"}, "spec": foreign})
    namespace.apply(manifest("taken", spec(3, "128Mi")))
    try:
        message = ClusterStore(namespace, "taken", {}).await_condition("Stalled")["message"]
        assert "a StatefulSet named taken exists and is not this store's" in message
        assert namespace.get("statefulset", "taken")["metadata"]["generation"] == 1
    finally:
        namespace.kubectl("delete", "es/taken", "statefulset/taken")
