"""Stores with a geared layout."""

import json
import shutil

import pytest
from botocore.exceptions import ClientError

from harness import skew
from harness.program import complaint
from harness.store import MIB, condition, spec
from harness.traffic import Traffic
from harness.wait import until

pytestmark = pytest.mark.long


def geared(replicas, kind="springfs", **more):
    return spec(replicas, layout={"kind": kind, "fullSize": 9, "minSize": 3}, **more)


def shift(store, pods):
    return json.loads(store.cli("scale", "--replicas", pods, "--wait", "-o", "json").stdout)


def states(store):
    return [pod["state"] for pod in store.status()["pods"]]


def findings(store):
    return json.loads(store.cli("fsck", "-o", "json", check=False).stdout)


def files_on(store, ordinals):
    return {file.name for ordinal in ordinals for file in store.block_files(ordinal)}


def restart(store, **changes):
    store.stop()
    store.spec = {field: value for field, value in (store.spec | changes).items() if value is not None}
    store.start()


def parked(dev, **more):
    store = dev(geared(9, **more))
    keys = skew.fill(store, 24)
    shift(store, 3)
    return store, keys


@pytest.mark.parametrize("kind", ["sierra", "rabbit", "springfs", "accordion"])
def test_gears_shift_under_traffic_and_parking_moves_nothing(dev, kind):
    store = dev(geared(9, kind))
    traffic = Traffic(store, cold_mib=24)
    preview = store.cli("scale", "--replicas", 3, "--dry-run").stdout
    assert "parking: 0 B to move" in preview
    assert "Not chosen: " in preview
    with traffic.running():
        status = shift(store, 3)
        assert (status["lastRescale"]["strategy"], status["lastRescale"]["bytesMoved"]) == ("parking", 0)
        assert (status["gear"]["parkedPods"], status["gear"]["onlineCopies"]) == (6, 1)
        assert "at least 1 copy online" in status["message"]
        assert states(store) == ["Active"] * 3 + ["Parked"] * 6
        assert {"parked_pods": 6, "online_copies": 1}.items() <= store.metrics().items()
        for pods in (6, 4, 9):
            assert shift(store, pods)["gear"]["parkedPods"] == 9 - pods
    traffic.verify()
    assert findings(store)["parkedCopies"] == 0


def test_what_changed_while_pods_were_parked_reaches_them_and_nothing_comes_back(dev):
    store, keys = parked(dev)
    s3, old = store.client(), files_on(store, range(9))
    assert "did not read 48 copies on parked volumes" in store.cli("fsck").stdout
    deleted, overwritten = sorted(keys)[:12], sorted(keys)[12:]
    for key in deleted:
        s3.delete_object(Bucket=skew.BUCKET, Key=key)
    for key in overwritten:
        s3.put_object(Bucket=skew.BUCKET, Key=key, Body=bytes(MIB))
    until("the old blocks to end", lambda: findings(store)["blocks"] == 12, pause=1)
    assert findings(store)["goodCopies"] == 36, "new blocks have all their copies online"
    # Waking takes the garbage on running pods for blocks that are at home, and with enough of those it moves nothing.
    until("the running pods to sweep", lambda: not old & files_on(store, range(3)))

    last = shift(store, 9)["lastRescale"]
    assert (last["strategy"], 0 < last["bytesMoved"] < 25 * MIB) == ("waking", True)
    for key in overwritten * 9:
        assert s3.get_object(Bucket=skew.BUCKET, Key=key)["Body"].read() == bytes(MIB)
    for key in deleted:
        with pytest.raises(ClientError, match="NoSuchKey"):
            s3.get_object(Bucket=skew.BUCKET, Key=key)
    until("the old copies to go", lambda: not old & files_on(store, range(9)))


def test_a_parked_volume_that_is_lost_is_repaired_unasked(dev):
    store, keys = parked(dev)
    fullest = max(range(3, 9), key=store.used().__getitem__)
    shutil.rmtree(store.state / f"volumes/{fullest}")
    until("the loss to be seen", store.events, lambda told: "is gone" in told)
    until("all to be parked again", lambda: (store.status()["phase"], states(store).count("Parked")) == ("Ready", 6))
    shift(store, 9)
    assert findings(store)["goodCopies"] == 72
    skew.verify(store, keys)


def damage(file):
    good = file.read_bytes()
    file.write_bytes(good[:100] + b"!" + good[101:])
    return lambda: file.read_bytes() == good


def test_parked_volumes_are_woken_to_be_scrubbed(dev):
    store, _ = parked(dev, repair={"scrubInterval": "10s"})
    is_mended = damage(store.block_files(3)[0])
    until("the parked copy to be replaced", is_mended)
    assert "to scrub the volume of pod 3" in store.events()
    assert store.status()["replicas"] == 3


def test_a_bad_copy_that_is_alone_online_is_replaced_from_a_parked_one(dev):
    store, keys = parked(dev)
    file = store.block_files(0)[0]
    (key,), is_mended = skew.keys_in([file]), damage(file)
    with pytest.raises(ClientError, match="parked"):
        skew.verify(store, [key])
    until("the copy to be replaced", is_mended)
    until("the pods to be parked again", lambda: states(store).count("Parked") == 6)
    skew.verify(store, keys)


def test_a_store_takes_a_layout_changes_it_and_drops_it(dev):
    store = dev(spec(9))
    keys = skew.fill(store, 36)
    for kind, full in (("rabbit", 9), ("accordion", 7)):
        restart(store, layout={"kind": kind, "fullSize": full, "minSize": 3})
        shift(store, full)
        assert shift(store, 3)["lastRescale"]["bytesMoved"] == 0
        assert len(states(store)) == full
        skew.verify(store, keys)
    restart(store, layout=None)
    until("the parked volumes to be emptied", lambda: states(store) == ["Active"] * 3)
    store.await_ready(3)
    assert findings(store)["goodCopies"] == 108


def test_what_a_layout_rules_out_is_said(dev):
    store = dev(geared(4))
    assert "runs 9: spec.layout has from 3 to 9" in complaint(
        store.cli("scale", "--replicas", 12, "--wait", check=False)
    )
    assert condition(store.status(), "ScalingLimited")["reason"] == "OutsideLayout"
    assert "unevenly on purpose" in complaint(store.cli("balance", check=False))


def test_parking_is_refused_if_the_pods_that_stay_lack_the_room(dev):
    store = dev(geared(9) | {"storage": {"size": "16Mi"}, "replicationFactor": 2})
    keys = skew.fill(store, 52)
    assert "no room for them" in complaint(store.cli("scale", "--replicas", 3, "--wait", check=False))
    assert store.status()["readyReplicas"] == 9
    skew.verify(store, keys)


def test_the_autoscaler_shifts_gear(dev):
    store = dev(geared(6, autoscaling={"minReplicas": 4, "maxReplicas": 20, "targetThroughputPerPod": "1Mi"}))
    until("an idle store to park pods", lambda: states(store) == ["Active"] * 4 + ["Parked"] * 2, pause=1)
    assert "6 → 4 pods: 4 pods have sufficed" in store.events()

    keys = skew.fill(store, 8)
    until("reads to wake pods", lambda: skew.verify(store, keys) or store.events(), lambda told: "clients move" in told)
    until("them to serve", lambda: states(store).count("Active") > 4)
