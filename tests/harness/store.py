"""A store as its user sees it, wherever it runs: an S3 endpoint and the command line."""

import json
import os
import sys
import threading
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any

import boto3
from botocore.config import Config
from mypy_boto3_s3 import S3Client

from harness.program import Result, elasticstore
from harness.wait import until

Json = dict[str, Any]

KIB = 1 << 10
MIB = 1 << 20
REGION = "us-east-1"
# A new session parses all of S3's description again, which takes far longer than a test's requests.
SESSION = boto3.Session(region_name=REGION)
SESSION_LOCK = threading.Lock()


def spec(replicas: int, size: str = "1Gi", medium: str = "Disk", **more: Any) -> Json:
    return {"replicas": replicas, "storage": {"medium": medium, "size": size}, **more}


def manifest(name: str, wanted: Json) -> Json:
    return {
        "apiVersion": "elasticstore.dev/v1alpha1",
        "kind": "ElasticStore",
        "metadata": {"name": name},
        "spec": wanted,
    }


def condition(status: Json, kind: str) -> Json:
    return next((found for found in status.get("conditions", []) if found["type"] == kind), {})


class Store(ABC):
    endpoint: str
    access_key: str
    secret_key: str
    authority: Path | None = None
    """What clients trust, if the endpoint has TLS."""

    @property
    @abstractmethod
    def selection(self) -> list[object]:
        """The arguments that name this store on the command line."""

    def client(self, **config: Any) -> S3Client:
        """A client that never retries, so that it hides no error."""
        defaults: Json = {"retries": {"total_max_attempts": 1}, "proxies": {}}
        verify = str(self.authority) if self.authority else None
        with SESSION_LOCK:
            return SESSION.client(
                "s3",
                endpoint_url=self.endpoint,
                aws_access_key_id=self.access_key,
                aws_secret_access_key=self.secret_key,
                verify=verify,
                config=Config(**defaults | config),
            )

    @property
    def env(self) -> dict[str, str]:
        """The environment in which `aws` talks to this store and to nothing else."""
        ours = {name: value for name, value in os.environ.items() if not name.startswith("AWS_")}
        return ours | {
            "AWS_ACCESS_KEY_ID": self.access_key,
            "AWS_SECRET_ACCESS_KEY": self.secret_key,
            "AWS_ENDPOINT_URL": self.endpoint,
            "AWS_DEFAULT_REGION": REGION,
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": os.devnull,
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
            "no_proxy": "*",
        }

    def cli(self, command: str, *arguments: object, check: bool = True) -> Result:
        return elasticstore(command, *self.selection, *arguments, check=check)

    def status(self) -> Json:
        status: Json = json.loads(self.cli("status", "-o", "json").stdout)
        return status

    def reported(self) -> Json:
        """The status without its pods, from where a user would watch it."""
        return self.status()

    def used(self) -> dict[int, int]:
        """Bytes by ordinal."""
        return {pod["ordinal"]: pod["usedBytes"] for pod in self.status()["pods"]}

    def await_moving(self, to: int) -> Json:
        """The status once a rescale has moved some bytes and has more to move."""

        def is_moving(status: Json) -> bool:
            rescale = status.get("rescale") or {}
            return rescale.get("to") == to and 0 < rescale["bytesMoved"] < rescale["bytesPlanned"]

        return until(f"bytes to move on the way to {to} pods", self.reported, is_moving)

    def await_ready(self, pods: int) -> None:
        """Waits, without asking for anything, until the store is at rest with this many pods."""

        def is_ready(status: Json) -> bool:
            return status.get("phase") == "Ready" and status["replicas"] == pods

        until(f"{pods} pods at rest", self.reported, is_ready)
