"""The `object_store` crate, through its Python binding: data files, and commits as a table format makes them."""

import random
import sys
from concurrent.futures import ThreadPoolExecutor

from obstore.exceptions import AlreadyExistsError, PreconditionError
from obstore.store import S3Store

store, body = S3Store(sys.argv[1]), random.randbytes(11 << 20)
store.put("data/new", body, tags={"kind": "data"})
store.rename("data/new", "data/0")
assert store.get("data/0").bytes() == body
far = 6 << 20
assert list(map(bytes, store.get_ranges("data/0", starts=[1, far], ends=[9, far + 9]))) == [body[1:9], body[far:][:9]]
assert store.get("data/0", options={"range": {"suffix": 8}}).bytes() == body[-8:]


def commit(writer: int) -> bool:
    try:
        store.put("log/0", b"%d" % writer, mode="create")
    except AlreadyExistsError:
        return False
    return True


def count(_: int) -> None:
    while True:
        seen = store.get("counter")
        tag = seen.meta["e_tag"]
        try:
            store.put("counter", b"%d" % (int(bytes(seen.bytes())) + 1), mode={"e_tag": tag})
            return
        except PreconditionError:
            continue


store.put("counter", b"0")
with ThreadPoolExecutor(4) as pool:
    winners = [writer for writer, won in enumerate(pool.map(commit, range(8))) if won]
    list(pool.map(count, range(12)))
assert winners == [int(bytes(store.get("log/0").bytes()))]
assert store.get("counter").bytes() == b"12"

assert store.list_with_delimiter()["common_prefixes"] == ["data", "log"]
store.delete(["counter", "data/0"])
assert [each["path"] for each in store.list().collect()] == ["log/0"]
print("right")
