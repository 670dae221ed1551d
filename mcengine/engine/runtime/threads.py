"""Running blocks on Dask's threaded scheduler, which opens no port."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import dask.system
import dask.threaded
import numpy as np

from mcengine.engine.tasks import Batch, Job, Outcome, run_batch, wave_graph

_WAVE_PER_THREAD = 256


@dataclass(frozen=True)
class ThreadExecutor:
    threads: int | None = None

    def run(self, job: Job, blocks: np.ndarray, report: Callable[[Outcome], None]) -> None:
        threads = self.threads or dask.system.CPU_COUNT
        wave = threads * _WAVE_PER_THREAD

        def after_task(_key: Any, outcome: Outcome, *_: Any) -> None:
            report(outcome)

        pool = ThreadPoolExecutor(threads, thread_name_prefix="mcengine")
        try:
            for start in range(0, len(blocks), wave):
                graph = wave_graph((run_batch, job, Batch([index])) for index in blocks[start : start + wave].tolist())
                dask.threaded.get(graph, list(graph), pool=pool, callbacks=[(None, None, None, after_task, None)])
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
