"""Checks each removal of a storage pod or claim, without trusting the operator.

It is an admission webhook, so the API server holds each DELETE until the census is done. A watcher
would look too late, when a drain that was still running might have caught up.
"""

import json
import os
import ssl
import threading
from base64 import b64encode
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Self

from harness.census import Census
from harness.cluster import ClusterStore
from harness.program import self_signed
from harness.store import Json
from harness.wait import until

# An address of this machine that the API server can reach.
ADDRESS = os.environ.get("OBSERVER_ADDRESS", "10.77.0.1")
GREETING = "the observer is listening"
KIND = "ValidatingWebhookConfiguration"


def ordinal(name: str) -> int:
    return int(name.rpartition("-")[2])


class Observer:
    def __init__(self, store: ClusterStore, folder: Path) -> None:
        self.store = store
        # The names of the pods and claims that it let go, and its reasons against the others.
        self.removed: set[str] = set()
        self.objections: dict[str, str] = {}
        self._census = Census(store)
        self._name = f"{store.name}.observer.elasticstore.dev"
        self._certificate, self._key = folder / "observer.crt", folder / "observer.key"

    def __enter__(self) -> Self:
        self._server = self._serve()
        rule = {"apiGroups": [""], "apiVersions": ["v1"], "resources": ["pods", "persistentvolumeclaims"]}
        webhook = {
            "name": self._name,
            "clientConfig": {
                "url": f"https://{ADDRESS}:{self._server.server_port}/",
                "caBundle": b64encode(self._certificate.read_bytes()).decode(),
            },
            "rules": [{**rule, "operations": ["DELETE"]}],
            "objectSelector": {"matchLabels": self.store.labels("storage")},
            "failurePolicy": "Fail",
            "timeoutSeconds": 30,
            "sideEffects": "NoneOnDryRun",
            "admissionReviewVersions": ["v1"],
        }
        header = {"apiVersion": "admissionregistration.k8s.io/v1", "kind": KIND, "metadata": {"name": self._name}}
        self.store.namespace.apply({**header, "webhooks": [webhook]})
        until("the API server to ask the observer", self._rehearse, lambda answer: GREETING in answer)
        return self

    def __exit__(self, *_: object) -> None:
        self.store.namespace.kubectl("delete", KIND, self._name)
        until("the API server to stop asking", self._rehearse, lambda answer: GREETING not in answer)
        self._server.shutdown()
        self._server.server_close()

    def _rehearse(self) -> str:
        pod = f"{self.store.name}-0"
        return self.store.namespace.kubectl("delete", "pod", pod, "--dry-run=server", check=False).stderr

    def _objection(self, request: Json) -> str | None:
        if request["dryRun"]:
            return GREETING
        metadata = request["oldObject"]["metadata"]
        if "deletionTimestamp" in metadata:
            # The kubelet is finishing a removal that was checked when it began.
            return None
        name = metadata["name"]
        try:
            problems = self._census.shortfalls(self._pods_without(ordinal(name)))
        except Exception as error:
            problems = [f"could not check: {error!r}"]
        if problems:
            return self.objections.setdefault(name, "; ".join(problems[:5]))
        self.removed.add(name)
        return None

    def _pods_without(self, leaving: int) -> list[Json]:
        # Pods past the StatefulSet's size go in parallel, so none of them may vouch for another.
        size = self.store.namespace.get("statefulset", self.store.name)["spec"]["replicas"]
        return [
            pod
            for name, pod in self.store.owned("pods", "storage").items()
            if leaving != ordinal(name) < size and "deletionTimestamp" not in pod["metadata"]
        ]

    def _serve(self) -> ThreadingHTTPServer:
        judge = self._objection

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self) -> None:
                review = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
                request = review.pop("request")
                objection = judge(request)
                response = {"uid": request["uid"], "allowed": not objection, "status": {"message": objection}}
                self.send_response(200)
                self.send_header("Content-Type", "application/json")
                self.end_headers()
                self.wfile.write(json.dumps({**review, "response": response}).encode())

        self_signed(self._certificate, self._key, f"subjectAltName=IP:{ADDRESS}")
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        tls.load_cert_chain(self._certificate, self._key)
        server = ThreadingHTTPServer((ADDRESS, 0), Handler)
        server.socket = tls.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        return server
