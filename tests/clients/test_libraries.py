"""Each library runs a job of its own, in a process whose environment holds only what the store's Secret would."""

import sys
from pathlib import Path

import pytest

from harness.program import ROOT, run

HERE = Path(__file__).parent


@pytest.fixture(scope="session")
def s3fs_python():
    """s3fs needs an older botocore than the other tests have, so it gets an environment of its own."""
    folder, wanted = ROOT / "target/s3fs", HERE / "s3fs.txt"
    if not (folder / wanted.name).exists() or (folder / wanted.name).read_text() != wanted.read_text():
        run(sys.executable, "-m", "venv", folder)
        run(folder / "bin/pip", "install", "--quiet", "-r", wanted)
        (folder / wanted.name).write_text(wanted.read_text())
    return folder / "bin/python"


@pytest.mark.parametrize("library", ["boto3", "s3fs", "obstore", "polars"])
def test_a_job_gives_the_right_results(while_rescaling, tool, request, library):
    python = request.getfixturevalue("s3fs_python") if library == "s3fs" else sys.executable

    def job(bucket):
        assert tool(python, HERE / f"jobs/with_{library}.py", bucket) == "right\n"

    while_rescaling(job)
