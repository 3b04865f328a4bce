"""Runs the shell blocks of docs/tutorial.md in one shell, as a reader would. `pytest -s` shows what each printed."""

import os
import re
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from harness.kube import Namespace
from harness.program import BINARY, PATIENCE, ROOT
from harness.wait import until

NAMESPACE = Namespace("tutorial")
SEPARATOR = "-- the next block --"
PRELUDE = """
set -euo pipefail
# The test cluster has the image already, and the binary under test is on the PATH.
docker() { echo "(not run: docker $*)"; }
cargo() { echo "(not run: cargo $*)"; }
# The operator is installed and other tests are using it, so Helm only checks the command and the chart.
helm() { command helm "$@" --dry-run >/dev/null && echo "(dry run: helm $*)"; }
"""


def shell_blocks() -> list[str]:
    return re.findall(r"(?ms)^```sh\n(.*?)^```$", (ROOT / "docs/tutorial.md").read_text())


def environment(programs: Path) -> dict[str, str]:
    """One in which `aws` knows only what the tutorial tells it."""
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("AWS_")}
    return inherited | {
        "PATH": os.pathsep.join([str(programs), str(Path(sys.executable).parent), os.environ["PATH"]]),
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "no_proxy": "*",
    }


def follow(blocks: list[str], folder: Path) -> str:
    """Runs the blocks, prints each with its output, and returns all of the output."""
    (folder / "charts").symlink_to(ROOT / "charts")
    (folder / "bin").mkdir()
    (folder / "bin/elasticstore").symlink_to(BINARY)
    script = PRELUDE + f"echo '{SEPARATOR}'\n".join(blocks)
    # A file and not a pipe, which the tutorial's port-forward would hold open after a failure.
    log = folder / "output"
    with log.open("w") as output:
        shell = subprocess.Popen(
            ["bash", "-c", script],
            cwd=folder,
            env=environment(folder / "bin"),
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
    try:
        # The tutorial waits twice: for the store to start, and for it to shrink.
        status = shell.wait(3 * PATIENCE)
    finally:
        with suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)
        shell.wait()
        for block, printed in zip(blocks, log.read_text().split(f"{SEPARATOR}\n"), strict=False):
            print(f"```sh\n{block}```\n\n```text\n{printed}```\n")
    assert status == 0, f"the last block that is shown failed\n{NAMESPACE.describe()}"
    return log.read_text()


def test_the_tutorial_works_as_written(operator, tmp_path):
    try:
        printed = follow(shell_blocks(), tmp_path)
        for expected in [
            r"100000000 sample\.bin",
            r"Step 1 releases pod 3",
            r"Nothing was changed",
            r"PodsReleased",
            r"(?m)^tutorial +3 +\d +Ready",
            r"(?m)^the object is intact$",
        ]:
            assert re.search(expected, printed), f"the tutorial's output has no match for {expected}"
        until("its pods and claims to go", lambda: list(NAMESPACE.items("pods,pvc")), lambda left: not left, pause=1)
    finally:
        # The store goes first: the operator would be forbidden to write to a namespace that is being deleted.
        NAMESPACE.kubectl("delete", "elasticstores", "--all", check=False)
        NAMESPACE.kubectl("delete", "namespace", NAMESPACE.name, "--ignore-not-found", "--wait=false")
