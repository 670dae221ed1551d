"""Progress with time left, on standard error: a bar on a terminal, and a line now and then in a log."""

import contextlib
import os
import sys
import time
from collections.abc import Callable, Iterator

from mcengine.engine.countdown import Countdown

_LINE_SECONDS = 10.0

Display = Callable[[str, int, int], None]


@contextlib.contextmanager
def progress_display(shown: bool, unit: str = "blocks") -> Iterator[Display]:
    if not shown:
        yield lambda *_: None
    # A notebook gives `!mcengine` a terminal that cannot move up a line, so each refresh would add more bars.
    elif sys.stderr.isatty() and "JPY_PARENT_PID" not in os.environ:
        with _bars(unit) as display:
            yield display
    else:
        yield _Lines(unit)


@contextlib.contextmanager
def _bars(unit: str) -> Iterator[Display]:
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TaskID, TimeRemainingColumn

    columns = ("{task.description}", BarColumn(), MofNCompleteColumn(), f"{unit},", TimeRemainingColumn(), "left")
    tasks: dict[str, TaskID] = {}
    bars = Progress(*columns, console=Console(stderr=True), redirect_stdout=False, refresh_per_second=4)
    with contextlib.ExitStack() as started:

        def display(stage: str, done: int, total: int) -> None:
            if not tasks:  # with nothing to show, it would leave an empty line
                started.enter_context(bars)
            if stage not in tasks:
                tasks[stage] = bars.add_task(stage, total=total, completed=done)
            bars.update(tasks[stage], completed=done)

        yield display


class _Lines:
    def __init__(self, unit: str) -> None:
        self._unit = unit
        self._stage, self._started, self._countdown = "", 0.0, Countdown(0, _LINE_SECONDS)

    def __call__(self, stage: str, done: int, total: int) -> None:
        now = time.monotonic()
        if stage != self._stage:
            self._stage, self._started, self._countdown = stage, now, Countdown(total, _LINE_SECONDS)
            remark = " already in the store" if done else ""
        elif done == total:
            remark = f" in {now - self._started:.1f} s"
        elif (left := self._countdown.due(now, done)) is not None:
            remark = f", {left} left"
        else:
            return
        print(f"{stage}: {done:,} of {total:,} {self._unit}{remark}", file=sys.stderr, flush=True)
