"""A store that `elasticstore dev` runs on loopback."""

import os
import re
import secrets
import signal
import subprocess
from contextlib import suppress
from pathlib import Path
from typing import Self

import yaml

from harness.program import BINARY, PATIENCE, fetch
from harness.store import Json, Store, manifest
from harness.wait import until


class DevStore(Store):
    def __init__(self, folder: Path, wanted: Json, *flags: str | Path) -> None:
        self.flags = flags
        self.folder = folder
        self.spec = wanted
        self.state = folder / "state"
        self.access_key = secrets.token_hex(10).upper()
        self.secret_key = secrets.token_hex(20)

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        status = self.stop()
        log = self.log()
        print(log[-20_000:])  # pytest shows it if the test failed
        assert status == 0, "dev did not run to the end and stop cleanly"
        assert "panicked" not in log

    @property
    def selection(self) -> list[object]:
        return ["--local", self.state]

    @property
    def pid(self) -> int:
        return self._process.pid

    def block_files(self, ordinal: int) -> list[Path]:
        return sorted((self.state / f"volumes/{ordinal}/blocks").glob("*"))

    def allocated(self) -> int:
        """The room that the copies on all volumes take, by the file system."""
        total = 0
        for file in [*self.state.glob("volumes/*/blocks/*"), *self.state.glob("volumes/*/holes/*")]:
            with suppress(FileNotFoundError):
                total += 512 * file.stat().st_blocks
        return total

    def start(self) -> None:
        """Runs `spec` on whatever state is in the folder, at a new endpoint."""
        spec_file, output = self.folder / "spec.yaml", self.folder / "dev.out"
        spec_file.write_text(yaml.safe_dump(manifest("test", self.spec)))
        keys = {"AWS_ACCESS_KEY_ID": self.access_key, "AWS_SECRET_ACCESS_KEY": self.secret_key}
        with output.open("w") as stdout, (self.folder / "dev.log").open("a") as stderr:
            command: list[str | Path] = [BINARY, "dev", "-f", spec_file, "--local", self.state, "--s3-port", "0"]
            command += ["--metrics-port", "0"]
            self._process = subprocess.Popen(
                [*command, *self.flags], env=os.environ | keys, stdout=stdout, stderr=stderr
            )

        def announced() -> list[str]:
            assert self._process.poll() is None, f"dev exited:\n{self.log()}"
            return re.findall(r"S3 endpoint: (https?://127\.0\.0\.1:\d+)\s", output.read_text())

        try:
            self.endpoint = until("dev to name its endpoint", announced, pause=0.05)[0]
        except BaseException:
            self.stop(signal.SIGKILL)
            raise

    def stop(self, how: signal.Signals = signal.SIGTERM) -> int:
        self._process.send_signal(how)
        try:
            return self._process.wait(PATIENCE)
        finally:
            self._process.kill()

    def events(self) -> str:
        return (self.folder / "dev.out").read_text()

    def metrics(self) -> dict[str, float]:
        """By name and labels, without the prefix and the labels that all have."""
        text = fetch(re.findall(r"Metrics: (\S+)", self.events())[0])
        text = re.sub(r',?(namespace|store)="[^"]*"', "", text).replace("{,", "{").replace("{}", "")
        return {name: float(value) for name, value in re.findall(r"^elasticstore_(\S+) (\S+)$", text, re.MULTILINE)}

    def log(self) -> str:
        return (self.folder / "dev.log").read_text()
