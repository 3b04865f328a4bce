"""Pods that go before they are empty, and deadlines."""

import json
import shutil
import signal

import pytest
from botocore.exceptions import ClientError

from harness import skew
from harness.checks import assert_released_early, assert_size
from harness.program import complaint
from harness.store import condition, spec
from harness.traffic import Traffic
from harness.wait import until


def await_window(store):
    return until("an early release", store.status, lambda status: condition(status, "Degraded"), pause=0.05)


def test_pods_go_early_the_store_says_so_and_no_client_notices(dev):
    store = dev(spec(8, rescale={"bandwidthLimit": "3Mi", "reduceRedundancyTo": 1}))
    traffic = Traffic(store, cold_mib=48)
    assert "redundancy is reduced" in store.cli("scale", "--replicas", 3, "--dry-run").stdout
    with traffic.running():
        store.cli("scale", "--replicas", 3)
        during = await_window(store)
        store.cli("scale", "--replicas", 3, "--wait")
    assert_released_early(store, during, copies=1)
    traffic.verify()


@pytest.mark.parametrize("copies", [2, 1])
def test_a_staying_pod_that_is_lost_in_the_window_takes_only_what_had_one_copy(dev, copies):
    store = dev(spec(8, rescale={"bandwidthLimit": "1Mi", "reduceRedundancyTo": copies}))
    keys = skew.fill(store, 40)
    store.cli("scale", "--replicas", 4)
    early = await_window(store)["rescale"]["earlyRelease"]
    assert store.metrics()["rescale_release_estimate_seconds"] == early["estimateSeconds"]
    store.stop(signal.SIGKILL)
    elsewhere = skew.keys_in(file for ordinal in (0, 2, 3) for file in store.block_files(ordinal))
    shutil.rmtree(store.state / "volumes/1")
    store.spec["rescale"].pop("bandwidthLimit")
    store.start()

    if copies == 1:
        told = until("the loss to be told", store.status, lambda status: "have no copy" in status["message"])
        assert condition(told, "Stalled")["status"] == "True"
        named = json.loads(store.cli("fsck", "-o", "json", check=False).stdout)["unreadableKeys"]
        lost, s3 = {name.removeprefix(f"{skew.BUCKET}/") for name in named}, store.client()
        assert lost >= keys - elsewhere != set()
        for key in lost:
            with pytest.raises(ClientError):
                s3.get_object(Bucket=skew.BUCKET, Key=key, Range="bytes=0-9")
        listed = store.cli("lost", "-o", "json", check=False)
        assert "nothing was changed" in complaint(listed)
        assert {each["key"] for each in json.loads(listed.stdout)["lost"]} == lost
        assert f"{len(lost)} lost, {len(lost)} given up" in store.cli("lost", "--accept-loss").stdout
        keys -= lost
    store.await_ready(4)
    skew.verify(store, keys)
    store.cli("fsck")


def test_an_early_release_that_would_gain_nothing_is_declined(dev):
    store = dev(spec(6, rescale={"bandwidthLimit": "8Mi", "reduceRedundancyTo": 1, "deadline": "1h"}))
    skew.fill(store, 16)
    assert "would gain nothing" in store.cli("scale", "--replicas", 3, "--dry-run").stdout
    store.cli("scale", "--replicas", 3, "--wait")
    last = assert_size(store, 3)["lastRescale"]
    assert (last["earlyReleaseDeclined"], last["deadline"]["met"], "earlyRelease" in last) == (True, True, False)


def test_a_deadline_is_judged_beforehand_and_releases_no_pod(dev):
    store = dev(spec(9, rescale={"bandwidthLimit": "4Mi"}))
    keys = skew.fill(store, 48)

    def outlook(deadline):
        return store.cli("scale", "--replicas", 3, "--deadline", deadline, "--dry-run").stdout

    assert "has no copy on staying pods yet" in outlook("200ms")
    assert "will be met" in outlook("5m")
    assert "not a duration" in complaint(store.cli("scale", "--replicas", 3, "--deadline", "120", check=False))
    assert store.status()["wantedReplicas"] == 9

    store.cli("scale", "--replicas", 3, "--deadline", "200ms")
    at_risk = store.await_moving(3)["rescale"]["deadline"]["bytesAtRisk"]
    assert store.metrics()["rescale_at_risk_bytes"] == at_risk > 0
    store.cli("scale", "--replicas", 3, "--wait")
    last = store.status()["lastRescale"]
    assert (last["strategy"], last["deadline"]["met"]) == ("least protected data first", False)
    skew.verify(store, keys)
    store.cli("fsck")
