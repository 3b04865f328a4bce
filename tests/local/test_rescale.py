"""Rescales of the one-machine store."""

import json
import signal
import time

import pytest

from harness.checks import AT_REST, UNDER_TRAFFIC, assert_even, assert_finished, assert_size, assert_under_way
from harness.store import KIB, MIB, spec
from harness.traffic import Traffic

pytestmark = pytest.mark.long


def throttled(limit, **more):
    return spec(6, rescale={"bandwidthLimit": limit, **more})


def test_six_pods_to_four_to_eight_and_no_client_notices(dev):
    store = dev(throttled("4Mi"))
    traffic = Traffic(store, cold_mib=112)
    with traffic.running():
        for before, after in [(6, 4), (4, 8)]:
            store.cli("scale", "--replicas", after)
            during = store.await_moving(after)
            assert_under_way(during, before, after)
            store.cli("scale", "--replicas", after, "--wait")
            assert_finished(store, during)
            assert store.block_files(after) == []
    traffic.verify()
    assert_even(store, UNDER_TRAFFIC)


def test_s6_a_store_killed_in_mid_rescale_resumes_it(dev):
    store = dev(throttled("1Mi"))
    traffic = Traffic(store, cold_mib=32)
    with traffic.running(store_gets_killed=True):
        store.cli("scale", "--replicas", 4)
        during = store.await_moving(4)
        store.stop(signal.SIGKILL)
    assert store.block_files(4)

    store.start()
    store.await_ready(4)
    assert_finished(store, during)
    traffic.verify()


def test_o5_a_new_size_takes_over_in_mid_rescale(dev):
    store = dev(throttled("4Mi"))
    traffic = Traffic(store, cold_mib=112)
    volumes = [pod["volume"] for pod in store.status()["pods"]]
    with traffic.running():
        store.cli("scale", "--replicas", 4)
        store.await_moving(4)
        store.cli("scale", "--replicas", 8, "--wait")

    pods = assert_size(store, 8)["pods"]
    # Pod 4 is the last to empty, so it would have a new volume had the shrink run to its end.
    assert [pod["volume"] for pod in pods[:5]] == volumes[:5]
    assert {pod["state"] for pod in pods} == {"Active"}
    traffic.verify()
    assert_even(store, UNDER_TRAFFIC)


def test_a_restart_keeps_the_size_unless_the_spec_has_a_new_one(dev):
    store = dev(spec(4))
    traffic = Traffic(store, cold_mib=8)
    store.cli("scale", "--replicas", 5, "--wait")
    for replicas, expected in [(4, 5), (3, 3)]:
        assert store.stop(signal.SIGINT) == 0
        store.spec["replicas"] = replicas
        store.start()
        store.await_ready(expected)
        traffic.verify()


def test_a_grow_fills_evenly_and_keeps_to_the_bandwidth_limit(dev):
    limit = 4 * MIB
    store = dev(spec(3, rescale={"bandwidthLimit": "4Mi"}))
    Traffic(store, cold_mib=32, busy=False)
    start = time.monotonic()
    store.cli("scale", "--replicas", 4, "--wait")
    elapsed = time.monotonic() - start

    # One pod takes from three senders, which together could send three times as fast.
    received = store.used()[3]
    assert received > 20 * MIB
    assert elapsed >= (received - 512 * KIB) / limit
    assert store.status()["lastRescale"]["bytesMoved"] <= received, "a byte moved twice"
    assert_even(store, AT_REST)


def shrink_in_steps_of_at_most(dev, duration):
    """Each pod holds 18 MiB. With three receivers at 1 MiB/s, one pod drains in 6 s and all three in 18 s."""
    store = dev(throttled("1Mi", maxStepDuration=duration))
    traffic = Traffic(store, cold_mib=36, busy=False)
    store.cli("scale", "--replicas", 3)
    return traffic, store.await_moving(3)


def test_max_step_duration_makes_the_steps_smaller(dev):
    traffic, during = shrink_in_steps_of_at_most(dev, "16s")
    report = during["rescale"]
    assert (report["strategy"], report["steps"]) in [("2 pods a step", 2), ("one pod a step", 3)]
    assert report["withinMaxStepDuration"]
    assert {way["strategy"] for way in report["alternatives"]} == {"all at once", "rolling release"}
    assert all(way["longestStepSeconds"] > 16 and not way["withinMaxStepDuration"] for way in report["alternatives"])

    traffic.store.await_ready(3)
    assert_finished(traffic.store, during)
    traffic.verify()


def test_it_goes_by_one_pod_and_says_so_when_no_step_is_short_enough(dev):
    _, during = shrink_in_steps_of_at_most(dev, "1s")
    report = during["rescale"]
    assert (report["strategy"], report["steps"], report["withinMaxStepDuration"]) == ("one pod a step", 3, False)
    assert "maxStepDuration" in during["message"]


def test_a_slow_download_through_a_released_pod_delays_a_grow_only_as_the_dry_run_says(dev):
    store = dev(spec(2, replicationFactor=1))
    s3, body = store.client(), bytes(8 * MIB)
    s3.create_bucket(Bucket="data")
    s3.put_object(Bucket="data", Key="k", Body=body)
    # The pods take requests in turn.
    downloads = [s3.get_object(Bucket="data", Key="k")["Body"] for _ in range(2)]
    store.cli("scale", "--replicas", 1, "--wait")

    foreseen = json.loads(store.cli("scale", "--replicas", 2, "--dry-run", "-o", "json").stdout)
    assert foreseen["estimateSeconds"] >= foreseen["waitSeconds"] == 10
    store.cli("scale", "--replicas", 2, "--wait")
    # The grow did not wait for them to time out. Here, unlike on a cluster, connections outlive their pod.
    assert [download.read() == body for download in downloads] == [True, True]
