import uuid
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

import pytest
from botocore.exceptions import ClientError
from mypy_boto3_s3 import S3Client

from harness.dev import DevStore


@pytest.fixture(scope="session")
def s3(store: DevStore) -> S3Client:
    return store.client()


@pytest.fixture
def bucket(s3: S3Client) -> str:
    name = f"test-{uuid.uuid4().hex}"
    s3.create_bucket(Bucket=name)
    return name


@pytest.fixture
def refused() -> Callable[[str], AbstractContextManager[None]]:
    """`with refused(CODE):` expects that S3 error."""

    @contextmanager
    def expect(code: str) -> Iterator[None]:
        with pytest.raises(ClientError) as caught:
            yield
        assert caught.value.response["Error"]["Code"] == code

    return expect
