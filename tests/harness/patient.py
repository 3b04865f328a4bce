"""Traffic that goes on through faults. A request may fail, but no answer may be wrong."""

import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from botocore.exceptions import BotoCoreError, ClientError, FlexibleChecksumError

from harness.store import KIB, MIB, Store
from harness.threads import in_threads
from harness.traffic import BUSY, Kind, Version, Writer

BUCKET = "patient"
# Seconds after which a request that got no answer can no longer take effect. It is far longer than any pod is frozen.
LATEST_EFFECT = 300
# A pod that was frozen or cut off while it read a body blames the client.
CUT_SHORT = {"RequestTimeout", "IncompleteBody"}


def excuse(error: Exception) -> str | None:
    """The name of a failure that a fault can cause. Any other error is a wrong answer."""
    if isinstance(error, ClientError):
        code = error.response["Error"]["Code"]
        return code if error.response["ResponseMetadata"]["HTTPStatusCode"] >= 500 or code in CUT_SHORT else None
    is_on_the_way = isinstance(error, BotoCoreError) and not isinstance(error, FlexibleChecksumError)
    return type(error).__name__ if is_on_the_way else None


@dataclass(frozen=True)
class Doubt:
    """A change that was not acknowledged. No version means no object."""

    before: Version | None
    after: Version | None
    since: float


class PatientWriter(Writer):
    """Leaves a key alone while a failed change to it may still take effect."""

    def __init__(self, store: Store, kind: Kind) -> None:
        super().__init__(store, BUCKET, kind)
        self.doubts: dict[str, Doubt] = {}
        self.failures: Counter[str] = Counter()

    def try_round(self, cold: Writer) -> None:
        try:
            self.resolve(older_than=LATEST_EFFECT)
            # A round that failed midway has left too few objects, or too many.
            while len(self.live) < self.kind.count:
                self.create()
            while len(self.live) > self.kind.count:
                self.delete(self._pick(self)[0])
            self.round(cold)
        except Exception as error:
            if not (name := excuse(error)):
                raise
            self.failures[name] += 1
            if self.in_doubt:
                key, version = self.in_doubt
                self.doubts[key] = Doubt(self.live.pop(key, None), version, time.monotonic())
                self.in_doubt = None
            self.reconnect()

    def reconnect(self) -> None:
        """Its other connections may lead to the same dead pod."""
        self._door = ("", "")

    def resolve(self, older_than: float) -> None:
        """Each such key must be as it was before the change, or after it. From then on it must stay so."""
        for key, doubt in list(self.doubts.items()):
            if time.monotonic() - doubt.since < older_than:
                continue
            if self.kind.multipart:
                self._abort_uploads(key)
            found = [version for version in (doubt.before, doubt.after) if self._holds(key, version)]
            assert found, f"{key} is neither as it was before a failed request, nor as that would have left it"
            if found[0]:
                self.live[key] = found[0]
            else:
                self.deleted.append(key)
            del self.doubts[key]

    def _abort_uploads(self, key: str) -> None:
        for upload in self.s3.list_multipart_uploads(Bucket=self.bucket, Prefix=key).get("Uploads", []):
            self.s3.abort_multipart_upload(Bucket=self.bucket, Key=key, UploadId=upload["UploadId"])

    def listing(self) -> list[tuple[str, int]]:
        return [(key, size) for key, size in super().listing() if key not in self.doubts]


class PatientTraffic:
    """The same objects and requests as `Traffic`."""

    def __init__(self, store: Store, cold_mib: int) -> None:
        store.client().create_bucket(Bucket=BUCKET)
        cold = Kind("cold", range(MIB - 64 * KIB, MIB + 64 * KIB), count=cold_mib, pause=0)
        self._writers = [PatientWriter(store, kind) for kind in [cold, *BUSY]]
        self._wrong: list[Exception] = []
        for writer in self._writers:
            writer.load()

    @contextmanager
    def running(self) -> Iterator[None]:
        cold, *busy = self._writers
        stop = threading.Event()

        def work(writer: PatientWriter) -> None:
            try:
                while not stop.wait(writer.kind.pause):
                    writer.try_round(cold)
            except Exception as error:
                self._wrong.append(error)

        with in_threads(work, busy, stop):
            yield
        self.assert_no_wrong_answer()

    def assert_no_wrong_answer(self) -> None:
        if self._wrong:
            raise AssertionError("a client got a wrong answer") from self._wrong[0]

    def rounds(self) -> list[int]:
        """How many each busy writer has finished."""
        return [writer.rounds for writer in self._writers[1:]]

    def failures(self) -> Counter[str]:
        # Of copies, since the writers go on counting.
        return sum((Counter(dict(writer.failures)) for writer in self._writers), Counter())

    def verify(self) -> tuple[int, int]:
        """Returns how many objects read back, and how many deleted keys are still missing."""
        for writer in self._writers:
            writer.reconnect()
            writer.resolve(older_than=0)
            writer.verify()
        return sum(len(each.live) for each in self._writers), sum(len(each.deleted) for each in self._writers)
