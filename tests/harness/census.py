"""Counts the good copies of every block of a store in a cluster, without asking operator or agents.

The block records come straight from etcd or PostgreSQL, and the copies from the pods' file systems.
"""

import base64
import json
import ssl
import tempfile
import urllib.request
from collections.abc import Iterable, Iterator
from contextlib import suppress
from http.client import HTTPResponse
from pathlib import Path

from harness.blocks import is_good_copy
from harness.cluster import ClusterStore
from harness.program import run
from harness.store import Json


def mounted(pods: Iterable[Json]) -> list[Path]:
    """The volumes of those pods that run, as seen through the roots of their agents' processes."""
    marks = "\n".join(f"POD_UID={pod['metadata']['uid']}" for pod in pods)
    # Far faster than reading them here, beside threads that keep the interpreter busy.
    found = run("sh", "-c", "grep -lsxzF -f - /proc/[0-9]*/environ", stdin=marks, check=False).stdout
    return [Path(environment).with_name("root") / "data" for environment in found.split()]


def decoded(entry: Json) -> Json:
    version, _, text = base64.b64decode(entry["value"]).partition(b" ")
    assert version in (b"1", b"2"), version
    record: Json = json.loads(text)
    return record


class Census:
    def __init__(self, store: ClusterStore) -> None:
        self._copies = store.namespace.get("es", store.name)["spec"]["replicationFactor"]
        self._database = store.database
        self._schema = store.reported().get("postgresSchema")
        self._store = f"/elasticstore/{store.namespace.name}/{store.name}/"
        self._root = f"{self._store}block/"
        self._domain = f"{store.name}-etcd.{store.namespace.name}.svc"
        self._members = [f"{store.name}-etcd-{member}" for member in range(3)]
        secret = store.secret(f"{store.name}-tls")
        tls = ssl.create_default_context(cadata=secret["ca.crt"])
        tls.verify_flags &= ~ssl.VERIFY_X509_STRICT
        with tempfile.NamedTemporaryFile("w") as identity:
            print(secret["tls.crt"], secret["tls.key"], sep="\n", file=identity, flush=True)
            tls.load_cert_chain(identity.name)
        handlers = urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=tls)
        self._etcd = urllib.request.build_opener(*handlers)

    def records(self, prefix: str = "") -> dict[str, Json]:
        """The records of the blocks whose ids start with `prefix`."""
        if self._database:
            start = f"block/{prefix}".encode().hex()
            span = f"key >= '\\x{start}' AND key < '\\x{start}ff'"
            columns = "convert_from(key, 'UTF8'), translate(encode(value, 'base64'), E'\\n', '')"
            rows = self._database.sql(f"SELECT {columns} FROM {self._schema}.records WHERE {span}").split()
            pairs = (row.split("|") for row in rows)
            return {key.removeprefix("block/"): decoded({"value": value}) for key, value in pairs}
        entries = self._ask_any("kv/range", self._span(self._root + prefix)).get("kvs", [])
        return {base64.b64decode(entry["key"]).decode().removeprefix(self._root): decoded(entry) for entry in entries}

    def changes(self, kind: str) -> Iterator[tuple[Json, Json]]:
        """Each such record before and after it is rewritten, as that happens."""
        request = {"create_request": self._span(f"{self._store}{kind}/") | {"prev_kv": True}}
        with self._open(self._members[0], "watch", request, None) as replies:
            for event in (event for line in replies for event in json.loads(line)["result"].get("events", [])):
                if "prev_kv" in event and "value" in event["kv"]:
                    yield decoded(event["prev_kv"]), decoded(event["kv"])

    def etcd_leader(self) -> str:
        leader, members = self._ask_any("maintenance/status", {})["leader"], self._ask_any("cluster/member/list", {})
        return next(str(member["name"]) for member in members["members"] if member["ID"] == leader)

    def _open(self, member: str, call: str, request: Json, timeout: float | None) -> HTTPResponse:
        url = f"https://{member}.{self._domain}:2379/v3/{call}"
        reply: HTTPResponse = self._etcd.open(url, json.dumps(request).encode(), timeout)
        return reply

    def _ask_any(self, call: str, request: Json) -> Json:
        """One member may be down."""
        for member in self._members * 2:
            with suppress(OSError), self._open(member, call, request, 4) as reply:
                self._members.sort(key=member.__ne__)
                return dict(json.load(reply))
        raise OSError("no member of etcd answers")

    def _span(self, prefix: str) -> Json:
        start = prefix.encode()
        return {"key": base64.b64encode(start).decode(), "range_end": base64.b64encode(start + b"\xff").decode()}

    def shortfalls(self, pods: Iterable[Json]) -> list[str]:
        """The blocks that have too few good copies on these pods."""
        volumes = {json.loads((folder / "volume.json").read_text())["id"]: folder for folder in mounted(pods)}
        records = self.records()
        assert records, "found no block to check"
        return [found for block, record in records.items() if (found := self._shortfall(block, record, volumes))]

    def _shortfall(self, block: str, record: Json, volumes: dict[str, Path]) -> str | None:
        while True:
            # A file that the record does not list is about to be swept, so it does not count.
            listed = volumes.keys() & record["copies"]
            files = [volumes[volume] / "blocks" / block for volume in listed]
            good = sum(is_good_copy(file, record["len"], record.get("holes", ())) for file in files)
            if good >= self._copies:
                return None
            # With all its copies listed on these pods, a file may have moved or got a hole since the record was read.
            now = self.records(block).get(block) if len(listed) >= self._copies else record
            if now is None:
                return None
            if (now["copies"], now.get("holes")) == (record["copies"], record.get("holes")):
                return f"block {block} has {good} of {self._copies} good copies"
            record = now
