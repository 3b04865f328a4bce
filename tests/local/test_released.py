"""What a released binary stored still opens, rescales and restores."""

import json

import pytest

from harness.released import STORES, assert_whole, unpack

RELEASES = ["format-1"]


@pytest.fixture(params=[(release, name) for release in RELEASES for name in STORES], ids="-".join)
def stopped(request, tmp_path):
    """The store, and the size at which it was stopped."""
    release, name = request.param
    return unpack(release, name, tmp_path), STORES[name][1]


def test_it_opens_with_its_history_and_rescales(stopped):
    store, pods = stopped
    with store:
        store.await_ready(pods)
        assert_whole(store)
        first = json.loads(store.cli("history", "-o", "json").stdout)["rescales"][0]
        assert (first["from"], first["to"]) == (5, pods)
        for size in (5, pods - 1):
            store.cli("scale", "--replicas", size, "--wait")
            assert_whole(store)


def test_its_backup_restores_it(stopped):
    store, pods = stopped
    (store.state / "catalog.redb").unlink()
    loss = json.loads(store.cli("restore", "-f", store.folder / "backup", "--accept-loss", "-o", "json").stdout)
    assert loss["droppedKeys"] == []
    with store:
        store.await_ready(pods)
        assert_whole(store)
