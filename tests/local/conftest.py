from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path

import pytest

from harness.dev import DevStore
from harness.store import Json


@pytest.fixture
def dev(tmp_path: Path) -> Iterator[Callable[[Json], DevStore]]:
    """Starts a store of the test's own from a spec."""
    with ExitStack() as running:
        yield lambda wanted: running.enter_context(DevStore(tmp_path, wanted))
