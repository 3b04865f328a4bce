"""Clients that are slow or many, for the tests and for `benches/crowd`. Each load counts the statuses that it got."""

import resource
import socket
import threading
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress

from harness.program import PATIENCE
from harness.store import KIB, MIB
from s3.common import checksum
from s3.wire import Headers, Wire, chunked

Statuses = Counter[int]
RESET = 0
"""Counted for a client that was refused, and was still sending when the store hung up."""


@contextmanager
def connections(wire: Wire, count: int) -> Iterator[list[socket.socket]]:
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most, 65_536), most))
    address = (wire.address.hostname, wire.address.port or 80)
    with ExitStack() as held:
        yield [held.enter_context(socket.create_connection(address, PATIENCE)) for _ in range(count)]


def head(wire: Wire, method: str, target: str, more: Headers | None = None) -> bytes:
    headers = wire.signed(method, target) | {"host": wire.address.netloc} | (more or {})
    return "\r\n".join([f"{method} {target} HTTP/1.1", *map(": ".join, headers.items()), "", ""]).encode()


def status(connection: socket.socket) -> int:
    return int(connection.recv(4096).split()[1])


def ask_all(sockets: list[socket.socket], request: bytes) -> Statuses:
    """Reads only the start of each reply."""
    for connection in sockets:
        connection.sendall(request)
    return Counter(map(status, sockets))


@contextmanager
def stalled_downloads(wire: Wire, path: str, count: int = 1000) -> Iterator[Statuses]:
    with connections(wire, count) as sockets:
        yield ask_all(sockets, head(wire, "GET", path))


@contextmanager
def kept_connections(wire: Wire, bucket: str, count: int = 5000) -> Iterator[Statuses]:
    """Each has made two requests, all at the same time."""
    with connections(wire, count) as sockets:
        request = head(wire, "HEAD", f"/{bucket}")
        yield ask_all(sockets, request) + ask_all(sockets, request)


@contextmanager
def slow_uploads(wire: Wire, bucket: str, count: int = 1000) -> Iterator[Statuses]:
    """Each sends 32 KiB a second, and never ends. Afterwards, those that were still going count as status 100."""
    statuses: Statuses = Counter()
    done = threading.Event()
    piece = bytes(32 * KIB)

    def trickle(sockets: list[socket.socket]) -> None:
        due = time.monotonic()
        while not done.is_set():
            for connection in sockets:
                due += 1 / count
                done.wait(max(0, due - time.monotonic()))
                with suppress(BlockingIOError, ConnectionError):
                    connection.send(piece)

    with connections(wire, count) as sockets, ThreadPoolExecutor(1) as thread:
        for number, connection in enumerate(sockets):
            connection.sendall(head(wire, "PUT", f"/{bucket}/slow-{number}", {"content-length": str(64 * MIB)}))
            connection.setblocking(False)
        sending = thread.submit(trickle, sockets)
        try:
            yield statuses
        finally:
            done.set()
        sending.result()
        for connection in sockets:
            try:
                statuses[status(connection)] += 1
            except BlockingIOError:
                statuses[100] += 1
            except (ConnectionError, IndexError):
                statuses[RESET] += 1


def one_chunk_puts(wire: Wire, bucket: str, signed: bool, count: int = 64) -> Statuses:
    """Each body is one `aws-chunked` chunk of 8 MiB."""
    chunk = bytes(8 * MIB)
    kind = "STREAMING-AWS4-HMAC-SHA256-PAYLOAD" if signed else "STREAMING-UNSIGNED-PAYLOAD-TRAILER"
    headers = {"x-amz-content-sha256": kind, "x-amz-decoded-content-length": str(len(chunk))}
    headers |= {} if signed else {"x-amz-trailer": "x-amz-checksum-crc32"}
    request = wire.sign("PUT", f"/{bucket}/chunked", headers)
    trailer = f"x-amz-checksum-crc32:{checksum('CRC32', chunk)}"
    body = wire.signed_chunks(request, chunk) if signed else chunked(chunk, trailer=trailer)
    return at_once(wire, count, "PUT", f"/{bucket}/chunked", dict(request.headers.items()), body)


def long_completions(wire: Wire, bucket: str, count: int = 6) -> Statuses:
    """Each lists 500,000 parts, in as few bytes as XML allows."""
    body = b"<CompleteMultipartUpload>" + b"<Part/>" * 500_000 + b"</CompleteMultipartUpload>"
    target = f"/{bucket}/k?uploadId=0"
    return at_once(wire, count, "POST", target, wire.signed("POST", target), body)


def at_once(wire: Wire, count: int, method: str, target: str, headers: Headers, body: bytes) -> Statuses:
    def send(_: int) -> int:
        try:
            return wire.send(method, target, headers, body).status
        except ConnectionError:
            return RESET

    with ThreadPoolExecutor(count) as threads:
        return Counter(threads.map(send, range(count)))
