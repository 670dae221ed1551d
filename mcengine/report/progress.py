"""Progress with time left, on standard error: a bar on a terminal, and a line now and then in a log."""

import contextlib
import datetime
import sys
import time
from collections.abc import Callable, Iterator

_LINE_SECONDS = 10.0

Display = Callable[[str, int, int], None]


@contextlib.contextmanager
def progress_display(shown: bool) -> Iterator[Display]:
    if not shown:
        yield lambda *_: None
    elif sys.stderr.isatty():
        with _bars() as display:
            yield display
    else:
        yield _Lines()


@contextlib.contextmanager
def _bars() -> Iterator[Display]:
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TaskID, TimeRemainingColumn

    columns = ("{task.description}", BarColumn(), MofNCompleteColumn(), "blocks,", TimeRemainingColumn(), "left")
    tasks: dict[str, TaskID] = {}
    with Progress(*columns, console=Console(stderr=True), redirect_stdout=False, refresh_per_second=4) as bars:

        def display(stage: str, done: int, total: int) -> None:
            if stage not in tasks:
                tasks[stage] = bars.add_task(stage, total=total, completed=done)
            bars.update(tasks[stage], completed=done)

        yield display


class _Lines:
    def __init__(self) -> None:
        self._stage = ""
        self._started = self._printed = 0.0
        self._first: tuple[float, int] | None = None

    def __call__(self, stage: str, done: int, total: int) -> None:
        now = time.monotonic()
        if stage != self._stage:
            self._stage, self._started, self._first = stage, now, None
            remark = " already in the store" if done else ""
        elif done == total:
            remark = f" in {now - self._started:.1f} s"
        elif self._first is None:
            self._first = now, done  # the pace counts from here, after any queue and the compiler
            return
        elif now - max(self._printed, self._first[0]) >= _LINE_SECONDS and done > self._first[1]:
            left = (now - self._first[0]) * (total - done) / (done - self._first[1])
            remark = f", {datetime.timedelta(seconds=round(left))} left"
        else:
            return
        self._printed = now
        print(f"{stage}: {done:,} of {total:,} blocks{remark}", file=sys.stderr, flush=True)
