"""Sizing a cluster that we started: Dask's adaptive loop, told of the work that has not been submitted yet."""

import contextlib
import math
import time
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import dataclass
from typing import Any

import dask.config
from distributed.deploy import Adaptive, SpecCluster

from mcengine.engine.runtime.distributed import Demand

_GONE_SECONDS = 10.0
_IDLE_SECONDS = 30
_MOST_ADDED = 10
"""Units in one round, which lasts a second or as long as they take to submit."""

Lost = Callable[[dict[Any, Any], set[Any], list[Any]], Awaitable[list[Any]]]
"""Given the units by name, the names of those that have joined, and of those since gone: those that never will join."""


@dataclass(frozen=True)
class Size:
    """Counted in units that start and end whole: a batch job, or a local worker."""

    minimum: int
    maximum: int
    workers_each: int = 1
    worthwhile_seconds: float = 60.0
    """A further unit starts only if there is this much work for each of its cores."""
    threads_each: int = 1
    """Of a worker."""

    @property
    def cores_each(self) -> int:
        return self.workers_each * self.threads_each

    def wanted(self, demand: Demand, present: int) -> int:
        usable = max(present, 1) if demand.reductions else math.ceil(demand.blocks / self.cores_each)
        worthwhile = math.ceil(demand.blocks * demand.block_seconds / self.worthwhile_seconds / self.cores_each)
        return min(max(min(usable, max(worthwhile, present, 1)), self.minimum), self.maximum)


@contextlib.contextmanager
def kept_sized(cluster: SpecCluster, size: Size, demand: Demand, lost: Lost | None = None) -> Iterator[None]:
    cluster.scale(min(max(size.minimum, 1), _MOST_ADDED) * size.workers_each)
    cluster.adapt(
        _Scaler,
        size=size,
        demand=demand,
        lost=lost,
        maximum=size.maximum * size.workers_each,
        wait_count=_IDLE_SECONDS,
        worker_key=_job_of if size.workers_each > 1 else None,
    )
    with dask.config.set({"distributed.deploy.lost-worker-timeout": "365d"}):  # it would cancel a replacement
        yield


def _job_of(worker: Any) -> str:
    return worker.name.rpartition("-")[0]


class _Scaler(Adaptive):
    def __init__(self, cluster: SpecCluster, size: Size, demand: Demand, lost: Lost | None, **options: Any) -> None:
        self._size, self._demand, self._specs, self._lost = size, demand, cluster, lost
        self._last_seen: dict[Any, float] = {}
        super().__init__(cluster, **options)

    async def target(self) -> int:
        present = len(self._specs.worker_spec)
        wanted = min(self._size.wanted(self._demand, present), present + _MOST_ADDED)
        if ended := await self._ended():
            await self._specs.scale_down(ended)
        return wanted * self._size.workers_each

    async def _ended(self) -> list[Any]:
        """Units that will never join, or whose workers have all gone (at the wall time, say). Dask would count them."""
        now, observed, specs = time.monotonic(), self.observed, self._specs.worker_spec
        self._last_seen = {name: seen for name, seen in self._last_seen.items() if name in specs}
        for name, spec in specs.items():
            if name in observed or any(f"{name}{suffix}" in observed for suffix in spec.get("group", ())):
                self._last_seen[name] = now
        ended = [name for name, seen in self._last_seen.items() if now - seen > _GONE_SECONDS]
        if self._lost:
            ended += await self._lost(dict(self._specs.workers), set(self._last_seen), ended)
        for name in ended:
            self._last_seen.pop(name, None)  # its replacement takes the same name
        return ended
