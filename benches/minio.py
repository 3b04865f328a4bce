"""MinIO on the lab, with a server and one drive on each host, and its default erasure code."""

import os
import shutil
import signal
import subprocess
import time
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import hosts
from store import KEYS

# The agents have 9000, and run meanwhile.
PORT = 9100


def is_ready(host: int) -> bool:
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with suppress(OSError), opener.open(f"http://{hosts.address(host)}:{PORT}/minio/health/cluster", timeout=2):
        return True
    return False


@contextmanager
def minio(servers: int) -> Iterator[str]:
    """Yields its endpoints."""
    program, folder = Path("target/minio/bin/minio").absolute(), Path("/dev/shm") / hosts.NAME / "minio"
    folder.mkdir(parents=True)
    endpoints = [f"{hosts.address(host)}:{PORT}" for host in range(servers)]
    drives = [f"http://{endpoint}{folder}/{host}" for host, endpoint in enumerate(endpoints)]
    settings = {
        "MINIO_ROOT_USER": KEYS["AWS_ACCESS_KEY_ID"],
        "MINIO_ROOT_PASSWORD": KEYS["AWS_SECRET_ACCESS_KEY"],
        "MINIO_BROWSER": "off",
        "MINIO_UPDATE": "off",
        "HOME": str(folder),
    }
    processes = []
    try:
        with (folder / "log").open("a") as log:
            for host, endpoint in enumerate(endpoints):
                command = hosts.on(host, program, "server", "--address", endpoint, *drives)
                processes.append(
                    subprocess.Popen(
                        command,
                        env=settings | {"PATH": os.environ["PATH"]},
                        stdout=log,
                        stderr=log,
                        start_new_session=True,
                    )
                )
        deadline = time.monotonic() + 120
        while not all(map(is_ready, range(servers))):
            if time.monotonic() > deadline or any(process.poll() is not None for process in processes):
                raise RuntimeError("MinIO did not start:\n" + (folder / "log").read_text()[-3000:])
            time.sleep(0.2)
        yield ",".join(endpoints)
    finally:
        for process in processes:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
        shutil.rmtree(folder)
