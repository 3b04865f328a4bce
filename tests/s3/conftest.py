import uuid

import pytest
from mypy_boto3_s3 import S3Client

from harness.dev import DevStore
from s3.wire import Wire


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
