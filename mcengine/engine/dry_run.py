"""What a study would take, from a few blocks of each stage. Nothing is written."""

import time
from dataclasses import dataclass, field

import numpy as np

from mcengine.engine.driver import check_block_count, describe_block
from mcengine.engine.plan import Stage, StageResult, Study
from mcengine.engine.store.backends.base import Source, Storage
from mcengine.engine.store.chunks import StoredStage, block_bytes
from mcengine.engine.store.layout import extends, layout_of, short_blocks
from mcengine.engine.store.manifest import Manifest
from mcengine.engine.store.status import whole_blocks
from mcengine.engine.tasks import Job
from mcengine.errors import InputError, RunError

_MOST_SAMPLES = 16
_SAMPLE_SECONDS = 1.5
_PLANNING_SECONDS = 5.0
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
            count, stored = stage.block_count, _count_stored(stage, storage, manifest)
            if storage and stored == count:
                results[stage.name], seconds = StoredStage(storage, stage), 0.0
            else:
                sample = _Sample(stage)
                results[stage.name], seconds, stood_in = StoredStage(sample, stage), sample.block_seconds, True
            found.stages.append(
                StageEstimate(stage.name, count, stored, count * block_bytes(stage), seconds * (count - stored))
            )
    except Exception as error:
        if not stood_in or isinstance(error, InputError):
            raise
        found.whole = False
    return found


def _count_stored(stage: Stage, storage: Storage | None, manifest: Manifest | None) -> int:
    layout = manifest.layouts.get(stage.name) if manifest else None
    if storage is None or layout is None or not extends(layout_of(stage), layout):
        return 0
    return int((whole_blocks(storage, stage) & ~short_blocks(stage, layout)).sum())


class _Sample(Source):
    """A few computed blocks, each standing in for the like blocks near it."""

    name = "the sample"

    def __init__(self, stage: Stage) -> None:
        self._job = Job(stage)
        self._chunks: dict[str, list[tuple[np.ndarray, bytes]]] = {
            array.path: [] for array in self._job.arrays.values()
        }
        count, times, work = stage.block_count, [], []
        if count:
            self._compute(0)  # compiles
        began = time.perf_counter()
        # Steps of the golden ratio spread over every split dimension, however early they stop.
        for index in dict.fromkeys(
            int(turn * _GOLDEN_RATIO % 1 * count) for turn in range(min(_MOST_SAMPLES, 3 * count))
        ):
            start = time.process_time()
            self._compute(index)
            times.append(time.process_time() - start)
            work.append(np.prod([span.stop - span.start for span in stage.block(index).values()]))
            if time.perf_counter() - began > _SAMPLE_SECONDS:
                break
        mean_work = np.prod([stage.sizes[dim] / blocks for dim, blocks in stage.grid.items()]) if count else 0.0
        self.block_seconds = float(sum(times) / max(sum(work), 1) * mean_work)
        self._deadline = time.perf_counter() + _PLANNING_SECONDS

    def _compute(self, index: int) -> None:
        stage = self._job.stage
        try:
            chunks = self._job.chunks(index)
        except Exception as error:
            raise RunError(f"A block of {stage.name} failed: {describe_block(stage, index)}: {error!r}") from error
        for key, data in chunks.items():
            path, position = _place(key)
            self._chunks[path].append((position, data))

    def get(self, key: str) -> bytes:
        """The nearest chunk that is nowhere later, since the last along a dimension may be short."""
        if time.perf_counter() > self._deadline:
            raise TimeoutError
        path, wanted = _place(key)
        earlier = [(tuple(position), data) for position, data in self._chunks[path] if (position <= wanted).all()]
        return max(earlier)[1]


def _place(key: str) -> tuple[str, np.ndarray]:
    path, _, name = key.rpartition("/")
    return path, np.array(name.split(".")[1:], int)
