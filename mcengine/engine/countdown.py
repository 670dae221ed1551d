"""The time left in a stage."""

import datetime


class Countdown:
    """The pace counts from the first finished block, which may have waited for a queue and the compiler."""

    def __init__(self, total: int, every_seconds: float) -> None:
        self._total, self._every_seconds = total, every_seconds
        self._first: tuple[float, int] | None = None
        self._told = 0.0

    def due(self, now: float, done: int) -> datetime.timedelta | None:
        """Call as blocks finish. Gives the time left, at most once in each interval."""
        began, done_then = self._first = self._first or (now, done)
        if now - max(self._told, began) < self._every_seconds or done <= done_then:
            return None
        self._told = now
        return datetime.timedelta(seconds=round((now - began) * (self._total - done) / (done - done_then)))
