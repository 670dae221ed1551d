"""Passes over stored paths that serve many periods at once, since a block holds them all.

Quantiles take several passes, each planned from the last. So each period's work runs in a thread of its own, and the
passes that they ask for are made together.
"""

import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from mcengine.engine.plan import Block, Row, StageReader
from mcengine.portfolio.quantiles import Chunk, Sample

T = TypeVar("T")

_PERIODS_AT_ONCE = 20


class Paths:
    """Some blocks of one case. Each array is over (period, path)."""

    def __init__(self, losses: StageReader, blocks: list[Block], alive: int, defaulted: int) -> None:
        """Of the firms, so many are `alive` at the start, and so many have `defaulted` before it."""
        self._losses, self._blocks, self._alive, self._defaulted = losses, blocks, alive, defaulted

    def _read(self, name: str) -> np.ndarray:
        return np.hstack([self._losses.read_block(name, block)[0] for block in self._blocks])

    @cached_property
    def loss(self) -> np.ndarray:
        return self._read("loss")

    @cached_property
    def defaults(self) -> np.ndarray:
        defaults = self._read("defaults")
        defaults[0] -= self._defaulted
        return defaults

    @cached_property
    def at_risk(self) -> np.ndarray:
        return self._alive - np.cumsum(self.defaults, axis=0) + self.defaults

    @cached_property
    def default_rate(self) -> np.ndarray:
        return self.defaults / np.maximum(self.at_risk, 1)

    def chunk(self, name: str, period: int) -> Chunk:
        values = getattr(self, name)[period]
        return Chunk(values, np.ones(len(values)))


Reading = Callable[[StageReader, list[Block]], Paths]


class _Request(NamedTuple):
    name: str
    period: int
    leaf: Callable[[Iterable[Chunk]], Any]
    merge: Callable[[Any, Any], Any]


class _SharedPasses:
    def __init__(self, row: Row, reading: Reading, members: int, passer: Executor) -> None:
        self._passer = passer
        self._row, self._reading, self._members, self._lock = row, reading, members, threading.Lock()
        self._waiting: list[tuple[_Request, Future]] = []

    def ask(self, request: _Request) -> Any:
        answer: Future = Future()
        with self._lock:
            self._waiting.append((request, answer))
            self._pass_if_all_wait()
        return answer.result()

    def leave(self) -> None:
        with self._lock:
            self._members -= 1
            self._pass_if_all_wait()

    def _pass_if_all_wait(self) -> None:
        if not 0 < len(self._waiting) == self._members:
            return
        (requests, answers), self._waiting = zip(*self._waiting, strict=True), []
        try:
            leaves, merged = partial(_leaves, self._reading, requests), partial(_merged, requests)
            found = self._passer.submit(self._row.reduce, leaves, merged).result()
        except BaseException as error:
            for answer in answers:
                answer.set_exception(error)
        else:
            for answer, value in zip(answers, found, strict=True):
                answer.set_result(value)


def _leaves(reading: Reading, requests: Iterable[_Request], losses: StageReader, blocks: list[Block]) -> list[Any]:
    paths = reading(losses, blocks)
    return [request.leaf([paths.chunk(request.name, request.period)]) for request in requests]


def _merged(requests: Iterable[_Request], first: list[Any], second: list[Any]) -> list[Any]:
    return [request.merge(one, other) for request, one, other in zip(requests, first, second, strict=True)]


class _PeriodSample(NamedTuple):
    passes: _SharedPasses
    period: int
    name: str

    def reduce(self, leaf: Callable[[Iterable[Chunk]], T], merge: Callable[[T, T], T]) -> T:
        return self.passes.ask(_Request(self.name, self.period, leaf, merge))


def each_period(work: Callable[[Callable[[str], Sample]], T], periods: int, reading: Reading, row: Row) -> list[T]:
    """`work` is given a function from the name of an array of `Paths` to its sample in one period."""

    def in_period(passes: _SharedPasses, period: int) -> T:
        try:
            return work(partial(_PeriodSample, passes, period))
        finally:
            passes.leave()

    found: list[T] = []
    # One thread makes every pass, since each thread that reads paths keeps a heap of that size.
    with ThreadPoolExecutor(1, thread_name_prefix="mcengine") as passer:
        for first in range(0, periods, _PERIODS_AT_ONCE):
            some = range(periods)[first : first + _PERIODS_AT_ONCE]
            with ThreadPoolExecutor(len(some), thread_name_prefix="mcengine") as pool:
                found += pool.map(partial(in_period, _SharedPasses(row, reading, len(some), passer)), some)
    return found
