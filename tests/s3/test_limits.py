"""Requests past a stated limit get a refusal, and the store goes on."""

import resource
import socket
from contextlib import ExitStack

import pytest

from harness.program import PATIENCE
from harness.store import MIB
from harness.wait import until

GIB = 1 << 30
MAX_CONNECTIONS = 1024


@pytest.mark.parametrize("tail", ["", "?partNumber=1&uploadId={}"])
def test_a_put_or_a_part_over_five_gib_is_refused_before_its_body(client, wire, bucket, tail):
    upload = client.create_multipart_upload(Bucket=bucket, Key="k")["UploadId"]
    reply = wire.request("PUT", f"/{bucket}/k{tail.format(upload)}", {"content-length": str(5 * GIB + 1)})
    assert reply.code == "EntityTooLarge"


def test_an_xml_body_over_four_mib_is_refused(wire, bucket):
    body = b"<Delete>" + b" " * 4 * MIB + b"</Delete>"
    assert wire.request("POST", f"/{bucket}?delete", body=body).code == "MaxMessageLengthExceeded"


def test_a_bucket_with_megabytes_of_configuration_is_refused(wire, bucket):
    body = b"<CreateBucketConfiguration>" + b" " * 15 * MIB + b"</CreateBucketConfiguration>"
    reply = wire.request("PUT", f"/{bucket}-new", body=body)
    assert (reply.status, reply.code) == (400, "MaxMessageLengthExceeded")


@pytest.mark.parametrize("headers", [{"x-long": "x" * (256 << 10)}, {f"x-{number}": "x" for number in range(300)}])
def test_too_long_or_too_many_headers_are_refused(wire, bucket, headers):
    assert wire.request("GET", f"/{bucket}", headers).status == 431


@pytest.fixture
def connect(wire):
    """Opens connections that are closed when the test ends."""
    resource.setrlimit(resource.RLIMIT_NOFILE, (4096, resource.getrlimit(resource.RLIMIT_NOFILE)[1]))
    with ExitStack() as held:
        yield lambda: held.enter_context(socket.create_connection((wire.address.hostname, wire.address.port), PATIENCE))


def status(connection, request=b"HEAD /bucket HTTP/1.1\r\nhost: test\r\n\r\n"):
    connection.sendall(request)
    return connection.recv(4096).split()[1].decode()


def fill_up(open_one, expected):
    """Opens connections until one is refused, or there are more than the limit. Returns the others."""
    connections = []
    while len(connections) <= MAX_CONNECTIONS:
        connection, answer = open_one()
        if answer == "503":
            break
        assert answer == expected
        connections.append(connection)
    return connections


def test_a_connection_past_the_limit_is_refused_and_the_busy_ones_are_served(wire, bucket, connect):
    headers = wire.signed("PUT", f"/{bucket}/k") | {"host": wire.address.netloc, "content-length": "1"}
    lines = [f"PUT /{bucket}/k HTTP/1.1", "expect: 100-continue", *map(": ".join, headers.items()), "", ""]

    def begin_upload():
        connection = connect()
        return connection, status(connection, "\r\n".join(lines).encode())

    uploads = fill_up(begin_upload, "100")
    # Other tests' clients keep some connections too.
    assert 900 < len(uploads) <= MAX_CONNECTIONS
    assert status(uploads[0], b"x") == "200"
    for connection in uploads:
        connection.close()
    until("there to be room again", lambda: status(connect()), "403".__eq__)


def test_idle_connections_make_way_for_new_ones(connect):
    def use_once():
        connection = connect()
        return connection, status(connection)

    idle = []
    until("connections past the limit", lambda: idle.extend(fill_up(use_once, "403")) or len(idle), (1200).__le__)
    # It would be closed anyway after two minutes.
    idle[0].settimeout(60)
    assert idle[0].recv(1) == b""
    assert status(idle[-1]) == "403"
