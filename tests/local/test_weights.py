"""Rescales that weigh the load."""

import json
import math

import pytest

from harness.store import KIB, spec
from harness.wait import until

# Each is too large to share a block.
OBJECTS = {f"key-{number:02}": f"key-{number:02};;".encode() * 40 * KIB for number in range(48)}


def keys_on(store, pod):
    """A block's first payload byte follows the magic and a frame's header."""
    return {file.read_bytes()[16:22].decode() for file in store.block_files(pod)}


def test_the_hot_objects_of_one_pod_are_shared_out_by_a_shrink_and_again_by_a_grow(dev):
    # The limit makes the pods equally fast, whatever the probes find.
    rescale = {"bandwidthLimit": "4Mi", "weights": {"load": 1, "data": 1, "duration": 0.1}}
    store = dev(spec(4, replicationFactor=1, rescale=rescale))
    s3 = store.client()
    s3.create_bucket(Bucket="skewed")
    for key, body in OBJECTS.items():
        s3.put_object(Bucket="skewed", Key=key, Body=body)

    def sent_by_the_first_pod():
        return json.loads(store.cli("scale", "--replicas", 3, "--dry-run", "-o", "json").stdout)["pods"][0]["sendBytes"]

    assert sent_by_the_first_pod() == 0, "with no load, only the leaving pod's blocks move"
    hot = keys_on(store, 0)
    for key in [*hot] * 3:
        s3.get_object(Bucket="skewed", Key=key)["Body"].read()
    assert sent_by_the_first_pod() > 0
    assert store.metrics()["block_read_bytes_total"] == pytest.approx(3 * sum(len(OBJECTS[key]) for key in hot), 1e-3)

    # Nothing is read in between, so the grow goes by the load that the blocks took with them.
    for pods in (3, 6):
        store.cli("scale", "--replicas", pods, "--wait")
        until("the old copies to go", lambda: sum(len(store.block_files(pod)) for pod in range(6)) == len(OBJECTS))
        held = [keys_on(store, pod) for pod in range(pods)]
        assert max(len(keys & hot) for keys in held) == math.ceil(len(hot) / pods)
        assert max(map(len, held)) <= len(OBJECTS) / pods + 1

    store.cli("fsck")
    assert all(s3.get_object(Bucket="skewed", Key=key)["Body"].read() == body for key, body in OBJECTS.items())
