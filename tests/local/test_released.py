"""What a released binary stored still opens, rescales and restores."""

import json
from contextlib import suppress

import pytest

from harness.postgres import Postgres
from harness.released import SIZES, STORES, assert_whole, unpack, unpack_into
from harness.wait import until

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


def test_its_schema_in_postgres_opens_with_its_history_and_rescales(tmp_path):
    with Postgres() as server:
        store = unpack_into(server.create(), "postgres-1", tmp_path)
        with store:
            store.await_ready(4)
            assert_whole(store)
            first = json.loads(store.cli("history", "-o", "json").stdout)["rescales"][0]
            assert (first["from"], first["to"]) == (5, 4)
            store.cli("scale", "--replicas", 3, "--wait")
        # The first start has migrated the schema.
        with store:
            store.await_ready(3)
            assert_whole(store)


def test_its_backup_restores_it(stopped):
    store, pods = stopped
    (store.state / "catalog.redb").unlink()
    loss = json.loads(store.cli("restore", "-f", store.folder / "backup", "--accept-loss", "-o", "json").stdout)
    assert loss["droppedKeys"] == []
    with store:
        store.await_ready(pods)
        assert_whole(store)


@pytest.mark.long
@pytest.mark.parametrize("release", RELEASES)
def test_its_blocks_are_merged_once_new_ones_are_large(release, tmp_path):
    store = unpack(release, "plain", tmp_path)
    store.spec = store.spec | {"replicas": 4, "storage": {"size": "256Mi", "blockSize": "64Mi"}}
    with store:
        store.await_ready(4)

        def longest_block():
            with suppress(FileNotFoundError):
                return max(file.stat().st_size for pod in range(4) for file in store.block_files(pod))

        assert longest_block() < SIZES["large"]
        until("the blocks to be merged", longest_block, lambda size: size and size > SIZES["large"], pause=1)
        assert_whole(store)
