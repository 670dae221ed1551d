"""With no place given, work goes to Dask's default client, as a collection's does, provided that it can run there."""

import contextlib
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import dask.config
import numpy as np

from mcengine.engine.runtime.threads import ThreadExecutor
from mcengine.engine.tasks import Executor, Job, Outcome
from mcengine.errors import RunError

if TYPE_CHECKING:
    from distributed import Client


def active_client() -> "Client | None":
    """None inside a task too, where waiting for other tasks could hold every thread."""
    if "distributed" not in sys.modules or dask.config.get("scheduler", None) not in (
        "dask.distributed",
        "distributed",
    ):
        return None
    from distributed import default_client, get_worker

    with contextlib.suppress(ValueError):
        get_worker()
        return None
    with contextlib.suppress(ValueError):
        client = default_client()
        return client if client.status == "running" and not client.asynchronous else None
    return None


@contextlib.contextmanager
def client_or_threads(client: "Client") -> Iterator[Executor]:
    from mcengine.engine.runtime.distributed import ClusterExecutor
    from mcengine.engine.runtime.health import has_workers

    with contextlib.ExitStack() as stack:
        try:
            if not has_workers(client):
                raise RunError("It has no workers that can take a task. Pass it as client= to wait for some.")
            executor: Executor = _UnlessUnsendable(stack.enter_context(ClusterExecutor(client).checked()))
        except RunError as error:
            executor = _threads_instead(error)
        yield executor


class _UnlessUnsendable:
    def __init__(self, cluster: Executor) -> None:
        self._executor, self.reduce, self.evaluate = cluster, cluster.reduce, cluster.evaluate

    def run(self, job: Job, blocks: np.ndarray, report: Callable[[Outcome], None]) -> None:
        from mcengine.engine.runtime.dispatch.submission import UnsendableError

        try:
            self._executor.run(job, blocks, report)
        except UnsendableError as error:
            self._executor = _threads_instead(error)
            self._executor.run(job, blocks, report)


def _threads_instead(reason: Exception) -> Executor:
    warnings.warn(f"The run uses local threads, not the active Dask client. {reason}", stacklevel=2)
    return ThreadExecutor()
