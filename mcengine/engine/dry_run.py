"""What a study would take, from a few blocks of each stage. Nothing is written."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from mcengine.engine.driver import check_block_count, describe_block
from mcengine.engine.plan import StageResult, Study
from mcengine.engine.reductions import FinishedStage, Reducer
from mcengine.engine.store.backends.base import Storage
from mcengine.engine.store.backends.scratch import ScratchStorage
from mcengine.engine.store.chunks import ChunkedArray
from mcengine.engine.store.layout import Layout, holds_blocks_of, layout_of, resized_blocks
from mcengine.engine.store.manifest import Manifest
from mcengine.engine.store.shards import Chunks, Shards
from mcengine.engine.store.stages import StoredStage
from mcengine.engine.store.status import stored_blocks
from mcengine.engine.tasks import Job
from mcengine.errors import InputError, RunError

_MOST_SAMPLES = 16
_STAND_INS = 3
_SAMPLE_SECONDS = 1.5
_MOST_PLANNING_BYTES = 4 * 2**30
_LEAST_READ_BYTES = 2**16
_GOLDEN_RATIO = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class StageEstimate:
    name: str
    blocks: int
    stored: int
    disk_bytes: int
    seconds: float
    """On one core, for the blocks that are not stored."""


@dataclass
class Estimate:
    stages: list[StageEstimate] = field(default_factory=list)
    whole: bool = True
    """False if stages may follow that only real results can plan."""


def estimate(study: Study, storage: Storage | None, manifest: Manifest | None) -> Estimate:
    """Later stages are planned from stand-ins for the results of earlier ones, where the store lacks those."""
    found, stood_in = Estimate(), False
    results: dict[str, StageResult] = {}
    try:
        for stage in study.stages(results):
            check_block_count(stage)
            layout = layout_of(stage, stored=manifest.layouts.get(stage.name) if manifest else None)
            shards, count = Shards.of(stage, layout), stage.block_count
            stored = _count_stored(shards, storage, manifest)
            if storage and stored == count:
                reader, seconds = StoredStage(storage, stage.name, layout), 0.0
            else:
                reader = sample = _Sample(shards, layout)
                seconds, stood_in = sample.block_seconds, True
            results[stage.name] = FinishedStage(stage, reader, Reducer())
            found.stages.append(StageEstimate(stage.name, count, stored, shards.disk_bytes, seconds * (count - stored)))
    except Exception as error:
        if not stood_in or isinstance(error, InputError):
            raise
        found.whole = False
    return found


def _count_stored(shards: Shards, storage: Storage | None, manifest: Manifest | None) -> int:
    stage = shards.stage
    layout = manifest.layouts.get(stage.name) if manifest else None
    if storage is None or layout is None or not holds_blocks_of(stage, layout):
        return 0
    return int((stored_blocks(storage, shards, settled=False) & ~resized_blocks(stage, layout)).sum())


class _Sample(StoredStage):
    """A few computed blocks, each standing in for the like blocks near it. No clock decides which, or for how long."""

    def __init__(self, shards: Shards, layout: Layout) -> None:
        stage = shards.stage
        super().__init__(ScratchStorage(), stage.name, layout)
        self._job, self._bytes_left = Job(shards), _MOST_PLANNING_BYTES
        count, times, work = stage.block_count, [], []
        self._stand_ins = {0: self._compute(0)} if count else {}  # compiles
        # Steps of the golden ratio spread over every split dimension, however early they stop.
        spread = (int(turn * _GOLDEN_RATIO % 1 * count) for turn in range(min(_MOST_SAMPLES, 3 * count)))
        for index in dict.fromkeys(spread):
            start = time.process_time()
            chunks = self._compute(index)
            times.append(time.process_time() - start)
            work.append(np.prod([span.stop - span.start for span in stage.block(index).values()]))
            if len(times) <= _STAND_INS:
                self._stand_ins[index] = chunks
            if len(times) >= _STAND_INS and sum(times) > _SAMPLE_SECONDS:
                break
        mean_work = np.prod([stage.sizes[dim] / blocks for dim, blocks in stage.grid.items()]) if count else 0.0
        self.block_seconds = float(sum(times) / max(sum(work), 1) * mean_work)

    def _compute(self, index: int) -> Chunks:
        stage = self._job.stage
        try:
            return self._job.chunks(index)
        except Exception as error:
            raise RunError(f"A block of {stage.name} failed: {describe_block(stage, index)}: {error!r}") from error

    def fresh(self) -> "_Sample":
        return self

    def _chunks(self, array: ChunkedArray, blocks: list[int]) -> Iterator[bytes]:
        """The nearest stand-in that is nowhere later, since the last block along a dimension may be short."""
        for block in blocks:
            self._bytes_left -= max(array.chunk_bytes, _LEAST_READ_BYTES)
            if self._bytes_left < 0:
                raise RunError("Planning the next stage would take too long.")
            wanted = self.stage.block(block)
            earlier = (
                index
                for index in self._stand_ins
                if all(span.start <= wanted[dim].start for dim, span in self.stage.block(index).items())
            )
            yield self._stand_ins[max(earlier)][array.path.rpartition("/")[2]]
