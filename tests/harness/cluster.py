"""A store that the operator runs, reached through its Service."""

import base64
import json
import re
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import ClassVar, Self

from botocore.exceptions import ConnectionError as ConnectError

from harness.cluster_postgres import ClusterPostgres
from harness.kube import Namespace
from harness.operator import Operator
from harness.store import Json, Store, condition, manifest
from harness.wait import until


class ClusterStore(Store):
    default_database: ClassVar[ClusterPostgres | None] = None
    """Set for a run in which every store has its catalog in PostgreSQL."""

    def __init__(self, namespace: Namespace, name: str, wanted: Json, database: ClusterPostgres | None = None) -> None:
        self.namespace, self.name = namespace, name
        self.spec = {"catalog": {"size": "1Gi"}} | wanted
        self.database = database or self.default_database
        self.etcd_members = 0 if self.database else 3
        if self.database:
            self.spec["catalog"] = self.spec["catalog"] | {"postgres": self.database.spec}

    def __enter__(self) -> Self:
        self.create()
        return self

    def __exit__(self, *_: object) -> None:
        path = "-o=jsonpath={.status.postgresSchema}"
        schema = self.namespace.kubectl("get", "es", self.name, "--ignore-not-found", path).stdout
        self.delete()
        self.namespace.kubectl("delete", "persistentvolumeclaims,secrets", "--wait=false", "-l", self.selector())
        if self.database and schema:
            self.database.sql(f"DROP SCHEMA IF EXISTS {schema} CASCADE")

    @property
    def selection(self) -> list[object]:
        return [self.name, "-n", self.namespace.name]

    def create(self) -> None:
        self.namespace.apply(manifest(self.name, self.spec))
        self.await_condition("Ready")
        self.connect()

    def connect(self) -> None:
        """Takes the endpoint and the keys from its Secret."""
        named = self.spec.get("s3", {}).get("credentialsSecret")
        keys = self.secret(named or f"{self.name}-s3")
        self.access_key, self.secret_key = keys["AWS_ACCESS_KEY_ID"], keys["AWS_SECRET_ACCESS_KEY"]
        self.endpoint = f"http://{self.name}.{self.namespace.name}.svc:9000" if named else keys["AWS_ENDPOINT_URL"]
        self.await_route()

    def await_route(self) -> None:
        until("the Service to route", self._is_routed)

    def _is_routed(self) -> bool:
        try:
            self.client(connect_timeout=1).list_buckets()
        except ConnectError:
            return False
        return True

    def delete(self) -> None:
        self.namespace.kubectl("delete", "es", self.name, "--ignore-not-found")
        until("its pods to go", lambda: list(self.owned("pods")), lambda pods: not pods, pause=1)

    def scale(self, replicas: int) -> None:
        self.namespace.kubectl("scale", "es", self.name, f"--replicas={replicas}")

    def change(self, wanted: Json) -> int:
        """Merges this into the spec, and returns the new generation."""
        patch = ["--type=merge", "-p", json.dumps({"spec": wanted}), "-o=jsonpath={.metadata.generation}"]
        return int(self.namespace.kubectl("patch", "es", self.name, *patch).stdout)

    @staticmethod
    def is_ready(pod: Json) -> bool:
        return condition(pod["status"], "Ready").get("status") == "True" and "deletionTimestamp" not in pod["metadata"]

    def has_restarted(self, name: str) -> bool:
        container = self.namespace.get("pod", name)["status"]["containerStatuses"][0]
        return bool(container["restartCount"] and container["ready"])

    def node_apart_from(self, operator: Operator, component: str) -> str:
        """A node that has a pod of this component, and none of the operator's."""
        taken = {pod["spec"]["nodeName"] for pod in operator.namespace.items("pods").values()}
        return str(min({pod["spec"]["nodeName"] for pod in self.owned("pods", component).values()} - taken))

    def reported(self) -> Json:
        status: Json = self.namespace.get("es", self.name).get("status", {})
        return status

    def await_condition(self, kind: str) -> Json:
        """The status once the condition is true of the newest spec."""
        generation = self.namespace.get("es", self.name)["metadata"]["generation"]

        def holds(status: Json) -> bool:
            found = condition(status, kind)
            # The operator itself edits a spec that has no replicas.
            return found.get("status") == "True" and found["observedGeneration"] >= generation

        return until(f"{self.name} to be {kind}", self.reported, holds, pause=1)

    @contextmanager
    def phases(self) -> Iterator[dict[str, str]]:
        """Each phase that it shows meanwhile, with a message of that phase. It is filled when the block ends."""
        row = '-o=jsonpath={.status.phase}{" "}{.status.message}{"\\n"}'
        command = ["kubectl", "-n", self.namespace.name, "get", "estore", "--watch", row]
        command.append(f"--field-selector=metadata.name={self.name}")
        seen: dict[str, str] = {}
        with tempfile.TemporaryFile("w+") as output, subprocess.Popen(command, stdout=output) as watch:
            try:
                yield seen
            finally:
                watch.kill()
            output.seek(0)
            seen.update(line.partition(" ")[::2] for line in output if line.strip())

    def selector(self, component: str | None = None) -> str:
        return ",".join(f"{label}={value}" for label, value in self.labels(component).items())

    def labels(self, component: str | None) -> dict[str, str]:
        values = {"name": "elasticstore", "instance": self.name, "component": component}
        return {f"app.kubernetes.io/{label}": value for label, value in values.items() if value}

    def owned(self, kind: str, component: str | None = None) -> dict[str, Json]:
        return self.namespace.items(kind, "-l", self.selector(component))

    def uids(self, kind: str, component: str | None = "storage") -> dict[str, str]:
        return {name: item["metadata"]["uid"] for name, item in self.owned(kind, component).items()}

    def secret(self, name: str) -> dict[str, str]:
        data = self.namespace.get("secret", name)["data"]
        return {key: base64.b64decode(value).decode() for key, value in data.items()}

    def await_event(self, reason: str, pattern: str) -> str:
        """The message of an event with this reason, once there is one that matches."""
        fields = f"--field-selector=involvedObject.name={self.name},reason={reason}"

        def messages() -> list[str]:
            return [event["message"] for event in self.namespace.items("events", fields).values()]

        def matching(seen: list[str]) -> list[str]:
            return [message for message in seen if re.search(pattern, message)]

        return matching(until(f"a {reason} event that matches {pattern}", messages, matching, pause=1))[0]

    def all_it_shows(self, operator: Operator) -> str:
        """Its status, its pods with their logs, the events, and the operator's logs."""
        everything = ["logs", "--tail=-1", "-l", "app.kubernetes.io/name=elasticstore"]
        shown = [self.namespace.kubectl("get", "es,pods,events", "-o=yaml")]
        shown += [each.kubectl(*everything, "--ignore-errors") for each in (self.namespace, operator.namespace)]
        assert all(result.stdout for result in shown)
        return "".join(result.stdout for result in shown)

    def columns(self) -> dict[str, str]:
        """The row that `kubectl get` prints, by heading."""
        headings, row = self.namespace.kubectl("get", "es", self.name).stdout.splitlines()
        cells = re.finditer(r"(\S+) *", headings)
        return {cell[1]: row[cell.start() : cell.end()].strip() for cell in cells}
