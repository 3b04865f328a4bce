"""Faults on the test rig's processes, links and nodes."""

import os
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from harness.kube import Namespace
from harness.program import ROOT, run
from harness.store import Json
from harness.wait import until

RIG = ROOT / "tests/rig"


def process(pod: Json) -> int:
    """The first process of the pod's container, which is the one in that container's control group."""
    container = pod["status"]["containerStatuses"][0]["containerID"].partition("://")[2]
    found = run("sh", "-c", 'grep -lsF "$0" /proc/[0-9]*/cgroup', container, check=False).stdout
    (path,) = found.split()
    return int(Path(path).parent.name)


def kill(pod: Json) -> None:
    os.kill(process(pod), signal.SIGKILL)


@contextmanager
def frozen(pod: Json) -> Iterator[None]:
    pid = process(pod)
    os.kill(pid, signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(pid, signal.SIGCONT)


def break_disk(namespace: Namespace, claim: Json) -> None:
    """Shrinks the claim's loop device to nothing, so that it answers every read and write with an error."""
    device = namespace.get("pv", claim["spec"]["volumeName"])["spec"]["local"]["path"]
    image = Path(run("losetup", "--noheadings", "--output=BACK-FILE", device).stdout.strip())
    assert image.stem == claim["spec"]["volumeName"], f"{device} is not the test rig's"

    def shrink() -> int:
        os.truncate(image, 0)
        run("losetup", "--set-capacity", device)
        return int(run("blockdev", "--getsize64", device).stdout)

    # A write between the two steps makes the image long again.
    until("the device to have no sectors", shrink, lambda size: size == 0)


def node_of(pod: Json) -> str:
    return str(pod["spec"]["nodeName"])


@contextmanager
def cut_off(node: str) -> Iterator[None]:
    run(RIG / "lab", "cut", node.removeprefix("node-"))
    try:
        yield
    finally:
        run(RIG / "lab", "heal", node.removeprefix("node-"))


@contextmanager
def dead(namespace: Namespace, node: str) -> Iterator[None]:
    run(RIG / "cluster/cluster", "stop", node.removeprefix("node-"))
    try:
        yield
    finally:
        run(RIG / "cluster/cluster", "start", node.removeprefix("node-"))
        namespace.kubectl("wait", f"node/{node}", "--for=condition=Ready", "--timeout=4m")
