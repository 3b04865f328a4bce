import io

import pytest

from harness.store import MIB
from s3.common import ODD_KEYS, checksum, digest, etag, keys, noise, read, refused

LARGE, SMALL = noise(5 * MIB), b"the end"


def begin(client, bucket, key="k", **arguments):
    reply = client.create_multipart_upload(Bucket=bucket, Key=key, **arguments)
    return {"Bucket": bucket, "Key": key, "UploadId": reply["UploadId"]}


def send(client, upload, number, body, **arguments):
    reply = client.upload_part(**upload, PartNumber=number, Body=body, **arguments)
    return {"PartNumber": number} | {name: reply[name] for name in reply if name.startswith(("ETag", "Checksum"))}


def complete(client, upload, parts, **arguments):
    return client.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts}, **arguments)


def test_the_listed_parts_become_the_object(client, bucket):
    upload = begin(client, bucket, ContentType="a/b", Metadata={"m": "1"})
    last = send(client, upload, 10_000, SMALL)
    send(client, upload, 1, b"replaced")
    send(client, upload, 2, b"left out")
    parts = [send(client, upload, 1, LARGE), last]
    assert keys(client, bucket) == []
    expected = etag(digest("MD5", LARGE) + digest("MD5", SMALL))[:-1] + '-2"'
    for _ in range(2):
        assert complete(client, upload, parts)["ETag"] == expected
    reply = client.get_object(Bucket=bucket, Key="k")
    assert (reply["ETag"], reply["ContentType"], reply["Metadata"]) == (expected, "a/b", {"m": "1"})
    assert reply["Body"].read() == LARGE + SMALL
    assert "Uploads" not in client.list_multipart_uploads(Bucket=bucket)


def test_a_refused_completion_leaves_the_upload_open_and_the_object_as_it_was(client, bucket):
    client.put_object(Bucket=bucket, Key="k", Body=b"old")
    upload = begin(client, bucket)
    one, two, three = (send(client, upload, number, body) for number, body in enumerate([LARGE, SMALL, SMALL], 1))
    for code, parts, arguments in [
        ("MalformedXML", [], {}),
        ("InvalidPartOrder", [two, one], {}),
        ("InvalidPartOrder", [one, one], {}),
        ("InvalidPart", [one, two | {"PartNumber": 4}], {}),
        ("InvalidPart", [one | {"ETag": etag(SMALL)}], {}),
        ("InvalidPart", [one | {"ChecksumCRC32": checksum("CRC32", SMALL)}], {}),
        ("EntityTooSmall", [one, two, three], {}),
        ("InvalidRequest", [one], {"MpuObjectSize": 1}),
        ("PreconditionFailed", [one], {"IfNoneMatch": "*"}),
    ]:
        with refused(code):
            complete(client, upload, parts, **arguments)
    assert read(client, bucket, "k") == b"old"
    complete(client, upload, [one, three], IfMatch=etag(b"old"))
    assert read(client, bucket, "k") == LARGE + SMALL


def test_an_aborted_upload_is_gone(client, bucket):
    upload = begin(client, bucket)
    part = send(client, upload, 1, SMALL)
    client.abort_multipart_upload(**upload)
    for gone in upload, upload | {"UploadId": "made up"}:
        with refused("NoSuchUpload"):
            send(client, gone, 2, SMALL)
        with refused("NoSuchUpload"):
            complete(client, gone, [part])
        with refused("NoSuchUpload"):
            client.list_parts(**gone)


@pytest.mark.parametrize("number", [0, 10_001, 65_537])
def test_a_part_number_has_bounds(client, bucket, number):
    with refused("InvalidArgument"):
        send(client, begin(client, bucket), number, SMALL)


def test_any_key_can_be_uploaded_in_parts(client, bucket):
    for key in ODD_KEYS:
        upload = begin(client, bucket, key)
        part = send(client, upload, 1, key.encode())
        assert len(client.list_parts(**upload)["Parts"]) == 1
        complete(client, upload, [part])
        assert read(client, bucket, key) == key.encode()


def test_parts_and_uploads_are_listed_in_pages(client, bucket):
    def pages(operation, **arguments):
        return client.get_paginator(operation).paginate(PaginationConfig={"PageSize": 1}, **arguments)

    uploads = [begin(client, bucket, key) for key in ["a", "a", "a b", "d/1", "d/2", "e"]]
    found = [
        (each["Key"], each["UploadId"]) for each in pages("list_multipart_uploads", Bucket=bucket).search("Uploads")
    ]
    assert found == sorted((upload["Key"], upload["UploadId"]) for upload in uploads)
    rolled = pages("list_multipart_uploads", Bucket=bucket, Delimiter="/").build_full_result()
    assert [each["Key"] for each in rolled["Uploads"]] == ["a", "a", "a b", "e"]
    assert rolled["CommonPrefixes"] == [{"Prefix": "d/"}]
    for number in 10, 2, 1:
        send(client, uploads[0], number, bytes(number))
    parts = [(part["PartNumber"], part["Size"]) for part in pages("list_parts", **uploads[0]).search("Parts")]
    assert parts == [(1, 1), (2, 2), (10, 10)]


def test_a_part_is_copied_from_an_object_or_a_range_of_it(client, bucket):
    client.put_object(Bucket=bucket, Key="source", Body=LARGE)
    upload = begin(client, bucket)

    def copy(number, **arguments):
        reply = client.upload_part_copy(**upload, PartNumber=number, CopySource=f"{bucket}/source", **arguments)
        return {"PartNumber": number, "ETag": reply["CopyPartResult"]["ETag"]}

    with refused("InvalidRange"):
        copy(1, CopySourceRange=f"bytes=0-{len(LARGE)}")
    for text in "bytes=5-", "bytes=5-4":
        with refused("InvalidArgument"):
            copy(1, CopySourceRange=text)
    complete(client, upload, [copy(1), copy(2, CopySourceRange="bytes=5-9")])
    assert read(client, bucket, "k") == LARGE + LARGE[5:10]


@pytest.mark.parametrize("algorithm", ["CRC32", "SHA256"])
def test_a_composite_checksum_is_that_of_the_parts_checksums(client, bucket, algorithm):
    upload, field = begin(client, bucket, ChecksumAlgorithm=algorithm), f"Checksum{algorithm}"
    parts = [send(client, upload, n, body, ChecksumAlgorithm=algorithm) for n, body in enumerate([LARGE, SMALL], 1)]
    expected = checksum(algorithm, digest(algorithm, LARGE) + digest(algorithm, SMALL)) + "-2"
    assert complete(client, upload, parts)[field] == expected
    head = client.head_object(Bucket=bucket, Key="k", ChecksumMode="ENABLED")
    assert (head[field], head["ChecksumType"]) == (expected, "COMPOSITE")


@pytest.mark.parametrize("algorithm", ["CRC32", "CRC32C", "CRC64NVME"])
def test_a_full_object_checksum_is_verified_at_completion(client, bucket, algorithm):
    upload = begin(client, bucket, ChecksumAlgorithm=algorithm, ChecksumType="FULL_OBJECT")

    def claim(body):
        return {f"Checksum{algorithm}": checksum(algorithm, body)}

    parts = [send(client, upload, number, body, **claim(body)) for number, body in enumerate([LARGE, SMALL], 1)]
    with refused("BadDigest"):
        complete(client, upload, parts, **claim(LARGE))
    assert claim(LARGE + SMALL).items() <= complete(client, upload, parts, **claim(LARGE + SMALL)).items()
    assert read(client, bucket, "k") == LARGE + SMALL


def test_the_managed_transfers_of_boto3_work(client, bucket):
    body, back = noise(9 * MIB), io.BytesIO()
    client.upload_fileobj(io.BytesIO(body), bucket, "k")
    client.copy({"Bucket": bucket, "Key": "k"}, bucket, "copy")
    client.download_fileobj(bucket, "copy", back)
    assert back.getvalue() == body
