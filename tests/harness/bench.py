"""Runs `elasticstore bench` in the background, so that a test can get in its way."""

import re
import subprocess
from pathlib import Path
from typing import Self

import yaml

from harness.program import BINARY, PATIENCE
from harness.store import Json, manifest
from harness.wait import until


def spec_file(folder: Path, wanted: Json, name: str = "mine") -> Path:
    file = folder / "spec.yaml"
    file.write_text(yaml.safe_dump(manifest(name, wanted)))
    return file


class Bench:
    def __init__(self, file: Path, *flags: object) -> None:
        self._command = [str(word) for word in (BINARY, "bench", "-f", file, *flags)]
        self._log = file.with_name("bench.log")

    def __enter__(self) -> Self:
        with self._log.open("w") as log:
            self.process = subprocess.Popen(self._command, stdout=log, stderr=log)
        return self

    def __exit__(self, *_: object) -> None:
        self.process.terminate()
        try:
            self.process.wait(PATIENCE)
        finally:
            self.process.kill()

    def await_saying(self, pattern: str) -> str:
        def found() -> list[str]:
            has_ended, said = self.process.poll() is not None, self._log.read_text()
            matches = re.findall(pattern, said)
            assert matches or not has_ended, f"bench exited:\n{said}"
            return matches

        return until(f"bench to say {pattern}", found, pause=0.05)[0]

    def failure(self) -> str:
        """The error with which it ends."""
        status, said = self.process.wait(PATIENCE), self._log.read_text()
        assert status == 1, said
        assert "panicked" not in said
        return said.partition("error: ")[2].strip()
