"""Makes a store lopsided the way that users do: by deleting."""

from collections.abc import Iterable
from pathlib import Path

from harness.store import MIB, Store
from harness.wait import until

BUCKET = "skew"


def content(key: str) -> bytes:
    return f"<{key}>".encode().ljust(MIB, b".")


def fill(store: Store, count: int) -> set[str]:
    s3, keys = store.client(), {f"key{number}" for number in range(count)}
    s3.create_bucket(Bucket=BUCKET)
    for key in keys:
        s3.put_object(Bucket=BUCKET, Key=key, Body=content(key))
    return keys


def keys_in(files: Iterable[Path]) -> set[str]:
    """The objects of `fill` that these block files hold."""
    starts = (file.read_bytes()[16:48] for file in files)
    return {start[1 : start.index(b">")].decode() for start in starts if start.startswith(b"<key")}


def delete_all_in(store: Store, files: Iterable[Path]) -> set[str]:
    """Deletes the objects that these block files hold, and returns their keys."""
    s3, keys = store.client(), keys_in(files)
    for key in keys:
        s3.delete_object(Bucket=BUCKET, Key=key)
    return keys


def await_empty(store: Store, ordinal: int) -> None:
    until("the deletes to take effect", store.used, lambda used: used[ordinal] == 0, pause=1)


def points_off(store: Store) -> float:
    """How far from the mean fill the furthest pod is."""
    pods = store.status()["pods"]
    mean = sum(pod["usedBytes"] for pod in pods) / sum(pod["capacityBytes"] for pod in pods)
    return float(max(abs(pod["usedBytes"] / pod["capacityBytes"] - mean) for pod in pods) * 100)


def verify(store: Store, keys: Iterable[str]) -> None:
    s3 = store.client()
    for key in keys:
        assert s3.get_object(Bucket=BUCKET, Key=key)["Body"].read() == content(key), key
