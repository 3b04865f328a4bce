"""Waits for states instead of sleeping."""

import time
from collections.abc import Callable
from typing import TypeVar

from harness.program import PATIENCE

T = TypeVar("T")


def until(what: str, look: Callable[[], T], holds: Callable[[T], object] = bool, pause: float = 0.2) -> T:
    """Returns the first thing seen for which `holds` is true."""
    deadline = time.monotonic() + PATIENCE
    while not holds(seen := look()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting for {what}; last saw {seen!r}")
        time.sleep(pause)
    return seen
