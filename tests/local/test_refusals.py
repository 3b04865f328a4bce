"""What cannot be done is refused before any data moves."""

import json
from contextlib import suppress
from itertools import count

from botocore.exceptions import ClientError

from harness import overtaken
from harness.checks import assert_says_it_does_not_fit, assert_size
from harness.program import complaint
from harness.store import MIB, condition, spec
from harness.traffic import Traffic
from harness.wait import until


def test_fewer_pods_than_copies(dev):
    store = dev(spec(4))
    message = complaint(store.cli("scale", "--replicas", 2, "--wait", check=False))
    assert "2 pods cannot hold 3 copies" in message
    assert "3 or more" in message
    assert_size(store, 4)


def test_a_shrink_that_does_not_fit_leaves_no_pod_fenced(dev):
    store = dev(spec(6, size="64Mi"))
    traffic = Traffic(store, cold_mib=66, busy=False)
    files = [store.block_files(pod) for pod in range(6)]

    assert_says_it_does_not_fit(complaint(store.cli("scale", "--replicas", 3, "--wait", check=False)))
    status = store.status()
    assert (status["phase"], condition(status, "Stalled")["status"]) == ("Refused", "True")
    assert [store.block_files(pod) for pod in range(6)] == files

    store.cli("scale", "--replicas", 6, "--wait")
    assert_size(store, 6)
    Traffic(store, cold_mib=24, busy=False)
    assert all(set(store.block_files(pod)) > set(files[pod]) for pod in range(6))
    traffic.verify()


def test_a_shrink_that_is_refused_midway_leaves_room_for_writes_on_every_pod(dev):
    store = dev(overtaken.SPEC)
    traffic = overtaken.refuse_midway(store)
    s3 = store.client()

    def is_taken(key):
        with suppress(ClientError):
            return s3.put_object(Bucket=overtaken.BUCKET, Key=f"after-{key}", Body=bytes(MIB))

    # This is more than the staying pods had room for. The copies that moved away may have yet to be swept.
    for key in range(10):
        until("room for a write", lambda key=key: is_taken(key), pause=1)
    traffic.verify()


def test_a_full_store_says_that_it_refuses_writes_until_it_has_grown(dev):
    store = dev(spec(3, size="16Mi"))
    s3, keys = store.client(), map(str, count())
    s3.create_bucket(Bucket="full")

    def status_after_a_write():
        with suppress(ClientError):
            s3.put_object(Bucket="full", Key=next(keys), Body=bytes(MIB))
        return store.status()

    status = until("the refusals to show", status_after_a_write, lambda status: condition(status, "WritesRefused"))
    assert (status["phase"], condition(status, "WritesRefused")["reason"]) == ("Degraded", "NoRoom")
    assert [condition(status, kind)["status"] for kind in ("Ready", "Available")] == ["False", "False"]
    assert store.cli("status").stdout.startswith("Degraded: writes are refused: the store is full")

    store.cli("scale", "--replicas", 5, "--wait")
    assert not condition(store.status(), "WritesRefused")
    s3.put_object(Bucket="full", Key="after", Body=bytes(MIB))


def test_a_dry_run_foresees_how_far_an_autoscaled_store_will_shrink(dev):
    # The autoscaler keeps the pods under its target fill, so the shrink is cut short and not refused.
    autoscaling = {"minReplicas": 2, "maxReplicas": 5, "targetFillPercent": 90}
    store = dev(spec(5, size="64Mi", replicationFactor=2, autoscaling=autoscaling))
    traffic = Traffic(store, cold_mib=70, busy=False)

    preview = json.loads(store.cli("scale", "--replicas", 2, "--dry-run", "-o", "json").stdout)
    assert (preview["from"], preview["to"]) == (5, 3)
    assert "the store keeps 3" in preview["limited"]

    store.cli("scale", "--replicas", 2)
    done = until("the shrink to end", lambda: store.reported().get("lastRescale"))
    assert (done["from"], done["to"]) == (5, 3)
    traffic.verify()
