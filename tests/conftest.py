"""What all suites share: a running store, and the rule that no test is skipped."""

from collections.abc import Generator, Iterator

import pytest

pytest.register_assert_rewrite("harness")

from harness.dev import DevStore  # noqa: E402
from harness.store import spec  # noqa: E402


@pytest.fixture(scope="session")
def store(tmp_path_factory: pytest.TempPathFactory) -> Iterator[DevStore]:
    """Four pods on loopback. Tests share them, so each keeps to buckets of its own."""
    with DevStore(tmp_path_factory.mktemp("store"), spec(replicas=4, size="2Gi")) as running:
        yield running


def pytest_collection_modifyitems(items: list[pytest.Item]) -> None:
    items.sort(key=lambda item: item.get_closest_marker("long") is None)


def fail_if_skipped(report: pytest.TestReport | pytest.CollectReport) -> None:
    if report.skipped:
        report.outcome = "failed"
        report.longrepr = f"a test must pass or fail, but this one was skipped: {report.longrepr}"
        vars(report).pop("wasxfail", None)


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport() -> Generator[None, pytest.TestReport, pytest.TestReport]:
    report = yield
    fail_if_skipped(report)
    return report


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_make_collect_report() -> Generator[None, pytest.CollectReport, pytest.CollectReport]:
    report = yield
    fail_if_skipped(report)
    return report
