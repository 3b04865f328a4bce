"""Stores and backups that released binaries wrote, and what they hold.

To add a release's archive:
    ELASTICSTORE=ITS_BINARY PYTHONPATH=tests "$(tests/venv)/bin/python" -m harness.released format-N

A name that starts with `postgres` gives the archive of a store whose catalog is there, with a dump of its schema.
"""

import random
import sys
import tarfile
import tempfile
from pathlib import Path

from mypy_boto3_s3 import S3Client
from mypy_boto3_s3.type_defs import CompletedPartTypeDef, LifecycleRuleTypeDef

from harness.dev import DevStore
from harness.postgres import Postgres
from harness.program import ROOT, run
from harness.store import KIB, MIB, spec

ARCHIVES = ROOT / "tests/data/released"
BUCKET = "kept"
# Each store is filled at five pods, and then scaled to the size beside its spec.
STORES = {
    "plain": (spec(5, "256Mi"), 4),
    "geared": (spec(5, "256Mi", replicationFactor=2, layout={"kind": "springfs", "fullSize": 5, "minSize": 2}), 3),
}
# The largest has so many extents that their list is a record of its own.
SIZES = {"empty": 0, "ünï/cödé & <more>": 100, "one-block": MIB, "large": 36 * MIB}
SIZES |= {f"small/{number}": number * KIB for number in range(1, 21)}
PARTS = [5 * MIB, 3 * KIB]
RULES: list[LifecycleRuleTypeDef] = [
    {"ID": "tmp", "Status": "Enabled", "Filter": {"Prefix": "tmp/"}, "Expiration": {"Days": 1}}
]


def content(key: str, size: int) -> bytes:
    """It repeats, so that the archive is small. The period is prime, so that a misplaced block shows."""
    return (random.Random(key).randbytes(251) * (size // 251 + 1))[:size]


def fill(s3: S3Client) -> None:
    s3.create_bucket(Bucket=BUCKET)
    s3.put_bucket_lifecycle_configuration(Bucket=BUCKET, LifecycleConfiguration={"Rules": RULES})
    s3.put_object(Bucket=BUCKET, Key="deleted", Body=content("deleted", MIB))
    s3.delete_object(Bucket=BUCKET, Key="deleted")
    for key, size in SIZES.items():
        body = content(key, size)
        s3.put_object(Bucket=BUCKET, Key=key, Body=body, ContentType="text/x-kept", Metadata={"a": "b"}, Tagging="c=d")
    upload = s3.create_multipart_upload(Bucket=BUCKET, Key="parts")["UploadId"]
    parts: list[CompletedPartTypeDef] = []
    for number, size in enumerate(PARTS, 1):
        body = content(f"part {number}", size)
        part = s3.upload_part(Bucket=BUCKET, Key="parts", UploadId=upload, PartNumber=number, Body=body)
        parts.append({"PartNumber": number, "ETag": part["ETag"]})
    s3.complete_multipart_upload(Bucket=BUCKET, Key="parts", UploadId=upload, MultipartUpload={"Parts": parts})


def assert_whole(store: DevStore) -> None:
    s3 = store.client()
    assert [entry["Key"] for entry in s3.list_objects_v2(Bucket=BUCKET)["Contents"]] == sorted([*SIZES, "parts"])
    for key, size in SIZES.items():
        found = s3.get_object(Bucket=BUCKET, Key=key)
        is_same = found["Body"].read() == content(key, size)
        assert is_same, f"{key} is not as it was written"
        assert (found["ContentType"], found["Metadata"]) == ("text/x-kept", {"a": "b"})
        assert s3.get_object_tagging(Bucket=BUCKET, Key=key)["TagSet"] == [{"Key": "c", "Value": "d"}]
    for number, size in enumerate(PARTS, 1):
        part = s3.get_object(Bucket=BUCKET, Key="parts", PartNumber=number)
        is_same = part["Body"].read() == content(f"part {number}", size)
        assert is_same, f"part {number} is not as it was written"
    assert [rule["ID"] for rule in s3.get_bucket_lifecycle_configuration(Bucket=BUCKET)["Rules"]] == ["tmp"]
    store.cli("fsck")


def unpack(release: str, name: str, folder: Path) -> DevStore:
    """The store, not yet started. Its backup is the file `backup` in its folder."""
    with tarfile.open(ARCHIVES / f"{release}.tar.xz") as archive:
        archive.extractall(folder)
    return DevStore(folder / name, STORES[name][0])


def unpack_into(server: Postgres, release: str, folder: Path) -> DevStore:
    """The same for a store whose catalog is in PostgreSQL."""
    store = unpack(release, "plain", folder)
    run(*server.psql(), stdin=(store.folder / "schema.sql").read_text())
    store.flags = ("--postgres", server.uri())
    return store


def without_certificates(member: tarfile.TarInfo) -> tarfile.TarInfo | None:
    """They would expire, and `dev` makes new ones."""
    return None if Path(member.name).name == "tls" else member


def fill_and_shrink(store: DevStore, pods: int) -> None:
    with store:
        fill(store.client())
        # Before the shrink, so that a restore has to find blocks that have moved.
        store.cli("backup", "-f", store.folder / "backup")
        store.cli("scale", "--replicas", pods, "--wait")
        assert_whole(store)


def write_archive(release: str) -> None:
    with tempfile.TemporaryDirectory() as scratch, tarfile.open(ARCHIVES / f"{release}.tar.xz", "w:xz") as archive:
        for name, (wanted, pods) in STORES.items():
            folder = Path(scratch, name)
            folder.mkdir()
            fill_and_shrink(DevStore(folder, wanted), pods)
            for part in ("state", "backup"):
                archive.add(folder / part, f"{name}/{part}", filter=without_certificates)


def write_archive_with_schema(release: str) -> None:
    wanted, pods = STORES["plain"]
    with tempfile.TemporaryDirectory() as scratch, Postgres() as server:
        folder = Path(scratch)
        fill_and_shrink(DevStore(folder, wanted, "--postgres", server.create().uri()), pods)
        lines = run(*server.client("pg_dump")).stdout.splitlines(keepends=True)
        # An older PostgreSQL, which the tests may use, knows neither.
        too_new = ("SET transaction_timeout", "\\restrict", "\\unrestrict")
        (folder / "schema.sql").write_text("".join(line for line in lines if not line.startswith(too_new)))
        with tarfile.open(ARCHIVES / f"{release}.tar.xz", "w:xz") as archive:
            for part in ("state", "schema.sql"):
                archive.add(folder / part, f"plain/{part}", filter=without_certificates)


if __name__ == "__main__":
    (write_archive_with_schema if sys.argv[1].startswith("postgres") else write_archive)(sys.argv[1])
