"""The catalog is lost, and comes back from a backup or from an older state of itself."""

import json
import shutil
from datetime import UTC, datetime

from harness.dev import DevStore
from harness.program import complaint, elasticstore
from harness.store import MIB, spec
from harness.traffic import Traffic
from harness.wait import until


def lose_catalog(store):
    store.stop()
    (store.state / "catalog.redb").unlink()


def files(store):
    return sorted(store.state.glob("volumes/*/blocks/*"))


def newest_backups(store):
    return [store.state / f"volumes/{pod}/catalog-backup" for pod in range(3)]


def taken(file):
    return json.loads(file.read_text().split("\n")[0].split(" ", 2)[2])["taken"] if file.exists() else 0


def test_a_restore_finds_blocks_that_have_moved_and_says_what_it_loses(dev, tmp_path):
    store, backup = dev(spec(5)), tmp_path / "backup"
    traffic, s3 = Traffic(store, cold_mib=16, busy=False), store.client()
    s3.create_bucket(Bucket="other")
    # Long enough for its list of extents to be a record of its own.
    s3.put_object(Bucket="other", Key="deleted", Body=bytes(36 * MIB))
    s3.create_multipart_upload(Bucket="other", Key="open")
    rules = [{"ID": "r", "Status": "Enabled", "Filter": {"Prefix": "tmp/"}, "Expiration": {"Days": 1}}]
    s3.put_bucket_lifecycle_configuration(Bucket="other", LifecycleConfiguration={"Rules": rules})
    store.cli("backup", "-f", backup)

    s3.put_object(Bucket="other", Key="later", Body=bytes(MIB))
    s3.delete_object(Bucket="other", Key="deleted")
    store.cli("scale", "--replicas", 3, "--wait")
    until("the deleted object's room", lambda: len(files(store)) == 3 * 17)
    assert "is using it" in complaint(store.cli("restore", "--accept-loss", check=False))
    lose_catalog(store)
    refusal = elasticstore("dev", "-f", store.folder / "spec.yaml", *store.selection, "--s3-port", 0, check=False)
    assert "elasticstore restore" in complaint(refusal)

    trial = store.cli("restore", "-f", backup, "-o", "json", check=False)
    assert "nothing was changed" in complaint(trial)
    loss = json.loads(trial.stdout)
    assert (loss["objects"], loss["droppedKeys"], loss["abortedUploads"]) == (16, ["other/deleted"], 1)
    assert 3 * MIB < loss["unknownBytes"] < 4 * MIB
    assert 'left out: "other/deleted"' in store.cli("restore", "-f", backup, "--accept-loss").stdout
    assert "not empty" in complaint(store.cli("restore", "--accept-loss", check=False))

    store.start()
    store.await_ready(3)
    traffic.verify()
    restored = store.client().get_bucket_lifecycle_configuration(Bucket="other")["Rules"]
    assert restored == [rules[0] | {"Status": "Disabled"}]
    assert "Contents" not in store.client().list_objects_v2(Bucket="other")


def test_the_volumes_keep_backups_and_a_damaged_one_is_passed_over(dev):
    store = dev(spec(3, repair={"backupInterval": "1s"}))
    traffic, since = Traffic(store, cold_mib=4, busy=False), datetime.now(UTC).timestamp() * 1000
    kept = newest_backups(store)
    until("three new backups", lambda: min(map(taken, kept)) > since)
    assert "last backed up" in store.cli("fsck").stdout
    lose_catalog(store)
    newest = max(kept, key=taken)
    # Two pods may have begun theirs in the same millisecond.
    text = newest.read_text().replace(str(taken(newest)), str(taken(newest) + 1), 1)
    newest.write_text(text.replace("object/", "objekt/"))
    assert "passing over" in store.cli("restore", "--accept-loss").stderr
    store.start()
    store.await_ready(3)
    traffic.verify()


def test_a_restore_from_the_wrong_backup_can_be_made_again_until_the_space_is_reclaimed(dev, tmp_path):
    store, stale = dev(spec(3, repair={"backupInterval": "1s"})), tmp_path / "stale"

    def await_backups():
        since = datetime.now(UTC).timestamp() * 1000
        until("three new backups", lambda: min(map(taken, newest_backups(store))) > since)

    def restore(*choice):
        store.cli("restore", *choice, "--accept-loss")
        store.start()
        store.await_ready(3)

    assert "nothing is held" in store.cli("reclaim").stdout
    store.cli("backup", "-f", stale)
    traffic = Traffic(store, cold_mib=4, busy=False)
    await_backups()
    lose_catalog(store)
    lost_at, before = datetime.now(UTC).isoformat(), files(store)
    assert "give --before a later time" in complaint(store.cli("restore", "--before=2001-01-01T00:00Z", check=False))

    restore("-f", stale)
    assert store.client().list_buckets()["Buckets"] == []
    until("the sweeps", lambda: store.log().count("holding copies from before the restore") >= 3, pause=1)
    await_backups()
    await_backups()
    assert files(store) == before

    lose_catalog(store)
    restore("--before", lost_at)
    traffic.verify()
    assert json.loads(store.cli("reclaim", "-o", "json").stdout) == {"wasHeld": True}
    until("the held backups to go", lambda: not list(store.state.glob("volumes/*/catalog-backup.held")))


def test_a_backup_that_is_cut_short_or_foreign_changes_nothing(dev, tmp_path):
    store, ours, theirs = dev(spec(3)), tmp_path / "ours", tmp_path / "theirs"
    traffic = Traffic(store, cold_mib=2, busy=False)
    store.cli("backup", "-f", ours)
    (tmp_path / "other").mkdir()
    with DevStore(tmp_path / "other", spec(3)) as other:
        other.cli("backup", "-f", theirs)
    lose_catalog(store)
    cut, before = tmp_path / "cut", files(store)
    cut.write_bytes(ours.read_bytes()[:-80])
    for file, cause in [(cut, "cut short"), (theirs, "is of store"), (store.folder / "spec.yaml", "no catalog backup")]:
        assert cause in complaint(store.cli("restore", "-f", file, "--accept-loss", check=False))
    assert files(store) == before
    store.cli("restore", "-f", ours, "--accept-loss")
    store.start()
    traffic.verify()


def test_a_catalog_that_was_rolled_back_is_accepted_and_finds_blocks_that_have_moved(dev, tmp_path):
    store, older = dev(spec(4)), tmp_path / "older"
    catalog = store.state / "catalog.redb"
    traffic = Traffic(store, cold_mib=4, busy=False)
    assert "is using it" in complaint(store.cli("recover", check=False))
    store.stop()
    assert "no agent has found" in store.cli("recover", "--accept-loss").stdout
    shutil.copy(catalog, older)
    store.start()
    store.client().put_object(Bucket=traffic.bucket, Key="forgotten", Body=bytes(MIB))
    store.cli("scale", "--replicas", 3, "--wait")
    store.stop()
    shutil.copy(older, catalog)
    refusal = elasticstore("dev", "-f", store.folder / "spec.yaml", *store.selection, "--s3-port", 0, check=False)
    assert "elasticstore recover" in complaint(refusal)

    assert "nothing was changed" in complaint(store.cli("recover", check=False))
    told = json.loads(store.cli("recover", "--accept-loss", "-o", "json").stdout)
    assert (told["rolledBack"], told["recovered"], told["droppedKeys"]) == (True, True, [])
    assert 3 * MIB < told["unknownBytes"] < 4 * MIB
    store.start()
    store.await_ready(3)
    traffic.verify()

    lose_catalog(store)
    assert "elasticstore restore" in complaint(store.cli("recover", check=False))
