"""Sizing a cluster that we started: Dask's adaptive loop, told of the work that has not been submitted yet."""

import contextlib
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import dask.config
from distributed.deploy import Adaptive, SpecCluster

from mcengine.engine.runtime.distributed import Demand

_GONE_SECONDS = 10.0
_RESUBMIT_SECONDS = 60.0
_IDLE_SECONDS = 30


@dataclass(frozen=True)
class Size:
    """Counted in units that start and end whole: a batch job, or a local worker."""

    minimum: int
    maximum: int
    workers_each: int = 1
    worthwhile_seconds: float = 60.0
    """A further unit starts only if there is this much work for each of its workers."""

    def wanted(self, demand: Demand, present: int) -> int:
        usable = math.ceil(demand.blocks / self.workers_each)
        worthwhile = math.ceil(demand.blocks * demand.block_seconds / self.worthwhile_seconds / self.workers_each)
        return min(max(min(usable, max(worthwhile, present, 1)), self.minimum), self.maximum)


@contextlib.contextmanager
def kept_sized(cluster: SpecCluster, size: Size, demand: Demand) -> Iterator[None]:
    cluster.scale(max(size.minimum, 1) * size.workers_each)
    cluster.adapt(
        _Scaler,
        size=size,
        demand=demand,
        maximum=size.maximum * size.workers_each,
        wait_count=_IDLE_SECONDS,
        worker_key=_job_of if size.workers_each > 1 else None,
    )
    with dask.config.set({"distributed.deploy.lost-worker-timeout": "365d"}):  # it would cancel a replacement
        yield


def _job_of(worker: Any) -> str:
    return worker.name.rpartition("-")[0]


class _Scaler(Adaptive):
    def __init__(self, cluster: SpecCluster, size: Size, demand: Demand, **options: Any) -> None:
        self._size, self._demand, self._specs = size, demand, cluster
        self._last_seen: dict[Any, float] = {}
        super().__init__(cluster, **options)

    async def target(self) -> int:
        wanted = self._size.wanted(self._demand, len(self._specs.worker_spec))
        if ended := self._ended():
            await self._specs.scale_down(ended)
        return wanted * self._size.workers_each

    def _ended(self) -> list[Any]:
        """Units refused, or whose workers have all gone (at the wall time, say). Dask would still count them."""
        now, observed, specs = time.monotonic(), self.observed, self._specs.worker_spec
        self._last_seen = {name: seen for name, seen in self._last_seen.items() if name in specs}
        for name, spec in specs.items():
            if name in observed or any(f"{name}{suffix}" in observed for suffix in spec.get("group", ())):
                self._last_seen[name] = now
            elif getattr(self._specs.workers.get(name), "refused", False):
                self._last_seen.setdefault(name, now + _RESUBMIT_SECONDS)
        ended = [name for name, seen in self._last_seen.items() if now - seen > _GONE_SECONDS]
        for name in ended:
            del self._last_seen[name]  # its replacement takes the same name
        return ended
