"""Blocks that many objects share, and the holes that deleted objects leave in them."""

import json
import random
import signal

import pytest

from harness.checks import assert_finished
from harness.store import KIB, MIB, spec
from harness.traffic import Traffic
from harness.wait import until

pytestmark = pytest.mark.long

BUCKET = "mixed"
SIZES = [40 * KIB, 200 * KIB, 700 * KIB, 5 * MIB]


def with_large_blocks(pods, **more):
    return spec(pods, **more) | {"storage": {"size": "1Gi", "blockSize": "8Mi"}}


def content(key):
    return random.Random(key).randbytes(SIZES[key % len(SIZES)])


def fill(store, count):
    """Returns the keys to keep and those to delete. Each half has objects of all sizes."""
    s3 = store.client()
    s3.create_bucket(Bucket=BUCKET)
    for key in range(count):
        s3.put_object(Bucket=BUCKET, Key=str(key), Body=content(key))
    return [[key for key in range(count) if key // len(SIZES) % 2 == half] for half in (0, 1)]


def delete_and_await_room(store, deleted, kept):
    s3 = store.client()
    for key in deleted:
        s3.delete_object(Bucket=BUCKET, Key=str(key))
    live = 3 * sum(len(content(key)) for key in kept)
    until("the room of the deleted objects", store.allocated, lambda taken: taken < 1.02 * live)
    return live


def verify(store, keys):
    s3 = store.client()
    for key in keys:
        assert s3.get_object(Bucket=BUCKET, Key=str(key))["Body"].read() == content(key), key
    store.cli("fsck")


def test_deleted_objects_give_their_room_back_and_are_not_moved(dev):
    store = dev(with_large_blocks(3))
    kept, deleted = fill(store, 48)
    assert len(store.block_files(0)) <= 16
    live = delete_and_await_room(store, deleted, kept)

    for pods in (6, 3):
        moved = json.loads(store.cli("scale", "--replicas", pods, "--wait", "-o", "json").stdout)["lastRescale"]
        # Moving the deleted objects too would make it twice as much.
        assert 0.3 * live < moved["bytesMoved"] < 0.7 * live
        # An old copy that is still there would be taken back without a move.
        until("the old copies to go", store.allocated, lambda taken: taken < 1.02 * live)
    verify(store, kept)


def test_a_store_killed_while_it_moves_large_blocks_under_traffic_resumes(dev):
    store = dev(with_large_blocks(6, rescale={"bandwidthLimit": "2Mi"}))
    traffic = Traffic(store, cold_mib=64)
    with traffic.running(store_gets_killed=True):
        store.cli("scale", "--replicas", 4)
        during = store.await_moving(4)
        store.stop(signal.SIGKILL)
    store.start()
    store.await_ready(4)
    assert_finished(store, during)
    traffic.verify()


def test_a_restore_leaves_out_the_objects_that_have_become_holes(dev, tmp_path):
    store, backup = dev(with_large_blocks(3)), tmp_path / "backup"
    fill(store, 16)
    store.cli("backup", "-f", backup)
    # Each shares its block with objects that stay, and is far larger than the slack in the wait for its room.
    deleted = [2, 7]
    kept = sorted(set(range(16)) - set(deleted))
    delete_and_await_room(store, deleted, kept)
    store.stop()
    (store.state / "catalog.redb").unlink()

    loss = json.loads(store.cli("restore", "-f", backup, "--accept-loss", "-o", "json").stdout)
    assert loss["droppedKeys"] == [f"{BUCKET}/{key}" for key in deleted]
    store.start()
    store.await_ready(3)
    verify(store, kept)
