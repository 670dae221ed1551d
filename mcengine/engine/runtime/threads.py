"""Running tasks on Dask's threaded scheduler, which opens no port."""

import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import dask.system
import dask.threaded
import numpy as np
from dask.task_spec import Task
from dask.typing import Key

from mcengine.engine.calls import Call, call_graph
from mcengine.engine.tasks import Batch, Job, Outcome, merged, reduction_graph, run_batch, wave_graph

T = TypeVar("T")

_WAVE_PER_THREAD = 256


@dataclass(frozen=True)
class ThreadExecutor:
    threads: int | None = None
    _turn: threading.Lock = field(default_factory=threading.Lock, init=False, repr=False, compare=False)

    @property
    def _count(self) -> int:
        return self.threads or dask.system.CPU_COUNT

    def run(self, job: Job, blocks: np.ndarray, report: Callable[[Outcome], None]) -> None:
        """Tasks take the next block as they start, so that few shards are part filled at any time."""
        wave = self._count * _WAVE_PER_THREAD

        def after_task(_key: Any, outcome: Outcome, *_: Any) -> None:
            report(outcome)

        for start in range(0, len(blocks), wave):
            waiting = deque(blocks[start : start + wave].tolist())
            graph = wave_graph(job.stage.name, [(_run_next, job, waiting.popleft)] * len(waiting))
            pool = self._new_pool()
            try:
                dask.threaded.get(graph, list(graph), pool=pool, callbacks=[(None, None, None, after_task, None)])
            finally:
                pool.shutdown(wait=False, cancel_futures=True)

    def reduce(self, name: str, leaf: Callable[[Any], T], items: Sequence[Any], merge: Callable[[T, T], T]) -> T:
        return self._result(*reduction_graph(name, ((leaf, item) for item in items), (merged, merge)))

    def evaluate(self, name: str, call: Call) -> Any:
        return self._result(*call_graph(name, call, lambda function: (function,)))

    def _result(self, graph: dict[Key, Task], top: Key) -> Any:
        with self._turn:
            return dask.threaded.get(graph, top, pool=self._reducers)

    @cached_property
    def _reducers(self) -> ThreadPoolExecutor:
        """Kept for the whole run: a new thread for each pass would get a heap of its own, which outlives it."""
        return self._new_pool()

    def _new_pool(self) -> ThreadPoolExecutor:
        return ThreadPoolExecutor(self._count, thread_name_prefix="mcengine")


def _run_next(job: Job, next_block: Callable[[], int]) -> Outcome:
    return run_batch(job, Batch([next_block()]))
