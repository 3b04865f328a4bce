"""Backups go to a bucket, which a second store serves over HTTPS, and one comes back from there."""

import json
import time

import pytest

from harness.dev import DevStore
from harness.program import complaint, run, self_signed
from harness.store import condition, spec
from harness.traffic import Traffic
from harness.wait import until

BUCKET = "safe"


@pytest.fixture
def remote(tmp_path):
    folder = tmp_path / "remote"
    folder.mkdir()
    authority, key = folder / "ca.crt", folder / "ca.key"
    self_signed(authority, key, "keyUsage=keyCertSign")
    leaf = ["-addext", "subjectAltName=IP:127.0.0.1", "-addext", "basicConstraints=CA:FALSE", "-subj", "/CN=remote"]
    files = ["-CA", authority, "-CAkey", key, "-keyout", folder / "tls.key", "-out", folder / "tls.crt"]
    run("openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", *leaf, *files)
    with DevStore(folder, spec(1, replicationFactor=1), "--s3-tls", folder) as store:
        store.authority = authority
        store.client().create_bucket(Bucket=BUCKET)
        yield store


def taken(backup):
    return json.loads(backup.split(b"\n")[0].split(b" ", 2)[2])["taken"] / 1000


def sent(remote):
    """The backups in the bucket, by key."""
    s3 = remote.client()
    keys = [entry["Key"] for entry in s3.list_objects_v2(Bucket=BUCKET).get("Contents", [])]
    return {key: s3.get_object(Bucket=BUCKET, Key=key)["Body"].read() for key in keys}


def test_a_failed_upload_shows_and_a_restore_needs_no_backup_on_the_volumes(dev, remote):
    bucket = {"endpoint": remote.endpoint, "remoteBucket": BUCKET, "prefix": "team/a", "credentialsSecret": "keys"}
    store = dev(spec(3, repair={"backupInterval": "1s", "backupTo": bucket}))
    traffic = Traffic(store, cold_mib=2, busy=False)
    # `dev` has AWS keys in its environment, and must not try them.
    until("a complaint", lambda: "the Secret keys must exist" in store.log())
    secret = store.state / "secrets/keys"
    secret.mkdir(parents=True)
    (secret / "AWS_ACCESS_KEY_ID").write_text(remote.access_key)
    (secret / "AWS_SECRET_ACCESS_KEY").write_text(remote.secret_key + "\n")

    since = time.time()
    status = until("the condition", store.status, lambda status: "certificate" in status["message"], pause=0.5)
    assert condition(status, "BackupNotSent")["message"].startswith("the catalog's backups do not reach the bucket")
    assert condition(status, "Ready")["status"] == "True"
    assert store.metrics()["backup_sent_timestamp_seconds"] == 0
    until("a backup on the volume", lambda: taken((store.state / "volumes/0/catalog-backup").read_bytes()) > since)
    assert sent(remote) == {}

    (secret / "ca.crt").write_bytes(remote.authority.read_bytes())
    until("the condition to go", lambda: not condition(store.status(), "BackupNotSent"), pause=0.5)
    assert store.metrics()["backup_sent_timestamp_seconds"] > since
    until("two generations", lambda: len(sent(remote)) == 2)
    store.stop()
    assert remote.secret_key not in store.log()

    for file in [store.state / "catalog.redb", *store.state.glob("volumes/*/catalog-backup*")]:
        file.unlink()
    assert "no volume has a whole backup" in complaint(store.cli("restore", check=False))
    too_early = store.cli("restore", "--from-bucket", "--before=2001-01-01T00:00Z", check=False)
    assert "has no whole backup from before" in complaint(too_early)
    (older, _), (newer, backup) = sorted(sent(remote).items(), key=lambda item: taken(item[1]))
    assert older.startswith("team/a/")
    remote.client().put_object(Bucket=BUCKET, Key=newer, Body=backup[:-80])
    assert f"passing over {newer}" in store.cli("restore", "--from-bucket", "--accept-loss").stderr
    store.start()
    traffic.verify()
