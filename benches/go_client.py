"""Runs the S3 client that is written in Go, for loads that Python would take too much processor time to make."""

import json
import os
import subprocess
from collections.abc import Iterable
from typing import Any

import hosts
from store import KEYS


def endpoints(pods: Iterable[int]) -> str:
    return ",".join(f"{hosts.address(pod)}:9000" for pod in pods)


def start(endpoints: str, op: str, **flags: object) -> subprocess.Popen[bytes]:
    command = ["target/s3load", f"-endpoints={endpoints}", f"-op={op}", *(f"-{k}={v}" for k, v in flags.items())]
    return subprocess.Popen(command, env=os.environ | KEYS, stdin=subprocess.PIPE, stdout=subprocess.PIPE)


def finish(process: subprocess.Popen[bytes], words: str = "") -> dict[str, Any]:
    output = process.communicate(words.encode())[0]
    if process.returncode:
        raise RuntimeError("a request of s3load's failed")
    return dict(json.loads(output))


def load(endpoints: str, op: str, **flags: object) -> dict[str, Any]:
    before = hosts.children_seconds()
    result = finish(start(endpoints, op, **flags))
    return result | {"clientCores": (hosts.children_seconds() - before) / result["seconds"]}
