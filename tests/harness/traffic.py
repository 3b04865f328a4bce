"""S3 clients that remember what the store acknowledged, and hold it to that.

Each key has one writer, so there is exactly one right answer to every read and listing.
"""

import itertools
import random
import threading
import traceback
import uuid
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass

from mypy_boto3_s3 import S3Client
from mypy_boto3_s3.type_defs import CompletedPartTypeDef

from harness.store import KIB, MIB, Store
from harness.threads import in_threads
from harness.wait import until

PART = 5 * MIB
# A Service ties each connection to one pod. With several a writer, requests that follow each other
# go through different pods, and some connection is all but sure to be to a pod that leaves.
CONNECTIONS = 4


@dataclass(frozen=True)
class Version:
    seed: int
    size: int

    def content(self) -> bytes:
        return random.Random(self.seed).randbytes(self.size)


@dataclass(frozen=True)
class Kind:
    name: str
    sizes: range
    count: int
    # Seconds between rounds, which leave the store some of a small machine.
    pause: float
    multipart: bool = False


BUSY = [
    Kind("tiny", range(2 * KIB), count=40, pause=0.2),
    Kind("packed", range(2 * KIB, 256 * KIB), count=20, pause=0.5),
    Kind("blocks", range(MIB, 5 * MIB), count=2, pause=2),
    Kind("multipart", range(PART + 1, PART + MIB), count=1, pause=3, multipart=True),
]


class Writer:
    """Owns the keys under one prefix."""

    def __init__(self, store: Store, bucket: str, kind: Kind) -> None:
        self.store, self.bucket, self.kind = store, bucket, kind
        self._door = ("", "")
        self.prefix = f"{kind.name}/"
        self.random = random.Random(kind.name)
        self.live: dict[str, Version] = {}
        self.deleted: list[str] = []
        # A change that was sent and not acknowledged; no version means a delete.
        self.in_doubt: tuple[str, Version | None] | None = None
        self.rounds = 0

    @property
    def s3(self) -> S3Client:
        """The next of its clients."""
        # A restarted `dev` has another port, and keys may be replaced.
        if self._door != (self.store.endpoint, self.store.access_key):
            self._door = (self.store.endpoint, self.store.access_key)
            self._clients = itertools.cycle([self.store.client() for _ in range(CONNECTIONS)])
        return next(self._clients)

    def load(self) -> None:
        for _ in range(self.kind.count):
            self.create()

    def create(self) -> None:
        self.put(f"{self.prefix}{self.random.getrandbits(64):016x}")

    def put(self, key: str) -> None:
        version = Version(self.random.getrandbits(64), self.random.choice(self.kind.sizes))
        self.in_doubt = key, version
        if self.kind.multipart:
            self._upload(key, version.content())
        else:
            self.s3.put_object(Bucket=self.bucket, Key=key, Body=version.content())
        self._remember(key, version)

    def _upload(self, key: str, content: bytes) -> None:
        upload = self.s3.create_multipart_upload(Bucket=self.bucket, Key=key)["UploadId"]
        parts: list[CompletedPartTypeDef] = []
        for number, start in enumerate(range(0, len(content), PART), 1):
            body = content[start : start + PART]
            part = self.s3.upload_part(Bucket=self.bucket, Key=key, UploadId=upload, PartNumber=number, Body=body)
            parts.append({"PartNumber": number, "ETag": part["ETag"]})
        self.s3.complete_multipart_upload(
            Bucket=self.bucket, Key=key, UploadId=upload, MultipartUpload={"Parts": parts}
        )

    def delete(self, key: str) -> None:
        self.in_doubt = key, None
        self.s3.delete_object(Bucket=self.bucket, Key=key)
        self._remember(key, None)

    def _remember(self, key: str, version: Version | None) -> None:
        if version:
            self.live[key] = version
        else:
            del self.live[key]
            self.deleted.append(key)
        self.in_doubt = None

    def settle(self) -> None:
        """A change in doubt may have happened or not, but not by half: `verify` checks the rest."""
        if self.in_doubt and self._holds(*self.in_doubt):
            self._remember(*self.in_doubt)
        self.in_doubt = None

    def _holds(self, key: str, version: Version | None) -> bool:
        s3 = self.s3
        try:
            content = s3.get_object(Bucket=self.bucket, Key=key)["Body"].read()
        except s3.exceptions.NoSuchKey:
            return version is None
        return version is not None and content == version.content()

    def check(self, key: str, version: Version | None) -> None:
        assert self._holds(key, version), f"{key} " + ("is not as written" if version else "came back from deletion")

    def check_range(self, key: str, version: Version) -> None:
        if version.size > 0:
            first, last = sorted(self.random.choices(range(version.size), k=2))
            content = self.s3.get_object(Bucket=self.bucket, Key=key, Range=f"bytes={first}-{last}")["Body"].read()
            same = content == version.content()[first : last + 1]
            assert same, f"bytes {first}-{last} of {key} are not as written"

    def listing(self) -> list[tuple[str, int]]:
        pages = self.s3.get_paginator("list_objects_v2").paginate(Bucket=self.bucket, Prefix=self.prefix)
        return [(entry["Key"], entry["Size"]) for page in pages for entry in page.get("Contents", [])]

    def check_listing(self) -> None:
        assert self.listing() == sorted((key, version.size) for key, version in self.live.items())

    def verify(self) -> None:
        self.check_listing()
        for key in [*self.live, *self.deleted]:
            self.check(key, self.live.get(key))

    def round(self, cold: "Writer") -> None:
        """Every kind of request once, leaving as many objects as there were."""
        self.create()
        self.put(self._pick(self)[0])
        self.check(*self._pick(self))
        self.check_range(*self._pick(self))
        self.delete(self._pick(self)[0])
        self.check(self.random.choice(self.deleted), None)
        self.check(*self._pick(cold))
        self.check_listing()
        self.rounds += 1

    def _pick(self, owner: "Writer") -> tuple[str, Version]:
        return self.random.choice(list(owner.live.items()))


class Traffic:
    """A bucket of about `cold_mib` that is only read, and so must be moved, and 15 MiB that keeps changing."""

    def __init__(self, store: Store, cold_mib: int, busy: bool = True) -> None:
        self.store = store
        self.bucket = f"traffic-{uuid.uuid4().hex[:8]}"
        store.client().create_bucket(Bucket=self.bucket)
        cold = Kind("cold", range(MIB - 64 * KIB, MIB + 64 * KIB), count=cold_mib, pause=0)
        self._writers = [Writer(store, self.bucket, kind) for kind in [cold, *(BUSY if busy else [])]]
        with ThreadPoolExecutor() as pool:
            list(pool.map(Writer.load, self._writers))

    @contextmanager
    def running(self, store_gets_killed: bool = False) -> Iterator[None]:
        """Keeps the writers busy from before the block until after it, and fails if one saw an error."""
        cold, *busy = self._writers
        assert busy
        stop = threading.Event()
        errors: list[Exception] = []

        def work(writer: Writer) -> None:
            try:
                while not stop.is_set():
                    writer.round(cold)
                    stop.wait(writer.kind.pause)
            except Exception as error:
                errors.append(error)

        def one_more_round() -> None:
            before = {writer: writer.rounds for writer in busy}
            until("a round of requests", lambda: errors or all(each.rounds > before[each] for each in busy))

        try:
            with in_threads(work, busy, stop):
                one_more_round()
                assert not errors
                yield
                one_more_round()
        finally:
            for error in errors:
                traceback.print_exception(error, limit=4, chain=False)
        # A killed store may fail requests, but never answer wrongly.
        assert [error for error in errors if not store_gets_killed or isinstance(error, AssertionError)] == []

    def verify(self) -> None:
        """Every acknowledged object reads back, no deleted one does, and every block has its copies."""
        for writer in self._writers:
            writer.settle()
            writer.verify()
        self.store.cli("fsck")
