"""Object tags."""

from urllib.parse import urlencode

import pytest

from s3.common import keys, read, refused

ODD = {"a b": "c+d=e", "é/日本": "", "k" * 128: "v" * 256}


def tags(client, bucket, key):
    return {tag["Key"]: tag["Value"] for tag in client.get_object_tagging(Bucket=bucket, Key=key)["TagSet"]}


def tagging(pairs):
    return {"TagSet": [{"Key": key, "Value": value} for key, value in pairs]}


def test_tags_change_nothing_else_and_end_with_their_object(client, bucket):
    where = {"Bucket": bucket, "Key": "k"}
    client.put_object(**where, Body=b"body", Metadata={"m": "1"}, Tagging=urlencode(ODD))
    before = client.list_objects_v2(Bucket=bucket)["Contents"]
    assert (tags(client, bucket, "k"), client.get_object(**where)["TagCount"]) == (ODD, 3)
    client.put_object_tagging(**where, Tagging=tagging([("new", "1")]))
    assert (tags(client, bucket, "k"), client.head_object(**where)["TagCount"]) == ({"new": "1"}, 1)
    client.delete_object_tagging(**where)
    head = client.head_object(**where)
    assert (tags(client, bucket, "k"), head.get("TagCount"), head["Metadata"]) == ({}, None, {"m": "1"})
    assert (client.list_objects_v2(Bucket=bucket)["Contents"], read(client, bucket, "k")) == (before, b"body")

    client.put_object_tagging(**where, Tagging=tagging(ODD.items()))
    client.put_object(**where)
    assert tags(client, bucket, "k") == {}
    client.delete_object(**where)
    with refused("NoSuchKey"):
        client.put_object_tagging(**where, Tagging=tagging(ODD.items()))


def test_an_upload_and_a_copy_carry_tags(client, bucket):
    where = {"Bucket": bucket, "Key": "k"}
    where["UploadId"] = client.create_multipart_upload(**where, Tagging="a=1", Metadata={"m": "1"})["UploadId"]
    part = {"PartNumber": 1, "ETag": client.upload_part(**where, PartNumber=1, Body=b"x")["ETag"]}
    client.complete_multipart_upload(**where, MultipartUpload={"Parts": [part]})
    for arguments, expected in [
        ({}, ({"a": "1"}, {"m": "1"})),
        ({"MetadataDirective": "REPLACE"}, ({"a": "1"}, {})),
        ({"TaggingDirective": "REPLACE", "Tagging": "b=2"}, ({"b": "2"}, {"m": "1"})),
        ({"TaggingDirective": "REPLACE"}, ({}, {"m": "1"})),
    ]:
        client.copy_object(Bucket=bucket, Key="copy", CopySource=f"{bucket}/k", **arguments)
        assert (tags(client, bucket, "copy"), client.head_object(Bucket=bucket, Key="copy")["Metadata"]) == expected


@pytest.mark.parametrize(
    "pairs",
    [
        [(str(number), "") for number in range(11)],
        [("a", "1"), ("a", "2")],
        [("k" * 129, "")],
        [("k", "v" * 257)],
        [("aws:k", "")],
        [("k", "<v>")],
    ],
)
def test_tags_have_limits(client, bucket, pairs):
    client.put_object(Bucket=bucket, Key="k", Tagging="old=1")
    with refused("InvalidTag"):
        client.put_object_tagging(Bucket=bucket, Key="k", Tagging=tagging(pairs))
    with refused("InvalidTag"):
        client.put_object(Bucket=bucket, Key="other", Tagging=urlencode(pairs))
    assert (tags(client, bucket, "k"), keys(client, bucket)) == ({"old": "1"}, ["k"])


def test_tags_that_fail_their_checksum_are_refused(client, bucket, wire):
    client.put_object(Bucket=bucket, Key="k", Tagging="old=1")
    wrong = {"x-amz-checksum-crc32": "AAAAAA=="}
    assert wire.request("PUT", f"/{bucket}/k?tagging", wrong, b"<Tagging><TagSet/></Tagging>").code == "BadDigest"
    assert tags(client, bucket, "k") == {"old": "1"}
