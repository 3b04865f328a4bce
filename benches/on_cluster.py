"""What the operator adds to a rescale on real Kubernetes, and what it does when there is none."""

import argparse
import json
import os
import ssl
import statistics
import subprocess
import tempfile
import threading
import time
import urllib.request
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from http.client import HTTPResponse
from pathlib import Path

import chatter
import hosts
import yaml
from client import NOISE
from hosts import MIB
from store import ETCD, KEYS, etcd_command, issue_certificates

from harness.census import Census, mounted
from harness.cluster import ClusterStore
from harness.kube import Namespace
from harness.operator import Operator, summary
from harness.store import Json, manifest, spec
from harness.wait import until

BEFORE, AFTER, LINK_MBIT = 10, 7, 200
# The share of the small requests that are PUTs, as in `shrink-chatty`.
PUTS = 1 / 15
IDLE_STORES = 100
# Longer than any period of the operator's, but for its look at its own etcd.
IDLE_SECONDS = 150
STORES = Namespace("bench")


class Api:
    """The API server without kubectl, whose start would take longer than what is measured."""

    def __init__(self) -> None:
        config = yaml.safe_load(Path(os.environ["KUBECONFIG"]).read_text())
        self.server, self.token = config["clusters"][0]["cluster"]["server"], config["users"][0]["user"]["token"]
        tls = ssl.create_default_context(cafile=Path(os.environ["KUBECONFIG"]).with_name("ca.crt"))
        tls.verify_flags &= ~ssl.VERIFY_X509_STRICT
        self.opener = urllib.request.build_opener(
            urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=tls)
        )

    def open(self, path: str, patch: Json | None = None) -> HTTPResponse:
        headers = {"Authorization": f"Bearer {self.token}", "Content-Type": "application/merge-patch+json"}
        body = json.dumps(patch).encode() if patch else None
        request = urllib.request.Request(self.server + path, body, headers, method="PATCH" if patch else "GET")
        reply: HTTPResponse = self.opener.open(request)
        return reply


class Timeline:
    """When each volume last lost a copy and was retired, the StatefulSet took each size, and each pod was deleted."""

    def __init__(self, api: Api, store: ClusterStore) -> None:
        self.last_commit: dict[str, float] = {}
        self.retired: dict[int, float] = {}
        self.resized: dict[int, float] = {}
        self.deleted: dict[str, float] = {}
        path = f"/apis/apps/v1/namespaces/{STORES.name}/statefulsets?fieldSelector=metadata.name={store.name}"
        threading.Thread(
            target=self._follow_size, args=[api.open(f"{path}&watch&timeoutSeconds=3600")], daemon=True
        ).start()
        threading.Thread(target=self._follow_volumes, args=[Census(store)], daemon=True).start()
        pods = api.open(f"/api/v1/namespaces/{STORES.name}/pods?watch&timeoutSeconds=3600")
        threading.Thread(target=self._follow_pods, args=[pods], daemon=True).start()
        threading.Thread(target=self._follow_blocks, args=[Census(store)], daemon=True).start()

    def _follow_pods(self, events: HTTPResponse) -> None:
        for line in events:
            if b'"deletionTimestamp"' in line:
                now = time.monotonic()
                self.deleted.setdefault(json.loads(line)["object"]["metadata"]["uid"], now)

    def _follow_size(self, events: HTTPResponse) -> None:
        before = 0
        for line in events:
            now, size = time.monotonic(), json.loads(line)["object"]["spec"]["replicas"]
            self.resized |= dict.fromkeys(range(size, before), now)
            before = size

    def _follow_volumes(self, census: Census) -> None:
        for _, after in census.changes("member/volume"):
            if "retired" in after["state"]:
                self.retired[after["ordinal"]] = time.monotonic()

    def _follow_blocks(self, census: Census) -> None:
        for before, after in census.changes("block"):
            self.last_commit |= dict.fromkeys(set(before["copies"]) - set(after["copies"]), time.monotonic())


def first_byte(volumes: list[Path]) -> float:
    """When a receiver first has some of a block on its volume."""
    deadline = time.monotonic() + 60
    while time.monotonic() < deadline:
        with suppress(FileNotFoundError):
            if any(file.stat().st_size for volume in volumes for file in os.scandir(volume / "partial")):
                return time.monotonic()
        time.sleep(0.004)
    raise TimeoutError("no byte moved")


def shrink(api: Api, store: ClusterStore, timeline: Timeline, link: float) -> Json:
    held, pods = store.status()["pods"], store.owned("pods", "storage")
    bound = sum(pod["usedBytes"] for pod in held[AFTER:]) / (AFTER * link)
    leaving = [(pod["volume"], pods[f"{store.name}-{pod['ordinal']}"]["metadata"]["uid"]) for pod in held[AFTER:]]
    volumes = mounted(pods[f"{store.name}-{ordinal}"] for ordinal in range(AFTER))
    scale = f"/apis/elasticstore.dev/v1alpha1/namespaces/{STORES.name}/elasticstores/{store.name}/scale"

    asked = time.monotonic()
    api.open(scale, {"spec": {"replicas": AFTER}}).close()
    started = first_byte(volumes) - asked
    until("the pods to be deleted", lambda: all(uid in timeline.deleted for _, uid in leaving))
    moments = [
        (timeline.last_commit[volume], timeline.retired[ordinal], timeline.resized[ordinal], timeline.deleted[uid])
        for ordinal, (volume, uid) in enumerate(leaving, AFTER)
    ]
    committed, retired, resized, deleted = max(moments, key=lambda pod: pod[-1] - pod[0])
    released = deleted - committed
    seconds = max(timeline.deleted[uid] for _, uid in leaving) - asked
    return {
        "boundSeconds": bound,
        "firstByteSeconds": started,
        "firstByteOverBound": started / bound,
        "deletionSeconds": released,
        "deletionOverBound": released / bound,
        "untilRetiredSeconds": retired - committed,
        "thenResizedSeconds": resized - retired,
        "thenDeletedSeconds": deleted - resized,
        "lastPodDeletionSeconds": moments[0][-1] - moments[0][0],
        "overBound": seconds / bound,
        "predictedOverActual": store.await_condition("Ready")["lastRescale"]["estimateSeconds"] / seconds,
    }


def filled_store() -> tuple[ClusterStore, float]:
    """That of the `shrink` scenario, and the rate of its links."""
    STORES.kubectl("create", "secret", "generic", "keys", *(f"--from-literal={k}={v}" for k, v in KEYS.items()))
    store = ClusterStore(STORES, "bench", spec(BEFORE, "1Gi", "Memory", s3={"credentialsSecret": "keys"}))
    for host in range(hosts.COUNT):
        hosts.lab("rate", host, LINK_MBIT)
    link = hosts.goodput(0)
    store.create()
    s3 = store.client(request_checksum_calculation="when_required", max_pool_connections=20)
    s3.create_bucket(Bucket="bench")
    with ThreadPoolExecutor(20) as pool:
        count = BEFORE * 512 * MIB // (3 * len(NOISE))
        list(pool.map(lambda key: s3.put_object(Bucket="bench", Key=str(key), Body=NOISE), range(count)))
    return store, link


def medians(runs: list[Json]) -> Json:
    result: Json = {}
    for name in runs[0]:
        values = [round(run[name], 3) for run in runs]
        result |= {name: statistics.median(values), f"{name}Range": [min(values), max(values)]}
    return result


def latency(count: int) -> Json:
    """The `shrink` scenario, with a grow back between runs. Of a run's three pods, the slowest deletion counts."""
    (store, link), api = filled_store(), Api()
    timeline = Timeline(api, store)
    runs: list[Json] = []
    for _run in range(count):
        store.cli("scale", "--replicas", BEFORE, "--wait")
        # The load, or the grow, would otherwise still count as traffic.
        time.sleep(10 if runs else 25)
        runs.append(shrink(api, store, timeline, link))
        print(json.dumps({name: round(value, 3) for name, value in runs[-1].items()}), flush=True)
    store.cli("fsck")
    return medians(runs)


def chatty(count: int, rate: float) -> Json:
    """Shrinks and grows beside small requests to the Service, and whether each ends within its estimate's range."""
    store, _ = filled_store()
    service = ",".join([store.endpoint.removeprefix("http://")] * BEFORE)
    chatter.fill(service)
    small, began = chatter.Chatter(rate * (1 - PUTS), rate * PUTS, service), time.monotonic()
    runs: dict[int, list[Json]] = {AFTER: [], BEFORE: []}
    try:
        # The load would otherwise still count as traffic.
        time.sleep(25)
        for pods in [AFTER, BEFORE] * count:
            store.cli("scale", "--replicas", pods, "--wait")
            report = store.await_condition("Ready")["lastRescale"]
            low, high, actual = (report[f"{name}Seconds"] for name in ("estimateLow", "estimateHigh", "actual"))
            runs[pods].append({"seconds": actual, "predictedOverActual": report["estimateSeconds"] / actual})
            runs[pods][-1] |= {"lowSeconds": low, "highSeconds": high, "withinRange": int(low <= actual <= high)}
            print(json.dumps({"pods": pods} | {k: round(v, 3) for k, v in runs[pods][-1].items()}), flush=True)
            time.sleep(5)
        requests = small.finish(began + 25, began + 25, time.monotonic())
    finally:
        small.stop()
    store.cli("fsck")
    return {"shrink": medians(runs[AFTER]), "grow": medians(runs[BEFORE]), "requests": requests}


def idle(operator: Operator) -> Json:
    """Stores of one pod that share an etcd, since two cores cannot run three hundred etcd members."""
    with tempfile.TemporaryDirectory() as folder:
        issue_certificates(Path(folder))
        files = [f"--from-file={folder}/tls/{name}" for name in ("ca.crt", "tls.crt", "tls.key")]
        STORES.kubectl("create", "secret", "generic", "etcd-client", *files)
        etcd = subprocess.Popen(etcd_command(), cwd=folder)
        try:
            external = {"external": {"endpoints": [ETCD], "secret": "etcd-client"}}
            wanted = spec(1, "16Mi", "Memory", replicationFactor=1, catalog=external)
            wanted["pod"] = {"resources": {"requests": {"cpu": "10m"}}}
            items = [manifest(f"idle-{number}", wanted) for number in range(IDLE_STORES)]
            STORES.apply({"apiVersion": "v1", "kind": "List", "items": items})

            def phases() -> Counter[str]:
                return Counter(each.get("status", {}).get("phase") for each in STORES.items("es").values())

            until("all stores to be ready", phases, lambda seen: seen["Ready"] == IDLE_STORES, pause=3)
            time.sleep(5)
            start = len(operator.requests())
            time.sleep(IDLE_SECONDS)
            requests = operator.requests()[start:]
            if (after := phases())["Ready"] != IDLE_STORES:
                raise RuntimeError(f"the stores did not stay ready: {after}")
        finally:
            etcd.terminate()
            etcd.wait()
    writes = Counter(summary(each) for each in requests if each["verb"] not in ("get", "list", "watch"))
    usage = operator.namespace.kubectl("top", "pod", operator.leader(), "--no-headers").stdout.split()
    return {
        "stores": IDLE_STORES,
        "seconds": IDLE_SECONDS,
        "readsPerSecond": round((len(requests) - writes.total()) / IDLE_SECONDS, 1),
        "leaseRenewals": writes.pop("patch leases", 0),
        "writes": writes.total(),
        "written": dict(writes),
        "operatorCpu": usage[1],
        "operatorMemory": usage[2],
    }


if __name__ == "__main__":
    installed = Operator(Namespace("elasticstore-system"))
    benchmarks = {
        "latency": lambda: latency(arguments.runs),
        "chatty": lambda: chatty(arguments.runs, arguments.rate),
        "idle": lambda: idle(installed),
    }
    parser = argparse.ArgumentParser(prog="benches/cluster", description=__doc__)
    parser.add_argument("benchmark", choices=benchmarks)
    parser.add_argument("--runs", type=int, default=5, help="of latency and chatty")
    parser.add_argument("--rate", type=float, default=30, help="of chatty: small requests a second for each pod")
    arguments: argparse.Namespace = parser.parse_args()
    installed.install()
    STORES.create()
    print(json.dumps(benchmarks[arguments.benchmark]()))
