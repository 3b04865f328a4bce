"""Installs the chart on the cluster that KUBECONFIG names."""

import fcntl
import os
from collections.abc import Generator, Iterator

import pytest

from harness.cluster import ClusterStore
from harness.cluster_postgres import ClusterPostgres
from harness.kube import Namespace
from harness.operator import CHART, Operator, summary

SYSTEM = Namespace("elasticstore-system")
# Tests that run side by side have a namespace each.
STORES = Namespace("elasticstore-test-" + os.environ.get("PYTEST_XDIST_WORKER", "main"))


@pytest.fixture(scope="session")
def operator() -> Operator:
    installed = Operator(SYSTEM)
    # Helm refuses a second upgrade of a release while one is under way.
    with (CHART / "Chart.yaml").open() as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        installed.install()
    return installed


@pytest.fixture(scope="session")
def namespace(operator: Operator) -> Namespace:
    """Where the stores are, apart from the operator."""
    STORES.create()
    return STORES


@pytest.fixture(scope="session")
def database(namespace: Namespace) -> Iterator[ClusterPostgres]:
    with ClusterPostgres(namespace) as server:
        yield server.create()


@pytest.fixture(scope="session", autouse=True)
def engine_of_the_catalogs(request: pytest.FixtureRequest) -> None:
    if os.environ.get("ELASTICSTORE_TEST_POSTGRES"):
        ClusterStore.default_database = request.getfixturevalue("database")


@pytest.fixture(scope="module", autouse=True)
def no_request_is_forbidden(operator: Operator) -> Iterator[None]:
    """The chart's roles must cover all that the operator does in any test."""
    yield
    requests = operator.requests()
    assert requests
    assert {summary(request) for request in requests if request["responseStatus"]["code"] == 403} == set()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport() -> Generator[None, pytest.TestReport, pytest.TestReport]:
    # Now, while the test's store is still there.
    report = yield
    if report.failed:
        report.sections += [(f"namespace {each.name}", each.describe()) for each in (SYSTEM, STORES)]
    return report
