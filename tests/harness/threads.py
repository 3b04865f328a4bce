"""Threads that work for as long as a `with` block lasts."""

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

T = TypeVar("T")


@contextmanager
def in_threads(work: Callable[[T], None], items: Iterable[T], stop: threading.Event) -> Iterator[None]:
    """Runs `work` on each item. At the end it sets `stop`, and waits for all to return."""
    threads = [threading.Thread(target=work, args=[item], daemon=True) for item in items]
    for thread in threads:
        thread.start()
    try:
        yield
    finally:
        stop.set()
        for thread in threads:
            thread.join()
