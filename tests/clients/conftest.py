import itertools
import re
import subprocess
import threading
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from s3.common import noise

from harness.dev import DevStore
from harness.program import PATIENCE
from harness.store import MIB, spec

Job = Callable[[str], None]


@pytest.fixture(scope="session")
def elastic(tmp_path_factory: pytest.TempPathFactory) -> Iterator[DevStore]:
    with DevStore(tmp_path_factory.mktemp("elastic"), spec(5, "4Gi")) as store:
        client = store.client()
        client.create_bucket(Bucket="ballast")
        for number in range(20):
            client.put_object(Bucket="ballast", Key=str(number), Body=noise(MIB, number))
        yield store
        store.cli("fsck")


def server_errors(store: DevStore) -> list[str]:
    """By the store's own count, since clients retry. They also probe for features, and may be told 501."""
    counted = "\n".join(name for name, value in store.metrics().items() if value)
    counts = re.findall(r'^s3_requests_total.*code="(\d+)"', counted, re.MULTILINE)
    assert "200" in counts
    return [code for code in counts if code >= "500" and code != "501"]


@pytest.fixture
def while_rescaling(elastic: DevStore) -> Callable[[Job], None]:
    """Repeats a job, each time on a new bucket, until the store has shrunk and grown under it."""

    def repeat(job: Job) -> None:
        shrunk_and_grown, finished, client = threading.Event(), threading.Event(), elastic.client()

        def rescale() -> None:
            for pods in itertools.takewhile(lambda _: not finished.is_set(), itertools.cycle([4, 5])):
                elastic.cli("scale", "--replicas", pods, "--wait")
                if pods == 5:
                    shrunk_and_grown.set()

        elastic.cli("scale", "--replicas", 5, "--wait")
        with ThreadPoolExecutor() as pool:
            rescales = pool.submit(rescale)
            try:
                while not shrunk_and_grown.is_set() and not rescales.done():
                    bucket = f"job-{uuid.uuid4().hex}"
                    client.create_bucket(Bucket=bucket)
                    job(bucket)
                    # Else each rescale would have more to move than the last.
                    for found in client.list_objects_v2(Bucket=bucket).get("Contents", []):
                        client.delete_object(Bucket=bucket, Key=found["Key"])
            finally:
                finished.set()
            rescales.result()
        assert server_errors(elastic) == []

    return repeat


@pytest.fixture
def tool(elastic: DevStore, tmp_path: Path) -> Callable[..., str]:
    """Runs a program that knows of this store and of no settings of the user's."""
    env = elastic.env | {
        "AWS_REGION": elastic.env["AWS_DEFAULT_REGION"],
        "AWS_ALLOW_HTTP": "true",
        "S3_ENDPOINT_URL": elastic.endpoint,
        "RCLONE_CONFIG": str(tmp_path / "rclone.conf"),
        "RCLONE_CONFIG_STORE_TYPE": "s3",
        "RCLONE_CONFIG_STORE_PROVIDER": "Other",
        "RCLONE_CONFIG_STORE_ENV_AUTH": "true",
        "RCLONE_CONFIG_STORE_ENDPOINT": elastic.endpoint,
    }

    def run(*command: object) -> str:
        words = [str(word) for word in command]
        result = subprocess.run(words, env=env, capture_output=True, text=True, timeout=PATIENCE, check=False)
        assert result.returncode == 0, f"{words}:\n{result.stdout}{result.stderr}"
        return result.stdout

    return run
