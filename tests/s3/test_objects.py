import base64
import hashlib
import random
import urllib.request
from concurrent.futures import ThreadPoolExecutor

import pytest
from botocore.exceptions import ClientError

MIB = 1 << 20


def test_a_bucket_is_created_listed_and_deleted_once_it_is_empty(s3, bucket, refused):
    assert bucket in [each["Name"] for each in s3.list_buckets()["Buckets"]]
    s3.put_object(Bucket=bucket, Key="key", Body=b"x")
    s3.create_multipart_upload(Bucket=bucket, Key="open")
    with refused("BucketNotEmpty"):
        s3.delete_bucket(Bucket=bucket)
    s3.delete_object(Bucket=bucket, Key="key")
    s3.delete_bucket(Bucket=bucket)
    with refused("404"):
        s3.head_bucket(Bucket=bucket)
    for body in (b"", b"small", bytes(2 * MIB)):
        with refused("NoSuchBucket"):
            s3.put_object(Bucket=bucket, Key="key", Body=body)
    with refused("NoSuchBucket"):
        s3.list_objects_v2(Bucket=bucket)


@pytest.mark.parametrize("size", [0, 1, 65_536, 256 * 1024 + 1, 4 * MIB, 9 * MIB + 3])
def test_an_object_reads_back_with_its_md5_for_an_etag(s3, bucket, size):
    body = random.Random(size).randbytes(size)
    etag = f'"{hashlib.md5(body).hexdigest()}"'
    assert s3.put_object(Bucket=bucket, Key="key", Body=body)["ETag"] == etag
    head = s3.head_object(Bucket=bucket, Key="key")
    assert (head["ContentLength"], head["ETag"]) == (size, etag)
    assert s3.get_object(Bucket=bucket, Key="key")["Body"].read() == body


def test_every_form_of_range(s3, bucket, refused):
    body = random.Random(1).randbytes(5 * MIB)
    s3.put_object(Bucket=bucket, Key="key", Body=body)
    end = len(body)
    for text, first, stop in [
        ("0-0", 0, 1),
        (f"65535-{4 * MIB}", 65535, 4 * MIB + 1),
        ("-7", end - 7, end),
        (f"-{2 * end}", 0, end),
        (f"{end - 1}-", end - 1, end),
        (f"9-{2 * end}", 9, end),
    ]:
        reply = s3.get_object(Bucket=bucket, Key="key", Range=f"bytes={text}")
        assert reply["ResponseMetadata"]["HTTPStatusCode"] == 206
        assert (reply["ContentRange"], reply["Body"].read()) == (f"bytes {first}-{stop - 1}/{end}", body[first:stop])
    s3.put_object(Bucket=bucket, Key="empty")
    for key, text in [("key", f"{end}-"), ("key", "-0"), ("empty", "-1")]:
        with refused("InvalidRange"):
            s3.get_object(Bucket=bucket, Key=key, Range=f"bytes={text}")


def test_metadata_and_content_headers_are_kept_and_copied(s3, bucket, refused):
    given = {
        "Metadata": {"owner": "a b"},
        "ContentType": "text/csv",
        "ContentEncoding": "br",
        "CacheControl": "no-cache",
    }
    s3.put_object(Bucket=bucket, Key="a", Body=b"text", **given)
    s3.copy_object(Bucket=bucket, Key="b", CopySource=f"{bucket}/a")
    s3.copy_object(Bucket=bucket, Key="c", CopySource=f"{bucket}/a", MetadataDirective="REPLACE", Metadata={"n": "1"})
    s3.delete_object(Bucket=bucket, Key="a")
    copy = s3.get_object(Bucket=bucket, Key="b")
    assert ({name: copy[name] for name in given}, copy["Body"].read()) == (given, b"text")
    assert s3.head_object(Bucket=bucket, Key="c")["Metadata"] == {"n": "1"}
    assert s3.get_object(Bucket=bucket, Key="b", ResponseContentType="a/b")["ContentType"] == "a/b"
    with refused("MetadataTooLarge"):
        s3.put_object(Bucket=bucket, Key="d", Metadata={"long": "x" * 2048})


def test_conditional_reads(s3, bucket, refused):
    etag = s3.put_object(Bucket=bucket, Key="key", Body=b"x")["ETag"]
    modified = s3.head_object(Bucket=bucket, Key="key", IfMatch=etag, IfNoneMatch='"other"')["LastModified"]
    for code, condition in [
        ("PreconditionFailed", {"IfMatch": '"other"'}),
        ("PreconditionFailed", {"IfUnmodifiedSince": "2000-01-01"}),
        ("304", {"IfNoneMatch": etag}),
        ("304", {"IfModifiedSince": modified}),
    ]:
        with refused(code):
            s3.get_object(Bucket=bucket, Key="key", **condition)


def test_of_many_conditional_writes_through_all_pods_one_wins(s3, bucket):
    def race(**condition):
        def write(_):
            try:
                return s3.put_object(Bucket=bucket, Key="key", Body=random.randbytes(9), **condition)["ETag"]
            except ClientError as error:
                return error.response["Error"]["Code"]

        with ThreadPoolExecutor(8) as pool:
            (winner,) = (result for result in pool.map(write, range(8)) if result != "PreconditionFailed")
        assert s3.head_object(Bucket=bucket, Key="key")["ETag"] == winner
        return winner

    race(IfMatch=race(IfNoneMatch="*"))


def test_a_batch_delete_counts_missing_keys_as_deleted(s3, bucket, refused):
    keys = ["a", "<b&c>", "missing"]
    for key in ["kept", *keys[:2]]:
        s3.put_object(Bucket=bucket, Key=key, Body=b"x")
    reply = s3.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": key} for key in keys]})
    assert [each["Key"] for each in reply["Deleted"]] == keys
    assert [each["Key"] for each in s3.list_objects_v2(Bucket=bucket)["Contents"]] == ["kept"]
    with refused("NoSuchKey"):
        s3.get_object(Bucket=bucket, Key="a")
    with refused("MalformedXML"):
        s3.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": "kept"}] * 1001})


@pytest.mark.parametrize(
    ("name", "digest"),
    [
        ("CRC32", "cbf43926"),
        ("CRC32C", "e3069283"),
        ("CRC64NVME", "ae8b14860a799888"),
        ("SHA1", hashlib.sha1(b"123456789").hexdigest()),
        ("SHA256", hashlib.sha256(b"123456789").hexdigest()),
    ],
)
def test_each_checksum_is_verified_and_returned(s3, bucket, refused, name, digest):
    checksum = {f"Checksum{name}": base64.b64encode(bytes.fromhex(digest)).decode()}
    s3.put_object(Bucket=bucket, Key="key", Body=b"123456789", **checksum)
    with refused("BadDigest"):
        s3.put_object(Bucket=bucket, Key="key", Body=b"something else", **checksum)
    head = s3.head_object(Bucket=bucket, Key="key", ChecksumMode="ENABLED")
    assert checksum.items() <= head.items()
    assert head["ContentLength"] == 9


def test_content_md5_is_verified(s3, bucket, refused):
    md5 = base64.b64encode(hashlib.md5(b"right").digest()).decode()
    s3.put_object(Bucket=bucket, Key="key", Body=b"right", ContentMD5=md5)
    for code, claimed in [("BadDigest", md5), ("InvalidDigest", "AAAA")]:
        with refused(code):
            s3.put_object(Bucket=bucket, Key="key", Body=b"wrong", ContentMD5=claimed)


def test_what_is_not_supported_is_refused_rather_than_ignored(s3, bucket, refused):
    for asked in [
        {"ACL": "public-read"},
        {"ServerSideEncryption": "AES256"},
        {"Tagging": "a=b"},
        {"StorageClass": "GLACIER"},
    ]:
        with refused("NotImplemented"):
            s3.put_object(Bucket=bucket, Key="key", Body=b"x", **asked)
    with refused("NotImplemented"):
        s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    with refused("NotImplemented"):
        s3.delete_object(Bucket=bucket, Key="key", VersionId="3")
    assert s3.list_objects_v2(Bucket=bucket)["KeyCount"] == 0


@pytest.mark.parametrize("config", [{}, {"signature_version": "s3v4"}])
def test_a_presigned_url_reads_its_object(store, bucket, config):
    s3 = store.client(**config)
    s3.put_object(Bucket=bucket, Key="a b", Body=b"shared")
    url = s3.generate_presigned_url("get_object", {"Bucket": bucket, "Key": "a b"})
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as reply:
        assert reply.read() == b"shared"
