"""SeaweedFS on the lab, with a volume server on each host and the rest on the hub."""

import json
import os
import shutil
import signal
import socket
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import hosts
from store import KEYS

ENDPOINT = f"{hosts.HUB}:8333"
# The agents have its usual port, and may run meanwhile.
VOLUME_PORT = 8180


def await_port(host: str, port: int) -> None:
    for _ in range(1200):
        with socket.socket() as probe:
            if probe.connect_ex((host, port)) == 0:
                return
        time.sleep(0.1)
    raise TimeoutError(f"SeaweedFS did not listen on {host}:{port}")


@contextmanager
def seaweed(servers: int, filer_settings: str = "") -> Iterator[None]:
    """Without `filer_settings`, the filer keeps its names in LevelDB."""
    weed, folder = Path("target/seaweedfs/bin/weed").absolute(), Path("/dev/shm") / hosts.NAME / "seaweed"
    folder.mkdir(parents=True)
    keys = {"accessKey": KEYS["AWS_ACCESS_KEY_ID"], "secretKey": KEYS["AWS_SECRET_ACCESS_KEY"]}
    identity = {"name": "bench", "credentials": [keys], "actions": ["Admin", "Read", "Write", "List"]}
    (folder / "s3.json").write_text(json.dumps({"identities": [identity]}))
    if filer_settings:
        (folder / "filer.toml").write_text(filer_settings)
    master, processes = f"-master={hosts.HUB}:9333", []

    def start(host: object, words: str) -> None:
        command = ["nsenter", f"--net=/run/netns/{hosts.NAME}-{host}", str(weed), *words.split()]
        with (folder / "log").open("a") as log:
            processes.append(subprocess.Popen(command, cwd=folder, stdout=log, stderr=log, start_new_session=True))

    try:
        copies = "-defaultReplication=002 -volumeSizeLimitMB=1024"
        start("hub", f"master -ip={hosts.HUB} -mdir=master -peers=none -telemetry=false {copies}")
        for host in range(servers):
            (folder / str(host)).mkdir()
            address = f"-ip={hosts.address(host)} -port={VOLUME_PORT}"
            start(host, f"volume {address} -dir={host} -max=100 -minFreeSpace=0 {master}")
        start("hub", f"filer -ip={hosts.HUB} -defaultStoreDir=filer -s3 -s3.config=s3.json {master}")
        await_port(hosts.HUB, 8333)
        for host in range(servers):
            await_port(hosts.address(host), VOLUME_PORT)
        sync = b"fs.configure -locationPrefix=/buckets/ -fsync -apply"
        subprocess.run([weed, "shell", master], input=sync, check=True, stdout=subprocess.DEVNULL, timeout=120)
        yield
    finally:
        for process in processes:
            os.killpg(process.pid, signal.SIGKILL)
            process.wait()
        shutil.rmtree(folder)
