"""An S3 client that is light enough to share two cores with the store. It never retries."""

import asyncio
import hashlib
import hmac
import random
import resource
import socket
import time
from collections.abc import Awaitable, Callable

import hosts
from store import KEYS

NOISE = random.Random(0).randbytes(4 * hosts.MIB)
# An agent stores what it has of a body after 5 s, and only such a first piece can share a block.
STALL_SECONDS = 6


def content(key: str, size: int) -> tuple[bytes, memoryview]:
    """An object's bytes in two parts, so that none need be copied."""
    return key.encode(), memoryview(NOISE)[len(key) : size]


def head(method: str, host: str, path: str, length: int) -> bytes:
    now = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
    scope, signed = f"{now[:8]}/us-east-1/s3/aws4_request", "host;x-amz-content-sha256;x-amz-date"
    headers = f"host:{host}\nx-amz-content-sha256:UNSIGNED-PAYLOAD\nx-amz-date:{now}\n"
    request = hashlib.sha256(f"{method}\n{path}\n\n{headers}\n{signed}\nUNSIGNED-PAYLOAD".encode()).hexdigest()
    key = ("AWS4" + KEYS["AWS_SECRET_ACCESS_KEY"]).encode()
    for part in (*scope.split("/"), f"AWS4-HMAC-SHA256\n{now}\n{scope}\n{request}"):
        key = hmac.digest(key, part.encode(), "sha256")
    proof = f"AWS4-HMAC-SHA256 Credential={KEYS['AWS_ACCESS_KEY_ID']}/{scope}, SignedHeaders={signed}"
    proof += f", Signature={key.hex()}"
    return f"{method} {path} HTTP/1.1\n{headers}authorization:{proof}\ncontent-length:{length}\n\n".replace(
        "\n", "\r\n"
    ).encode()


class Client:
    def __init__(self) -> None:
        self.idle: dict[int, list[tuple[float, socket.socket]]] = {}

    async def _request(
        self, pod: int, method: str, key: str, *body: bytes | memoryview, status: int = 200, stall: float = 0
    ) -> bytearray:
        loop, idle = asyncio.get_running_loop(), self.idle.setdefault(pod, [])
        # The server closes a connection that stays idle.
        while idle and time.monotonic() - idle[0][0] > 10:
            idle.pop(0)[1].close()
        if idle:
            stream = idle.pop()[1]
        else:
            stream = socket.socket()
            stream.setblocking(False)
            stream.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            await loop.sock_connect(stream, (hosts.address(pod), 9000))
        parts = [head(method, f"{hosts.address(pod)}:9000", f"/bench/{key}".rstrip("/"), sum(map(len, body))), *body]
        if stall:
            await loop.sock_sendall(stream, b"".join(parts[:-1]))
            await asyncio.sleep(stall)
            parts = parts[-1:]
        for part in parts if sum(map(len, body)) > 65536 else [b"".join(parts)]:
            await loop.sock_sendall(stream, part)
        start = b""
        while b"\r\n\r\n" not in start:
            start += await loop.sock_recv(stream, 16384) or b"\r\n\r\n"
        headers, _, start = start.partition(b"\r\n\r\n")
        if not headers.startswith(b"HTTP/1.1 %d" % status):
            raise RuntimeError(f"{method} {key} on pod {pod}: {headers!r} {start!r}")
        length = 0 if status == 204 else int(headers.lower().partition(b"content-length:")[2].split()[0])
        reply, filled = bytearray(length), len(start)
        reply[:filled] = start
        while filled < len(reply):
            if not (got := await loop.sock_recv_into(stream, memoryview(reply)[filled:])):
                raise RuntimeError(f"{method} {key} on pod {pod} was cut short")
            filled += got
        idle.append((time.monotonic(), stream))
        return reply

    async def create_bucket(self) -> None:
        await self._request(0, "PUT", "")

    async def put(self, pod: int, key: str, size: int) -> None:
        await self._request(pod, "PUT", key, *content(key, size))

    async def put_apart(self, pod: int, key: str, size: int) -> None:
        """Gives a small object a block of its own, but for its first few bytes."""
        await self._request(pod, "PUT", key, *content(key, size), stall=STALL_SECONDS)

    async def delete(self, pod: int, key: str) -> None:
        await self._request(pod, "DELETE", key, status=204)

    async def check_gone(self, pod: int, key: str) -> None:
        await self._request(pod, "GET", key, status=404)

    async def check(self, pod: int, key: str, size: int) -> None:
        reply = await self._request(pod, "GET", key)
        if len(reply) != size or not reply.startswith(key.encode()) or not reply.endswith(content(key, size)[1]):
            raise RuntimeError(f"{key} is not as it was written")

    def close(self) -> None:
        for streams in self.idle.values():
            while streams:
                streams.pop()[1].close()


def for_each_object(
    action: Callable[[Client, int, str, int], Awaitable[None]], count: int, size: int, pods: int
) -> None:
    async def run() -> None:
        client, numbers = Client(), iter(range(count))

        async def work(delay: float) -> None:
            await asyncio.sleep(delay)
            for number in numbers:
                await action(client, number % pods, f"object-{number}", size)

        if action in (Client.put, Client.put_apart):
            await client.create_bucket()
        delays = [0.0] * (20 if size > 65536 else 160)
        if action is Client.put_apart:
            # Writes that stall need many connections, which start in turn so that they do not end together.
            delays = [STALL_SECONDS * turn / (400 * pods) for turn in range(400 * pods)]
            most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
            resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
        await asyncio.gather(*map(work, delays))
        client.close()

    asyncio.run(run())


class Load:
    """Whole-object reads and writes, two to one, that arrive at random whatever the store's speed."""

    def __init__(self, objects: int, size: int, pods: int, link_rate: float, seed: int) -> None:
        self.objects, self.size, self.pods, self.seed = objects, size, pods, seed
        # The bytes that pods receive for a byte read or written, when every pod has its share of three copies.
        self.read_cost, self.write_cost = 1 - 3 / pods, 4 - 3 / pods
        self.per_second = link_rate * pods / 4 / (size * (2 * self.read_cost + self.write_cost) / 3)
        self.latencies: list[tuple[float, float]] = []
        self.transfers: list[tuple[float, float, float]] = []
        self.is_running = True

    async def run(self) -> None:
        client, chance, due = Client(), random.Random(self.seed), time.monotonic()

        async def request(is_write: bool, pod: int, key: str) -> None:
            start = time.monotonic()
            await (client.put if is_write else client.check)(pod, key, self.size)
            self.transfers.append(
                (start, time.monotonic(), self.size * (self.write_cost if is_write else self.read_cost))
            )
            if not is_write:
                self.latencies.append((start, time.monotonic() - start))

        async with asyncio.TaskGroup() as requests:
            count = 0
            while self.is_running:
                count += 1
                # Writes go to keys of their own, so that they do not delete what is to be moved.
                key = f"written-{count}" if count % 3 == 0 else f"object-{chance.randrange(self.objects)}"
                requests.create_task(request(count % 3 == 0, chance.randrange(self.pods), key))
                due += chance.expovariate(self.per_second)
                await asyncio.sleep(due - time.monotonic())
        client.close()

    def received_between(self, first: float, last: float) -> float:
        return sum(
            size * max(0, min(end, last) - max(start, first)) / (end - start) for start, end, size in self.transfers
        )

    def reads_between(self, first: float, last: float) -> list[float]:
        return [latency for start, latency in self.latencies if first <= start < last]
