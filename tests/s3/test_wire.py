"""Requests that no well-behaved client sends, and framings that boto3 uses only over TLS."""

import base64
import hashlib
import http.client
import re
import socket
import zlib
from urllib.parse import urlsplit

import pytest
from botocore.auth import SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials


@pytest.fixture
def put(store, s3, bucket):
    """Signs `headers`, adds `unsigned` and sends `body` over an object that is there. Gives the error's code."""
    s3.put_object(Bucket=bucket, Key="key", Body=b"old")

    def send(body, headers=None, unsigned=None, secret=store.secret_key, method="PUT"):
        headers = {"X-Amz-Content-SHA256": "UNSIGNED-PAYLOAD", "Content-Length": str(len(body))} | (headers or {})
        request = AWSRequest(method, f"{store.endpoint}/{bucket}/key", headers)
        if secret:
            SigV4Auth(Credentials(store.access_key, secret), "s3", "us-east-1").add_auth(request)
        connection = http.client.HTTPConnection(urlsplit(store.endpoint).netloc)
        connection.request(method, f"/{bucket}/key", body, dict(request.headers) | (unsigned or {}))
        connection.sock.shutdown(socket.SHUT_WR)
        code = re.search(r"<Code>(\w+)", connection.getresponse().read().decode())
        connection.close()
        if code:
            assert s3.get_object(Bucket=bucket, Key="key")["Body"].read() == b"old"
        return code and code[1]

    return send


def chunked(chunks, declared, checksum_of):
    crc = base64.b64encode(zlib.crc32(checksum_of).to_bytes(4)) if checksum_of else None
    trailer = b"x-amz-checksum-crc32:%s\r\n" % crc if crc else b""
    return b"".join(b"%x\r\n%s\r\n" % (len(chunk), chunk) for chunk in chunks) + b"0\r\n" + trailer + b"\r\n", {
        "X-Amz-Content-SHA256": "STREAMING-UNSIGNED-PAYLOAD-TRAILER",
        "Content-Encoding": "aws-chunked",
        "X-Amz-Decoded-Content-Length": str(declared),
        "X-Amz-Trailer": "x-amz-checksum-crc32",
    }


def test_s8_a_checksum_trailer_is_verified_and_is_no_part_of_the_object(put, s3, bucket):
    assert put(*chunked([b"new ", b"body"], 8, b"another body")) == "BadDigest"
    assert put(*chunked([b"new ", b"body"], 8, None)) == "IncompleteBody"
    assert put(*chunked([b"new ", b"body"], 8, b"new body")) is None
    reply = s3.get_object(Bucket=bucket, Key="key")
    assert (reply["Body"].read(), reply.get("ContentEncoding")) == (b"new body", None)


def test_s9_a_body_of_another_length_than_declared_changes_nothing(put):
    assert put(b"short", {"Content-Length": "9"}) == "IncompleteBody"
    assert put(bytes(5 << 20), {"Content-Length": str(6 << 20)}) == "IncompleteBody"
    for declared in (0, 4, 6):
        assert put(*chunked([b"12345"], declared, b"12345")) == "IncompleteBody"


def test_a_body_that_is_not_the_one_that_was_signed_changes_nothing(put):
    signed = {"X-Amz-Content-SHA256": hashlib.sha256(b"signed").hexdigest()}
    assert put(b"forged", signed) == "XAmzContentSHA256Mismatch"
    assert put(b"", signed) == "XAmzContentSHA256Mismatch"


def test_a_chunk_or_a_body_past_its_limit_is_refused(put):
    large = bytes(17 << 20)
    assert put(*chunked([large], len(large), large)) == "IncompleteBody"
    assert put(b"", {"Content-Length": str(6 << 30)}) == "EntityTooLarge"
    assert put(*chunked([large[: 9 << 20], large[9 << 20 :]], len(large), large)) is None


def test_a_request_needs_the_key_and_a_signature_over_all_its_amz_headers(put, bucket):
    assert put(b"new", secret=None) == "AccessDenied"
    assert put(b"new", secret="not the key") == "SignatureDoesNotMatch"
    assert put(b"new", unsigned={"x-amz-meta-added": "later"}) == "AccessDenied"
    assert put(b"", unsigned={"x-amz-copy-source": f"{bucket}/other"}) == "AccessDenied"
    assert put(b"", {"Content-Type": "multipart/form-data; boundary=x"}, method="POST") == "NotImplemented"
