"""Requests past a stated limit get a refusal, and the store goes on."""

import resource
import socket
from contextlib import ExitStack

import pytest

from harness.program import PATIENCE
from harness.store import MIB

GIB = 1 << 30


@pytest.mark.parametrize("tail", ["", "?partNumber=1&uploadId={}"])
def test_a_put_or_a_part_over_five_gib_is_refused_before_its_body(client, wire, bucket, tail):
    upload = client.create_multipart_upload(Bucket=bucket, Key="k")["UploadId"]
    reply = wire.request("PUT", f"/{bucket}/k{tail.format(upload)}", {"content-length": str(5 * GIB + 1)})
    assert reply.code == "EntityTooLarge"


def test_an_xml_body_over_four_mib_is_refused(wire, bucket):
    body = b"<Delete>" + b" " * 4 * MIB + b"</Delete>"
    assert wire.request("POST", f"/{bucket}?delete", body=body).code == "MaxMessageLengthExceeded"


@pytest.mark.parametrize("headers", [{"x-long": "x" * (256 << 10)}, {f"x-{number}": "x" for number in range(300)}])
def test_too_long_or_too_many_headers_are_refused(wire, bucket, headers):
    assert wire.request("GET", f"/{bucket}", headers).status == 431


def test_a_connection_past_the_limit_is_refused_and_the_others_are_served(wire):
    resource.setrlimit(resource.RLIMIT_NOFILE, (4096, resource.getrlimit(resource.RLIMIT_NOFILE)[1]))

    def status(connection):
        connection.sendall(b"HEAD / HTTP/1.1\r\nhost: test\r\n\r\n")
        return connection.recv(4096).split()[1].decode()

    with ExitStack() as held:
        connections, last = [], "403"
        while last != "503" and len(connections) <= 1024:
            address = (wire.address.hostname, wire.address.port)
            connections.append(held.enter_context(socket.create_connection(address, PATIENCE)))
            last = status(connections[-1])
        # Other tests' clients keep some connections too.
        assert (last, len(connections) > 900) == ("503", True)
        assert status(connections[0]) != "503"
        for connection in connections[:100]:
            connection.shutdown(socket.SHUT_WR)
            assert connection.recv(1) == b""
