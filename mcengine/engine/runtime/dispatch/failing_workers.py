"""Telling a worker that fails blocks from a block that fails on workers."""

import logging
import math
import time
from collections import Counter
from collections.abc import Callable, Collection, Mapping

ATTEMPTS = 3
"""The most workers that a failing block is tried on, and the blocks that a worker must fail to be given no more."""

_log = logging.getLogger("mcengine")


class Roster:
    """What a run knows of its workers. A block that raises on one and runs on another counts against the first."""

    def __init__(
        self, retire: Callable[[str], None] | None = None, joining_seconds: float = 5.0, most: float = math.inf
    ) -> None:
        """Only workers that the run started may be retired. Up to `most` may yet join within `joining_seconds`."""
        self._retire, self._joining_seconds, self._most = retire, joining_seconds, most
        self._unexplained: Counter[str] = Counter()
        """Blocks that each has failed since it last finished a task, less those that failed elsewhere too."""
        self._proven: Counter[str] = Counter()
        self._trusted: set[str] = set()
        self._faulty: set[str] = set()
        self._named: set[str] = set()
        self._first_failure: float | None = None

    def record(self, worker: str, done: int, failed: int) -> None:
        if done:
            self._trusted.add(worker)
            del self._unexplained[worker], self._proven[worker]
        if failed:
            self._unexplained[worker] += failed
            self._first_failure = self._first_failure or time.monotonic()

    def usable(self, present: Collection[str]) -> Collection[str]:
        """A worker that has only failed of late is passed over until the cause is known, unless all have."""
        if not (self._faulty or self._unexplained):
            return present
        sound = [worker for worker in present if worker not in self._faulty]
        return [worker for worker in sound if self._unexplained[worker] < ATTEMPTS] or sound or present

    def awaits_another(self, present: Collection[str]) -> bool:
        """The first worker to join may be the broken one, and would fail every block before the next came."""
        if self._trusted or self._first_failure is None or not all(self._unexplained[one] for one in present):
            return False
        return len(present) < self._most and time.monotonic() - self._first_failure < self._joining_seconds

    def next_to_try(self, failed_on: Collection[str], present: Collection[str]) -> list[str]:
        """The most promising workers for blocks that have failed. With none, the fault is the blocks'."""
        hosts = set(map(_host, failed_on))
        untried = [one for one in present if one not in failed_on and one not in self._faulty]
        if len(set(failed_on) - self._faulty) >= ATTEMPTS or not untried:
            return []
        doubts = {one: (self._unexplained[one] > 0, _host(one) in hosts, one not in self._trusted) for one in untried}
        least = min(doubts.values())
        return [one for one in untried if doubts[one] == least]

    def is_settled(self, failed_on: Collection[str]) -> bool:
        """Whether further tries would be a waste."""
        return len(failed_on) >= ATTEMPTS and not self._trusted.isdisjoint(failed_on)

    def acquit(self, failed_on: Collection[str], blocks: int) -> None:
        self._unexplained -= Counter(dict.fromkeys(failed_on, blocks))

    def convict(self, errors: Mapping[str, str], blocks: int) -> None:
        """These workers raised these errors on blocks that another has now run."""
        for worker, error in errors.items():
            self._proven[worker] += min(blocks, self._unexplained[worker])
            if self._proven[worker] >= ATTEMPTS and worker not in self._faulty:
                self._faulty.add(worker)
                fate = "has been retired" if self._retire else "gets no more blocks in this run"
                _log.warning(f"The worker {worker} fails blocks that others run, and {fate}. Its error: {error}")
                if self._retire:
                    self._retire(worker)
            elif self._unexplained[worker] < ATTEMPTS and not self._named & {worker, error}:
                self._named |= {worker, error}
                _log.warning(f"A block failed on the worker {worker}, and ran on another. Its error: {error}")


def _host(address: str) -> str:
    return address.rpartition(":")[0]
