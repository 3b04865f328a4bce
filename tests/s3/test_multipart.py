import base64
import hashlib
import io
import random
import subprocess
import zlib

MIB = 1 << 20
PART = random.Random(1).randbytes(5 * MIB)


def begin(s3, bucket, key="key", **options):
    return {
        "Bucket": bucket,
        "Key": key,
        "UploadId": s3.create_multipart_upload(Bucket=bucket, Key=key, **options)["UploadId"],
    }


def send(s3, upload, number, body):
    return {"PartNumber": number, "ETag": s3.upload_part(**upload, PartNumber=number, Body=body)["ETag"]}


def test_boto3_transfers_a_large_file_with_its_defaults(s3, bucket):
    body, back = PART * 4, io.BytesIO()
    s3.upload_fileobj(io.BytesIO(body), bucket, "key")
    s3.copy({"Bucket": bucket, "Key": "key"}, bucket, "copy")
    s3.download_fileobj(bucket, "copy", back)
    assert back.getvalue() == body
    digests = b"".join(hashlib.md5(body[at : at + 8 * MIB]).digest() for at in range(0, len(body), 8 * MIB))
    assert s3.head_object(Bucket=bucket, Key="key")["ETag"] == f'"{hashlib.md5(digests).hexdigest()}-3"'


def test_the_aws_cli_copies_moves_syncs_and_removes_with_its_defaults(store, tmp_path):
    def aws(*arguments):
        return subprocess.check_output(["aws", "s3", *arguments], env=store.env, cwd=tmp_path, text=True)

    (tmp_path / "in").mkdir()
    (tmp_path / "in/large").write_bytes(PART * 2)
    (tmp_path / "in/a b+c").write_bytes(b"small")
    aws("mb", "s3://from-the-cli")
    aws("sync", "in", "s3://from-the-cli/first")
    assert aws("sync", "in", "s3://from-the-cli/first") == ""
    aws("mv", "--recursive", "s3://from-the-cli/first", "s3://from-the-cli/second")
    assert aws("ls", "s3://from-the-cli").split() == ["PRE", "second/"]
    aws("cp", "--recursive", "s3://from-the-cli/second", "out")
    assert {file.name: file.read_bytes() for file in (tmp_path / "out").iterdir()} == {
        "large": PART * 2,
        "a b+c": b"small",
    }
    aws("rb", "--force", "s3://from-the-cli")
    assert "from-the-cli" not in aws("ls")


def test_only_the_listed_parts_as_last_sent_make_the_object(s3, bucket, refused):
    upload = begin(s3, bucket, ContentType="text/plain")
    stale, small = send(s3, upload, 1, b"stale"), send(s3, upload, 2, b"unused")
    first, last = send(s3, upload, 1, PART), send(s3, upload, 7, b"end")
    pages = s3.get_paginator("list_parts").paginate(**upload, PaginationConfig={"PageSize": 2})
    assert [(part["PartNumber"], part["Size"]) for page in pages for part in page["Parts"]] == [
        (1, 5 * MIB),
        (2, 6),
        (7, 3),
    ]
    for code, parts in [
        ("InvalidPart", [stale, last]),
        ("InvalidPartOrder", [last, first]),
        ("InvalidPartOrder", [first, first]),
        ("EntityTooSmall", [small, last]),
        ("MalformedXML", []),
    ]:
        with refused(code):
            s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts})
    with refused("NoSuchKey"):
        s3.get_object(Bucket=bucket, Key="key")
    etags = [s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": [first, last]})["ETag"] for _ in range(2)]
    reply = s3.get_object(Bucket=bucket, Key="key")
    assert (reply["Body"].read(), reply["ContentType"], [reply["ETag"]] * 2) == (PART + b"end", "text/plain", etags)


def test_a_whole_object_checksum_is_joined_from_the_parts(s3, bucket, refused):
    upload = begin(s3, bucket, ChecksumAlgorithm="CRC32", ChecksumType="FULL_OBJECT")
    parts = {"MultipartUpload": {"Parts": [send(s3, upload, 1, PART), send(s3, upload, 2, b"end")]}}
    with refused("BadDigest"):
        s3.complete_multipart_upload(**upload, **parts, ChecksumCRC32="AAAAAA==")
    whole = base64.b64encode(zlib.crc32(PART + b"end").to_bytes(4)).decode()
    assert s3.complete_multipart_upload(**upload, **parts, ChecksumCRC32=whole)["ChecksumCRC32"] == whole
    assert s3.get_object(Bucket=bucket, Key="key")["Body"].read() == PART + b"end"


def test_uploads_are_listed_until_they_are_aborted(s3, bucket, refused):
    uploads = [begin(s3, bucket, key) for key in ("a", "a", "b")]
    s3.abort_multipart_upload(**uploads[2])
    pages = s3.get_paginator("list_multipart_uploads").paginate(Bucket=bucket, PaginationConfig={"PageSize": 1})
    assert [each["UploadId"] for page in pages for each in page["Uploads"]] == sorted(
        each["UploadId"] for each in uploads[:2]
    )
    with refused("NoSuchUpload"):
        send(s3, uploads[2], 1, b"late")
    with refused("InvalidArgument"):
        send(s3, uploads[0], 10_001, b"x")
