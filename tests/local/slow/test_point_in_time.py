"""A catalog in PostgreSQL is restored to a point in time, from a base backup and a WAL archive."""

import json
import random
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest
from s3.common import read

from harness.dev import DevStore
from harness.postgres import Postgres
from harness.program import PATIENCE, complaint, elasticstore
from harness.store import spec
from harness.wait import until

BUCKET = "data"
# So small that a deletion leaves no hole, and only compaction frees its room.
SIZE = 3900


class Archive:
    """The backups of a server, as its administrator would keep them."""

    def __init__(self, server):
        self.server = server
        self.wal, self.base = server.folder / "wal", server.folder / "base"
        self.wal.mkdir()
        server.give(self.wal)
        server.sql("ALTER SYSTEM SET archive_mode = on")
        server.sql(f"ALTER SYSTEM SET archive_command = 'cp %p {self.wal}/%f'")
        server.stop()
        server.start()
        source = ["-h", server.folder, "-p", server.port, "-U", "admin"]
        copy = server.launch("pg_basebackup", "-D", self.base, *source, "--checkpoint=fast", "--no-sync")
        assert copy.wait(PATIENCE) == 0

    def close(self):
        """Stops the server once the archive has all that it has written."""
        last = self.server.sql("SELECT pg_walfile_name(pg_switch_wal())")
        archived = f"SELECT last_archived_wal >= '{last}' FROM pg_stat_archiver"
        until("the archive", lambda: self.server.sql(archived) == "t", pause=0.05)
        self.server.stop()

    def restore(self, server, moment):
        data = server.folder / "data"
        shutil.copytree(self.base, data)
        (data / "recovery.signal").touch()
        (data / "postgresql.auto.conf").write_text(
            f"restore_command = 'cp {self.wal}/%f %p'\n"
            f"recovery_target_time = '{moment}'\n"
            "recovery_target_action = promote\n"
        )
        for path in [data, *data.rglob("*")]:
            server.give(path)
        server.start()
        until("the restore", lambda: server.sql("SELECT pg_is_in_recovery()") == "f", pause=0.05)


@pytest.fixture
def archive():
    with Postgres() as server:
        yield Archive(server.create())


def body(key):
    return random.Random(key).randbytes(SIZE)


def retained(store):
    return json.loads(store.cli("status", "-o", "json").stdout)["space"].get("retainedBytes", 0)


def files(store):
    return {file: (file.stat().st_size, file.stat().st_blocks) for file in store.state.glob("volumes/*/blocks/*")}


def recover(store, server, monkeypatch):
    """Follows the manual, and returns the keys that `recover` has named beforehand."""
    before = files(store)
    monkeypatch.setenv("ELASTICSTORE_POSTGRES", server.uri())
    refusal = elasticstore("dev", "-f", store.folder / "spec.yaml", *store.selection, "--s3-port", 0, check=False)
    assert "elasticstore recover" in complaint(refusal)

    schema = json.loads((store.state / "store.json").read_text())["postgresSchema"]
    records = f"SELECT key, revision FROM {schema}.records WHERE lease IS NULL ORDER BY key"
    catalog = server.sql(records)
    told = store.cli("recover", check=False)
    assert "nothing was changed" in complaint(told)
    assert "etcd" not in told.stdout
    assert "elasticstore restore" not in told.stdout
    assert (server.sql(records), files(store)) == (catalog, before)

    named = [line.split('"')[1] for line in told.stdout.splitlines() if line.startswith("would leave out")]
    assert json.loads(store.cli("recover", "--accept-loss", "-o", "json").stdout)["droppedKeys"] == named
    return [name.removeprefix(f"{BUCKET}/") for name in named]


def assert_has(store, keys):
    store.await_ready(3)
    listed = store.client().list_objects_v2(Bucket=BUCKET).get("Contents", [])
    assert [each["Key"] for each in listed] == sorted(keys)
    assert all(read(store.client(), BUCKET, key) == body(key) for key in keys)
    assert json.loads(store.cli("fsck", "-o", "json").stdout)["lastBackup"] is None
    until("the bucket's count", lambda: store.metrics().get(f'bucket_objects{{bucket="{BUCKET}"}}') == len(keys))


def test_compacted_objects_come_back_within_the_window_and_are_named_first_from_before_it(
    archive, tmp_path, monkeypatch
):
    wanted = spec(3, repair={"backupInterval": "1s"})
    monkeypatch.setenv("ELASTICSTORE_POSTGRES", archive.server.uri())
    within, beyond = DevStore(tmp_path / "within", wanted), DevStore(tmp_path / "beyond", wanted)
    beyond.folder.mkdir()
    with beyond as store:
        client = store.client()
        client.create_bucket(Bucket=BUCKET)
        # Enough to fill a block on each pod, since only a sealed one is compacted.
        keys = [f"{number:03}" for number in range(960)]
        with ThreadPoolExecutor(8) as threads:
            list(threads.map(lambda key: client.put_object(Bucket=BUCKET, Key=key, Body=body(key)), keys))
        kept = set(keys[::4])
        client.delete_objects(Bucket=BUCKET, Delete={"Objects": [{"Key": key} for key in set(keys) - kept]})
        moment = archive.server.sql("SELECT clock_timestamp()")
        assert retained(store) == 0
        client.put_object(Bucket=BUCKET, Key="later", Body=body("later"))
        until("compaction", lambda: retained(store), pause=1)
        assert "restoreWindow" in store.cli("status").stdout
        assert not [name for name in store.metrics() if name.startswith("backup")]
        assert not list(store.state.glob("volumes/*/*backup*"))
    # The same volumes, as they are before the window ends.
    shutil.copytree(beyond.state, within.state)
    shutil.copy(beyond.folder / "spec.yaml", within.folder)

    before = set(files(beyond))
    beyond.spec = wanted | {"catalog": {"postgres": {"secret": "unused", "restoreWindow": "1s"}}}
    with beyond:
        until("the old blocks to go", lambda: len(before - set(files(beyond))) >= 3 and not retained(beyond), pause=1)
    archive.close()

    for store in within, beyond:
        with Postgres() as restored:
            archive.restore(restored, moment)
            lost = recover(store, restored, monkeypatch)
            assert bool(lost) == (store is beyond)
            with store:
                assert_has(store, kept - set(lost))
