"""Who is told of the progress through many files, and how many threads read them."""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar

Progress = Callable[[str, int, int], None]
"""Is told what is being read, how many files are read, and how many there are."""

watching: ContextVar[tuple[Progress | None, int | None]] = ContextVar("watching", default=(None, None))


@contextlib.contextmanager
def reading_with(progress: Progress | None, threads: int | None = None) -> Iterator[None]:
    """For every table of several files that is opened within."""
    token = watching.set((progress, threads))
    try:
        yield
    finally:
        watching.reset(token)
