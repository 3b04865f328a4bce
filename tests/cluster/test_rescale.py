"""`kubectl scale` on a store in use."""

import re

import pytest

from harness.checks import SPAN, UNDER_TRAFFIC, assert_even, assert_finished, assert_under_way
from harness.cluster import ClusterStore
from harness.observer import Observer
from harness.store import spec
from harness.traffic import Traffic
from harness.wait import until


@pytest.fixture(params=["Disk", "Memory"])
def store(request, namespace):
    wanted = spec(6, "512Mi", request.param, rescale={"bandwidthLimit": "3Mi"})
    with ClusterStore(namespace, request.param.lower(), wanted) as running:
        yield running


def rescale(store, before, after):
    store.scale(after)
    during = store.await_moving(after)
    assert_under_way(during, before, after)
    columns = store.columns()
    assert (columns["WANTED"], columns["PHASE"]) == (str(after), during["phase"])
    assert re.fullmatch(r"\d+%", columns["PROGRESS"])
    assert re.fullmatch(SPAN, columns["TIME-LEFT"])

    store.await_condition("Ready")
    assert_finished(store, during)
    columns = store.columns()
    assert [columns[heading] for heading in ("READY", "PHASE", "PROGRESS")] == [str(after), "Ready", ""]

    planned = store.await_event("RescalePlanned", rf"{before}\D+{after} pods")
    for way in [during["rescale"], *during["rescale"].get("alternatives", [])]:
        assert way["strategy"] in planned.lower()
    assert "bandwidthLimit" in planned
    assert "estimate" in store.await_event("RescaleFinished", rf"{before}\D+{after} pods").lower()


def test_six_pods_to_four_to_eight_and_no_client_notices(store, tmp_path):
    claims = store.uids("persistentvolumeclaims")
    assert len(claims) == (6 if store.spec["storage"]["medium"] == "Disk" else 0)
    released_pods = {f"{store.name}-4", f"{store.name}-5"}
    released_claims = {f"data-{pod}" for pod in released_pods} & claims.keys()
    staying = {name: uid for name, uid in store.uids("pods").items() if name not in released_pods}
    kept_claims = {name: uid for name, uid in claims.items() if name not in released_claims}

    traffic = Traffic(store, cold_mib=112)
    with Observer(store, tmp_path) as observer, traffic.running():
        rescale(store, 6, 4)
        store.await_event("PodsReleased", "5 released")
        until("the released pods to go", lambda: store.uids("pods"), staying.__eq__)
        until("their claims to go", lambda: store.uids("persistentvolumeclaims"), kept_claims.__eq__)
        rescale(store, 4, 8)

    assert observer.objections == {}
    assert observer.removed == released_pods | released_claims
    traffic.verify()
    assert_even(store, UNDER_TRAFFIC)
    pods = store.owned("pods", "storage").values()
    assert [pod["status"]["containerStatuses"][0]["restartCount"] for pod in pods] == [0] * 8
