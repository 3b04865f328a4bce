"""Clients that race on a few keys and record what they saw, for Porcupine to check."""

import itertools
import json
import random
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager

from botocore.exceptions import BotoCoreError, ClientError
from mypy_boto3_s3 import S3Client

from harness.program import ROOT, Result, run
from harness.store import Json, Store
from harness.threads import in_threads

CLIENTS, KEYS = 4, 2
# Keys are given up after this many requests, since each one that got no answer doubles the search.
REQUESTS_PER_KEY = 40
NEVER = 2**63 - 1


def check(requests: list[Json]) -> Result:
    return run("go", "-C", ROOT / "tests/linearizable", "run", ".", stdin=json.dumps(requests), check=False)


class History:
    def __init__(self, store: Store) -> None:
        self.store, self.bucket = store, f"history-{uuid.uuid4().hex[:8]}"
        self.requests: list[Json] = []
        self._numbers = itertools.count()
        store.client().create_bucket(Bucket=self.bucket)

    def _read(self, s3: S3Client, key: str) -> str:
        try:
            return s3.get_object(Bucket=self.bucket, Key=key)["Body"].read().decode()
        except s3.exceptions.NoSuchKey:
            return ""

    def _request(self, s3: S3Client, chance: random.Random) -> None:
        number, kind = next(self._numbers), chance.choice(["get", "get", "put", "put", "delete"])
        key = f"{number // (KEYS * REQUESTS_PER_KEY)}/{chance.randrange(KEYS)}"
        value, start = str(number) if kind == "put" else "", time.monotonic_ns()
        try:
            if kind == "get":
                value = self._read(s3, key)
            elif kind == "put":
                s3.put_object(Bucket=self.bucket, Key=key, Body=value.encode())
            else:
                s3.delete_object(Bucket=self.bucket, Key=key)
            end = time.monotonic_ns()
        except (BotoCoreError, ClientError):
            if kind == "get":
                return
            # It may take effect at any time, or never.
            end = NEVER
        self.requests.append({"key": key, "isWrite": kind != "get", "value": value, "start": start, "end": end})

    @contextmanager
    def recorded(self) -> Iterator[None]:
        """Requests may fail meanwhile, but what is answered must be linearizable."""
        stop = threading.Event()

        def work(number: int) -> None:
            chance = random.Random(number)
            # All wake on the same beat, so that their requests overlap.
            while not stop.wait(0.1 - time.monotonic() % 0.1):
                self._request(clients[number], chance)

        clients = [self.store.client(connect_timeout=2, read_timeout=5) for _ in range(CLIENTS)]
        with in_threads(work, range(CLIENTS), stop):
            yield
        assert any(request["value"] and not request["isWrite"] for request in self.requests)
        result = check(self.requests)
        assert result.returncode == 0, result.stderr
