"""The AWS CLI, with its default settings but no retries, which would hide errors."""

import os
import subprocess
import time

import pytest

from harness.program import PATIENCE
from harness.store import MIB
from s3.common import keys, noise, read, refused

FILES = {"empty": b"", "a b+c%.txt": b"text", "deep/é/large": noise(9 * MIB)}


@pytest.fixture
def aws(store):
    env = store.env | {"AWS_MAX_ATTEMPTS": "1"}

    def run(*arguments, stdin=b""):
        command = ["aws", "--endpoint-url", store.endpoint, "s3", *map(str, arguments)]
        result = subprocess.run(command, env=env, input=stdin, capture_output=True, timeout=PATIENCE, check=False)
        assert result.returncode == 0, result.stderr.decode()
        return result.stdout

    return run


def test_a_tree_goes_up_across_and_down(aws, client, bucket, tmp_path):
    up, down = tmp_path / "up", tmp_path / "down"
    for name, body in FILES.items():
        (up / name).parent.mkdir(parents=True, exist_ok=True)
        (up / name).write_bytes(body)
        # An object's time is cut to the second, so a file written in that same second would look newer.
        os.utime(up / name, (time.time() - 1,) * 2)
    aws("sync", up, f"s3://{bucket}/one")
    assert aws("sync", up, f"s3://{bucket}/one") == b""
    aws("sync", f"s3://{bucket}/one", f"s3://{bucket}/two")
    aws("mv", "--recursive", f"s3://{bucket}/two", f"s3://{bucket}/three")
    assert aws("ls", f"s3://{bucket}").split() == [b"PRE", b"one/", b"PRE", b"three/"]
    aws("cp", "--recursive", f"s3://{bucket}/three", down)
    assert {str(file.relative_to(down)): file.read_bytes() for file in down.rglob("*") if file.is_file()} == FILES
    aws("rm", "--recursive", f"s3://{bucket}/one")
    assert keys(client, bucket) == sorted(f"three/{name}" for name in FILES)


def test_a_pipe_goes_through_a_bucket_made_and_removed(aws, client):
    body = noise(9 * MIB)
    aws("mb", "s3://piped")
    aws("cp", "-", "s3://piped/k", stdin=body)
    assert aws("cp", "s3://piped/k", "-") == body
    aws("rb", "--force", "s3://piped")
    with refused("NoSuchBucket"):
        read(client, "piped", "k")
