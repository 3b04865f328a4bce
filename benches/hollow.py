"""A store of hollow agents, with the shipped operator and a real etcd. `src/bench/hollow` has the agents."""

import json
import os
import re
import signal
import subprocess
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any, Self
from urllib.request import urlopen

from store import BINARY, KEYS, Status, etcd_command, issue_certificates

ETCD = "https://127.0.0.1:2379"
OPERATOR_METRICS = 8081
AGENT_METRICS = 8080
VOLUME_SIZE = 30 * 10**12
# The real agent takes the first ordinal that keeps no backups.
REAL_POD = 3
RESTART_SECONDS = 10

LAUNCHER = """#!/bin/bash
echo $$ >pids/$POD_ORDINAL
if [ -e real-$POD_ORDINAL ]; then
  echo $EPOCHREALTIME >real-started
  exec {binary} agent --size={size} --tls=tls --etcd-tls=tls --etcd={etcd} --etcd-root=/ \
    --node=$POD_ORDINAL --ip=127.0.0.1 --volume=real 2>real-log
fi
[ -e slow-$POD_ORDINAL ] && sleep {restart}
exec 3<>/dev/tcp/127.0.0.1/{port}
echo $POD_ORDINAL $POD_UID >&3
exec sleep infinity
"""


def peak_mib(pid: int) -> int:
    return int(re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[0]) >> 10


def metric(port: int, name: str) -> float:
    """The sum of its series, or zero if it has none yet."""
    with urlopen(f"http://127.0.0.1:{port}/metrics") as page:
        return sum(map(float, re.findall(rf"^elasticstore_{name}\b.* (\S+)$", page.read().decode(), re.MULTILINE)))


class HollowStore:
    def __init__(self, folder: Path, pods: int, size: int) -> None:
        """`size` is the bytes of its objects."""
        self.folder = folder
        self.pods = pods
        self.size = size
        self.patience = 3600
        self.processes: dict[str, subprocess.Popen[str]] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for process in reversed(self.processes.values()):
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()

    def _run(self, name: str, command: list[str], **options: Any) -> None:
        with (self.folder / f"{name}.log").open("a") as log:
            usual: dict[str, Any] = {"cwd": self.folder, "stdout": log, "stderr": log, "env": os.environ | KEYS}
            self.processes[name] = subprocess.Popen(command, text=True, start_new_session=True, **usual | options)

    def start_catalog(self) -> str:
        """Returns the flags that name it."""
        self._run("etcd", [*etcd_command(ETCD), f"--quota-backend-bytes={8 << 30}"])
        return f"--etcd {ETCD}"

    def start(self) -> dict[str, Any]:
        """Returns what the agents say of the made-up blocks, once the store is ready."""
        (self.folder / "pids").mkdir()
        issue_certificates(self.folder, "127.0.0.1")
        catalog = self.start_catalog()
        agents = f"measure hollow --pods {self.pods} --bytes {self.size} {catalog} --tls tls".split()
        self._run("agents", [BINARY, *agents], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        made: dict[str, Any] = self._hear()

        values = {"binary": BINARY, "size": VOLUME_SIZE, "etcd": ETCD, "restart": RESTART_SECONDS}
        (self.folder / "launch").write_text(LAUNCHER.format(port=made["port"], **values))
        (self.folder / "launch").chmod(0o755)
        header = {"apiVersion": "elasticstore.dev/v1alpha1", "kind": "ElasticStore", "metadata": {"name": "size"}}
        spec = {"replicas": self.pods, "storage": {"size": VOLUME_SIZE}}
        (self.folder / "spec.json").write_text(json.dumps(header | {"spec": spec}))
        operator = f"dev -f spec.json --local . --s3-port 0 --metrics-port {OPERATOR_METRICS} {catalog}"
        self._run("operator", [BINARY, *operator.split(), "--launcher", "./launch"])
        self.wait("the store to start", lambda: "S3 endpoint" in (self.folder / "operator.log").read_text())
        self.wait_until_ready()
        return made

    def _hear(self) -> Any:
        answers = self.processes["agents"].stdout
        assert answers
        if not (line := answers.readline()):
            raise RuntimeError("the agents have ended:\n" + (self.folder / "agents.log").read_text()[-3000:])
        return json.loads(line)

    def ask(self, question: object) -> Any:
        print(json.dumps(question), file=self.processes["agents"].stdin, flush=True)
        return self._hear()

    def wait(self, what: str, holds: Callable[[], object], pause: float = 0.5) -> None:
        deadline = time.monotonic() + self.patience
        while not holds():
            if time.monotonic() > deadline or any(process.poll() is not None for process in self.processes.values()):
                raise RuntimeError(f"waited in vain for {what}:\n" + (self.folder / "operator.log").read_text()[-3000:])
            time.sleep(pause)

    def command(self, *arguments: object) -> str:
        return subprocess.check_output([BINARY, *map(str, arguments), "--local", self.folder], text=True)

    def status(self) -> Status:
        return dict(json.loads(self.command("status", "-o", "json")))

    def wait_until_ready(self) -> None:
        self.wait("the store to be ready", lambda: self.status()["phase"] == "Ready", pause=2)

    def pid_of(self, ordinal: int) -> int:
        return int((self.folder / f"pids/{ordinal}").read_text())

    def restart(self, ordinal: int) -> None:
        """Its agent is away for some seconds."""
        (self.folder / f"slow-{ordinal}").touch()
        os.kill(self.pid_of(ordinal), signal.SIGTERM)

    def make_volume(self, size: int) -> int:
        """Gives the real agent sparse files of its blocks, and more up to `size`. Returns how many."""
        folder = str(self.folder / "real")
        return int(self.ask({"makeVolume": {"ordinal": REAL_POD, "folder": folder, "bytes": size}}))

    def start_real_agent(self) -> float:
        """In place of whatever runs as its pod. Returns the seconds from its start until it had joined."""
        log = self.folder / "real-log"
        log.unlink(missing_ok=True)
        (self.folder / f"real-{REAL_POD}").touch()
        os.kill(self.pid_of(REAL_POD), signal.SIGTERM)
        self.wait("the real agent to join", lambda: log.exists() and "joined the store" in log.read_text())
        line = next(line for line in log.read_text().splitlines() if "joined the store" in line)
        joined = datetime.fromisoformat(json.loads(line)["timestamp"]).timestamp()
        return joined - float((self.folder / "real-started").read_text())

    def stop_real_agent(self) -> None:
        (self.folder / f"real-{REAL_POD}").unlink()
        real = self.pid_of(REAL_POD)
        os.kill(real, signal.SIGTERM)
        self.wait("a hollow agent in its place", lambda: not Path(f"/proc/{real}").exists())
        self.wait_until_ready()

    def processor_seconds(self) -> dict[str, float]:
        def used(process: subprocess.Popen[str]) -> float:
            fields = Path(f"/proc/{process.pid}/stat").read_text().rpartition(")")[2].split()
            return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

        return {name: used(process) for name, process in self.processes.items()}
