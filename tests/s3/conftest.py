"""The main files run twice: with the catalog in a file, and in PostgreSQL.

With ELASTICSTORE_TEST_POSTGRES=1, all files run once, and every store that they start uses PostgreSQL.
"""

import os
import uuid
from collections.abc import Iterator

import pytest
from mypy_boto3_s3 import S3Client

from harness.dev import DevStore
from harness.postgres import Postgres
from harness.store import spec
from s3.wire import Wire

ALL_ON_POSTGRES = os.environ.get("ELASTICSTORE_TEST_POSTGRES") == "1"
MAIN_FILES = {"test_buckets.py", "test_listing.py", "test_multipart.py", "test_objects.py"}


def pytest_generate_tests(metafunc: pytest.Metafunc) -> None:
    if not ALL_ON_POSTGRES and metafunc.definition.path.name in MAIN_FILES and "catalog" in metafunc.fixturenames:
        metafunc.parametrize("catalog", ["file", "postgres"], indirect=True)


@pytest.fixture(scope="session")
def catalog(request: pytest.FixtureRequest) -> str:
    return getattr(request, "param", "postgres" if ALL_ON_POSTGRES else "file")


@pytest.fixture(scope="session")
def postgres() -> Iterator[Postgres]:
    with Postgres() as server:
        yield server.create()


@pytest.fixture(scope="session")
def store_on_postgres(postgres: Postgres, tmp_path_factory: pytest.TempPathFactory) -> Iterator[DevStore]:
    folder = tmp_path_factory.mktemp("store-on-postgres")
    with DevStore(folder, spec(replicas=4, size="2Gi"), "--postgres", postgres.uri()) as running:
        yield running


@pytest.fixture(scope="module", autouse=True)
def catalog_of_other_stores(request: pytest.FixtureRequest) -> Iterator[None]:
    with pytest.MonkeyPatch.context() as patch:
        if ALL_ON_POSTGRES:
            patch.setenv("ELASTICSTORE_POSTGRES", request.getfixturevalue("postgres").uri())
        yield


@pytest.fixture(scope="session")
def store(catalog: str, request: pytest.FixtureRequest) -> DevStore:
    """In a file, it is the store that all suites share."""
    running: DevStore = request.getfixturevalue("store_on_postgres" if catalog == "postgres" else "store")
    return running


@pytest.fixture(scope="session")
def client(store: DevStore) -> S3Client:
    return store.client()


@pytest.fixture
def bucket(client: S3Client) -> str:
    name = f"test-{uuid.uuid4().hex}"
    client.create_bucket(Bucket=name)
    return name


@pytest.fixture
def wire(store: DevStore) -> Wire:
    return Wire(store)
