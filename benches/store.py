"""The shipped binary on the lab: an agent on each host, with etcd and the pilot on the hub."""

import json
import os
import shutil
import signal
import socket
import ssl
import struct
import subprocess
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import hosts

BINARY = os.environ["ELASTICSTORE"]
KEYS = {"AWS_ACCESS_KEY_ID": "bench", "AWS_SECRET_ACCESS_KEY": "bench-secret"}
ETCD = f"https://{hosts.HUB}:2379"
Status = dict[str, Any]


def issue_certificates(folder: Path, etcd_host: str = hosts.HUB) -> None:
    """Makes `tls/`, with a CA and one certificate that serves agents and etcd alike."""
    tls = folder / "tls"
    tls.mkdir()
    names = f"subjectAltName=DNS:agent.elasticstore.internal,IP:{etcd_host}"
    leaf = ["-CA", "ca.crt", "-CAkey", "ca.key", "-addext", "basicConstraints=CA:FALSE", "-addext", names]
    for name, options in (("ca", ["-addext", "keyUsage=keyCertSign"]), ("tls", leaf)):
        new = f"req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={name}"
        new += f" -keyout {name}.key -out {name}.crt"
        subprocess.run(["openssl", *new.split(), *options], cwd=tls, check=True, capture_output=True)


def etcd_command(url: str = ETCD) -> list[str]:
    """To be run in the folder that has `tls/`."""
    tls = "--client-cert-auth --trusted-ca-file=tls/ca.crt --cert-file=tls/tls.crt --key-file=tls/tls.key"
    return [
        "etcd",
        "--log-level=error",
        "--auto-compaction-mode=revision",
        "--auto-compaction-retention=1000",
        f"--listen-client-urls={url}",
        f"--advertise-client-urls={url}",
        *tls.split(),
    ]


class Store:
    """Its state is on the machine's own disk, and its volumes in memory or on the lab's disks."""

    def __init__(
        self,
        pods: int,
        on_disks: bool = False,
        volume_size: int = 3 << 30,
        rescale: Status | None = None,
        binary: str = BINARY,
        first_host: int = 0,
    ) -> None:
        """A second store can run beside the first, on the hosts from `first_host` up."""
        self.binary = binary
        self.first_host = first_host
        self.folder = Path("/var/tmp") / hosts.NAME / (f"from-{first_host}" if first_host else "")
        own_hosts = range(first_host, hosts.COUNT)
        in_memory = [Path("/dev/shm") / hosts.NAME / str(host) for host in own_hosts]
        self.volumes = [Path(hosts.lab("disk", host, 0)) / "volume" for host in own_hosts] if on_disks else in_memory
        self.peak_memory = 0
        self.processes: list[subprocess.Popen[bytes]] = []
        self.control: ssl.SSLSocket | None = None
        for folder in (self.folder, *self.volumes):
            shutil.rmtree(folder, ignore_errors=True)
            folder.mkdir(parents=True)
        storage = {"medium": "Disk" if on_disks else "Memory", "size": volume_size}
        spec = {"replicas": pods, "storage": storage, "rescale": rescale or {}}
        header = {"apiVersion": "elasticstore.dev/v1alpha1", "kind": "ElasticStore", "metadata": {"name": "bench"}}
        (self.folder / "spec.json").write_text(json.dumps({**header, "spec": spec}))
        issue_certificates(self.folder)
        self._write_launcher(volume_size)

    def agents_catalog(self) -> str:
        return f"--etcd={ETCD} --etcd-tls=tls --etcd-root=/"

    def operators_catalog(self) -> str:
        return f"--etcd={ETCD}"

    def servers(self) -> list[list[str]]:
        """The commands that start and stop with the store."""
        return [etcd_command()]

    def _write_launcher(self, size: int) -> None:
        volumes = " ".join(map(str, self.volumes))
        (self.folder / "launch").write_text(
            f"#!/bin/bash\nvolumes=({volumes})\necho $$ >pid-$POD_ORDINAL\n"
            "[ -e lost-$POD_ORDINAL ] && exec sleep infinity\n"
            f"host=$(({self.first_host} + POD_ORDINAL))\n"
            f"exec nsenter --net=/run/netns/{hosts.NAME}-$host {self.binary} agent --size={size} --tls=tls"
            f" {self.agents_catalog()} --node=$POD_ORDINAL --ip=10.77.0.$((10 + host))"
            " --volume=${volumes[$POD_ORDINAL]}\n"
        )
        (self.folder / "launch").chmod(0o755)

    def configure(self, **fields: object) -> None:
        """Changes the spec for the next start."""
        file = self.folder / "spec.json"
        manifest = json.loads(file.read_text())
        manifest["spec"] |= fields
        file.write_text(json.dumps(manifest))

    def start(self) -> None:
        """Returns when every pod has joined and has been probed."""
        pilot = f"dev -f spec.json --local . --s3-port 0 {self.operators_catalog()} --launcher ./launch"
        (self.folder / "control").unlink(missing_ok=True)
        with (self.folder / "log").open("a") as log:
            for command in (*self.servers(), [self.binary, *pilot.split()]):
                options: dict[str, Any] = {"cwd": self.folder, "stdout": log, "stderr": log, "start_new_session": True}
                self.processes.append(subprocess.Popen(command, env=os.environ | KEYS, **options))
        self._wait((self.folder / "control").exists)
        context = ssl.create_default_context(cafile=self.folder / "tls/ca.crt")
        context.load_cert_chain(self.folder / "tls/tls.crt", self.folder / "tls/tls.key")
        host, port = (self.folder / "control").read_text().split(":")
        self.control = context.wrap_socket(socket.create_connection((host, int(port))), server_hostname=hosts.HUB)
        self._wait(lambda: self.status()["phase"] == "Ready")

    def _wait(self, holds: Callable[[], bool]) -> None:
        deadline = time.monotonic() + 120
        while not holds():
            if time.monotonic() > deadline or any(process.poll() is not None for process in self.processes):
                raise RuntimeError("the store did not start:\n" + (self.folder / "log").read_text()[-3000:])
            time.sleep(0.05)

    def stop(self) -> None:
        self.note_memory()
        for process in reversed(self.processes):
            os.killpg(process.pid, signal.SIGKILL)
            process.wait()
        self.processes.clear()
        while any(self._proc(pid, "cmdline") for pid in self._agents()):
            time.sleep(0.02)
        for file in self.folder.glob("pid-*"):
            file.unlink()

    def copy_to(self, saved: Path) -> None:
        """Keeps the state of a store that has stopped."""
        for number, folder in enumerate([self.folder, *self.volumes]):
            shutil.copytree(folder, saved / str(number))

    def copy_from(self, saved: Path) -> None:
        for number, folder in enumerate([self.folder, *self.volumes]):
            shutil.copytree(saved / str(number), folder, dirs_exist_ok=True)

    def status(self, replicas: int | None = None) -> Status:
        """What `status` reads, after what `scale` sends if `replicas` is given, without starting a process."""
        assert self.control
        request = json.dumps({"replicas": replicas}).encode()
        self.control.sendall(struct.pack(">II", len(request), 0) + request)
        with self.control.makefile("rb") as replies:
            state = json.loads(replies.read(struct.unpack(">II", replies.read(8))[0]))["Ok"]["state"]
        is_current = state["status"]["observedGeneration"] == state["generation"]
        return dict(state["status"]) if is_current else {"phase": "Unseen", "message": ""}

    def scale(self, pods: int) -> Status:
        """Returns once the store is at rest."""
        deadline, status = time.monotonic() + 600, self.status(replicas=pods)
        while status["phase"] != "Ready" or "woken" in status.get("gear", {}):
            if status["phase"] == "Refused" or time.monotonic() > deadline:
                raise RuntimeError(status["message"])
            time.sleep(0.02)
            status = self.status()
        return status

    def lose(self, pod: int) -> None:
        """Ends a pod's agent for good, as when its node burns."""
        (self.folder / f"lost-{pod}").touch()
        os.kill(int((self.folder / f"pid-{pod}").read_text()), signal.SIGKILL)

    def fsck(self) -> None:
        subprocess.run([self.binary, "fsck", "--local", self.folder], check=True, stdout=subprocess.DEVNULL)

    def files(self) -> list[dict[str, int]]:
        """Each host's block files and their sizes."""
        found: list[dict[str, int]] = [{} for _ in self.volumes]
        for sizes, volume in zip(found, self.volumes, strict=True):
            for file in volume.glob("blocks/*"):
                with suppress(FileNotFoundError):  # it was swept meanwhile
                    sizes[file.name] = file.stat().st_size
        return found

    def _agents(self) -> list[str]:
        return [file.read_text().strip() for file in self.folder.glob("pid-*")]

    @staticmethod
    def _proc(pid: str, name: str) -> str:
        with suppress(OSError):
            return Path(f"/proc/{pid}/{name}").read_text()
        return ""

    def note_memory(self) -> None:
        for pid in self._agents():
            for line in self._proc(pid, "status").splitlines():
                if line.startswith("VmHWM"):
                    self.peak_memory = max(self.peak_memory, int(line.split()[1]) << 10)

    def processor_seconds(self) -> dict[str, float]:
        """Of each agent that runs now, and of the pilot."""
        pids = self._agents() + [str(process.pid) for process in self.processes[-1:]]
        stats = {pid: stat.rpartition(")")[2].split() for pid in pids if (stat := self._proc(pid, "stat"))}
        return {pid: (int(stat[11]) + int(stat[12])) / os.sysconf("SC_CLK_TCK") for pid, stat in stats.items()}
