"""Applies each load to a new `dev` store, and prints a line of JSON for each.

Its agents share one process and one budget, so the peak is that of them all. It leaves out the kernel's sockets.
"""

import argparse
import json
import re
import statistics
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, redirect_stdout
from pathlib import Path
from sys import stderr

from s3 import crowd
from s3.wire import Wire

from harness import overtaken
from harness.dev import DevStore
from harness.store import KIB, MIB, Json, spec

BUCKET = "crowd"
LARGE = 64 * MIB
# Long enough for each slow upload to have had several turns.
UPLOAD_SECONDS = 30


def put_times(wire: Wire, seconds: float) -> list[float]:
    """Of another client's PUTs of 1 kB, in milliseconds."""
    request = crowd.head(wire, "PUT", f"/{BUCKET}/small", {"content-length": "1000"}) + bytes(1000)
    times, end = [], time.monotonic() + seconds
    with crowd.connections(wire, 1) as sockets:
        while (start := time.monotonic()) < end:
            assert crowd.ask_all(sockets, request) == {200: 1}
            times.append(1000 * (time.monotonic() - start))
            time.sleep(0.05)
    return times


def beside(wire: Wire, load: AbstractContextManager[crowd.Statuses], seconds: float) -> Json:
    usual = statistics.median(put_times(wire, 2))
    with load as statuses:
        times = put_times(wire, seconds)
    median = statistics.median(times)
    figures = {"usualPutMs": usual, "putMs": median, "slowestPutMs": max(times), "putRatio": median / usual}
    return {"statuses": statuses} | {name: round(figure, 2) for name, figure in figures.items()}


def large_objects(wire: Wire) -> Json:
    """What four fast clients get with no crowd, so that a change to the budget can be seen to cost nothing."""
    body = bytes(LARGE)

    def transfer(method: str) -> int:
        with crowd.connections(wire, 1) as (connection,):
            length = {"content-length": str(LARGE)} if method == "PUT" else {}
            connection.sendall(crowd.head(wire, method, f"/{BUCKET}/large", length | {"connection": "close"}))
            connection.sendall(body if method == "PUT" else b"")
            status, space = crowd.status(connection), bytearray(MIB)
            while connection.recv_into(space):
                pass
            return status

    def rate(method: str, count: int) -> int:
        start = time.monotonic()
        with ThreadPoolExecutor(4) as threads:
            assert Counter(threads.map(transfer, [method] * count)) == {200: count}
        return round(count * LARGE / MIB / (time.monotonic() - start))

    return {"putMiBPerSecond": rate("PUT", 8), "getMiBPerSecond": rate("GET", 64)}


def bucket_xml(wire: Wire) -> Json:
    body = b"<CreateBucketConfiguration>" + b" " * 15 * MIB + b"</CreateBucketConfiguration>"
    start = time.monotonic()
    status = wire.request("PUT", "/another", body=body).status
    return {"statuses": {status: 1}, "ms": round(1000 * (time.monotonic() - start))}


def regrow(store: DevStore) -> Json:
    """A pod is released and then needed again, while each pod has a download that has stalled."""
    with crowd.stalled_downloads(Wire(store), f"/{BUCKET}/large", 4):
        store.cli("scale", "--replicas", 3, "--wait")
        foreseen = json.loads(store.cli("scale", "--replicas", 4, "--dry-run", "-o", "json").stdout)
        start = time.monotonic()
        store.cli("scale", "--replicas", 4, "--wait")
        return {"seconds": round(time.monotonic() - start, 1), "estimateSeconds": foreseen["estimateSeconds"]}


def refused_shrink(store: DevStore) -> Json:
    overtaken.refuse_midway(store)
    wire = Wire(store)
    puts = (wire.request("PUT", f"/{overtaken.BUCKET}/after-{key}", body=bytes(300 * KIB)) for key in range(30))
    return {"statuses": Counter(put.status for put in puts)}


def on_wire(load: Callable[[Wire], Json]) -> Callable[[DevStore], Json]:
    return lambda store: load(Wire(store))


LOADS: dict[str, Callable[[DevStore], Json]] = {
    "large": on_wire(large_objects),
    "uploads": on_wire(lambda wire: beside(wire, crowd.slow_uploads(wire, BUCKET), UPLOAD_SECONDS)),
    "downloads": on_wire(lambda wire: beside(wire, crowd.stalled_downloads(wire, f"/{BUCKET}/large"), 3)),
    "unsigned-chunks": on_wire(lambda wire: {"statuses": crowd.one_chunk_puts(wire, BUCKET, signed=False)}),
    "signed-chunks": on_wire(lambda wire: {"statuses": crowd.one_chunk_puts(wire, BUCKET, signed=True)}),
    "completions": on_wire(lambda wire: {"statuses": crowd.long_completions(wire, BUCKET)}),
    "connections": on_wire(lambda wire: beside(wire, crowd.kept_connections(wire, BUCKET), 2)),
    "bucket-xml": on_wire(bucket_xml),
    "regrow": regrow,
    "refused-shrink": refused_shrink,
}
SPECS = {"regrow": spec(4), "refused-shrink": overtaken.SPEC}


def measure(load: str) -> Json:
    wanted = SPECS.get(load, spec(3, "8Gi"))
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(stderr), DevStore(Path(folder), wanted) as store:
        if wanted is not overtaken.SPEC:
            store.client().create_bucket(Bucket=BUCKET)
            store.client().put_object(Bucket=BUCKET, Key="large", Body=bytes(LARGE))
        figures = LOADS[load](store)
        peak = int(re.findall(r"VmHWM:\s+(\d+)", Path(f"/proc/{store.pid}/status").read_text())[0])
    return {"load": load, "peakMiB": peak >> 10} | figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("loads", nargs="*", metavar="LOAD", help=f"any of {', '.join(LOADS)}; all by default")
    loads = parser.parse_args().loads or list(LOADS)
    if unknown := set(loads) - set(LOADS):
        parser.error(f"there is no load {min(unknown)}; choose from {', '.join(LOADS)}")
    for load in loads:
        print(json.dumps(measure(load)), flush=True)


if __name__ == "__main__":
    main()
