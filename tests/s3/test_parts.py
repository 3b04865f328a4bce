"""Reads by part number, and an object's attributes."""

from harness.store import MIB
from s3.common import checksum, noise, refused

ALL = ["ETag", "Checksum", "ObjectParts", "ObjectSize", "StorageClass"]


def test_an_object_is_read_and_described_part_by_part(client, bucket):
    where, bodies = {"Bucket": bucket, "Key": "k"}, [noise(5 * MIB, 1), noise(5 * MIB, 2), b"end"]
    upload = where | {"UploadId": client.create_multipart_upload(**where, ChecksumAlgorithm="CRC32")["UploadId"]}
    parts = [
        {"PartNumber": number, "ETag": client.upload_part(**upload, PartNumber=number, Body=body)["ETag"]}
        for number, body in enumerate(bodies, 1)
    ]
    whole = client.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts})
    for number, body in enumerate(bodies, 1):
        reply = client.get_object(**where, PartNumber=number)
        assert (reply["Body"].read(), reply["PartsCount"], reply["ChecksumCRC32"]) == (body, 3, checksum("CRC32", body))
    head = client.head_object(**where, PartNumber=3)
    assert head["ContentRange"] == f"bytes {10 * MIB}-{10 * MIB + 2}/{10 * MIB + 3}"
    for number in 0, 4:
        with refused("InvalidPart"):
            client.get_object(**where, PartNumber=number)
    with refused("InvalidRequest"):
        client.get_object(**where, PartNumber=1, Range="bytes=0-1")

    found = client.get_object_attributes(**where, ObjectAttributes=ALL, PartNumberMarker=1, MaxParts=1)
    assert (f'"{found["ETag"]}"', found["ObjectSize"]) == (whole["ETag"], 10 * MIB + 3)
    assert found["Checksum"] == {"ChecksumCRC32": whole["ChecksumCRC32"], "ChecksumType": "COMPOSITE"}
    page = found["ObjectParts"]
    assert (page["TotalPartsCount"], page["IsTruncated"], page["NextPartNumberMarker"]) == (3, True, 2)
    assert page["Parts"] == [{"PartNumber": 2, "Size": 5 * MIB, "ChecksumCRC32": checksum("CRC32", bodies[1])}]

    client.copy_object(Bucket=bucket, Key="copy", CopySource=f"{bucket}/k")
    assert client.get_object(Bucket=bucket, Key="copy", PartNumber=1)["Body"].read() == b"".join(bodies)
    assert "ObjectParts" not in client.get_object_attributes(Bucket=bucket, Key="copy", ObjectAttributes=ALL)


def test_an_empty_object_has_one_part(client, bucket):
    client.put_object(Bucket=bucket, Key="k")
    assert client.get_object(Bucket=bucket, Key="k", PartNumber=1)["Body"].read() == b""
    with refused("InvalidPart"):
        client.get_object(Bucket=bucket, Key="k", PartNumber=2)
