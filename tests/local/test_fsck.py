"""`fsck` reads every copy."""

import json

import pytest

from harness.blocks import flip_a_bit, is_good_copy
from harness.program import complaint
from harness.store import MIB, spec


@pytest.fixture
def store(dev):
    """Three pods, which each hold one block of `hurt` and one of `sound`."""
    store = dev(spec(3))
    s3 = store.client()
    s3.create_bucket(Bucket="files")
    for key in ("hurt", "sound"):
        s3.put_object(Bucket="files", Key=key, Body=key.encode() * (MIB // 4))
    return store


def copy_on(store, pod):
    (copy,) = [file for file in store.block_files(pod) if b"hurt" * 4 in file.read_bytes()]
    return copy


def test_it_counts_the_copies_of_a_sound_store(store):
    findings = json.loads(store.cli("fsck", "-o", "json").stdout)
    assert (findings["objects"], findings["blocks"], findings["goodCopies"]) == (2, 2, 6)


def test_it_fails_on_a_damaged_copy_and_names_the_key(store):
    copy = copy_on(store, 1)
    assert is_good_copy(copy, copy.stat().st_size)
    flip_a_bit(copy)
    assert not is_good_copy(copy, copy.stat().st_size)

    message = complaint(store.cli("fsck", check=False))
    assert "files/hurt" in message
    assert "pod 1" in message
    assert "files/sound" not in message
    assert store.client().get_object(Bucket="files", Key="hurt")["Body"].read().count(b"hurt") == MIB // 4


def test_it_tells_a_lost_object_from_one_at_risk(store):
    for pod in range(3):
        flip_a_bit(copy_on(store, pod))
    result = store.cli("fsck", "-o", "json", check=False)
    complaint(result)
    assert json.loads(result.stdout)["unreadableKeys"] == ["files/hurt"]


def test_it_repairs_a_damaged_copy_when_asked(store):
    flip_a_bit(copy_on(store, 1))
    assert "replaced 1 bad copy\n" in store.cli("fsck", "--repair").stdout
    store.cli("fsck")
