"""What one task of the Dask graph does. Every scheduler runs the same one."""

import time
import traceback
import uuid
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from dask.task_spec import Task

from mcengine.engine.plan import Stage
from mcengine.engine.provenance import machine_kind
from mcengine.engine.store.backends.base import Staging
from mcengine.engine.store.chunks import ChunkedArray, arrays_of


@dataclass(frozen=True)
class Job:
    """A stage to compute. Without a staging folder that it can write to, a task hands its chunks back."""

    stage: Stage
    staging: Staging | None = None

    @cached_property
    def arrays(self) -> dict[str, ChunkedArray]:
        return arrays_of(self.stage)

    def chunks(self, index: int, *share: Any) -> dict[str, bytes]:
        """Compute one block. `share` is its `block_inputs`, where the client has sent them."""
        block = self.stage.block(index)
        if not share and self.stage.block_inputs:
            share = (self.stage.block_inputs(block),)
        values = self.stage.compute(self.stage.inputs, block, *share)
        return {array.block_key(block): array.encode(block, values[name]) for name, array in self.arrays.items()}


@dataclass(frozen=True)
class Batch:
    """The blocks of one task. Batching saves the scheduler work, and never changes a result."""

    indices: Sequence[int]
    shares: Sequence[Any] = ()


@dataclass
class Outcome:
    """What a task reports."""

    done: int = 0
    seconds: float = 0.0
    machine: str = ""
    unwritten: dict[str, bytes] = field(default_factory=dict)
    failures: dict[int, str] = field(default_factory=dict)
    """A traceback, by block."""
    fatal: bool = False
    """Whether the failed blocks kill their workers, and so should not be tried again."""


class Executor(Protocol):
    def run(self, job: Job, blocks: np.ndarray, report: Callable[[Outcome], None]) -> None:
        """Compute the numbered blocks, reporting each task's outcome from the calling thread."""


def run_batch(job: Job, batch: Batch) -> Outcome:
    outcome, start = Outcome(machine=machine_kind()), time.perf_counter()
    for position, index in enumerate(batch.indices):
        try:
            chunks = job.chunks(index, *batch.shares[position : position + 1])
        except (Exception, SystemExit):
            outcome.failures[index] = traceback.format_exc()
            continue
        if not _written(job.staging, chunks):
            outcome.unwritten |= chunks
        outcome.done += 1
    outcome.seconds = time.perf_counter() - start
    return outcome


def _written(staging: Staging | None, chunks: dict[str, bytes]) -> bool:
    """On any fault the client writes instead, and if it meets the same one, stops the run with the cause."""
    if staging is None:
        return False
    try:
        staging.write(chunks)
    except OSError:
        return False
    return True


def wave_graph(calls: Iterable[tuple[Any, ...]]) -> dict[str, Task]:
    """A task for each function and its arguments. Keys are new, as a reused key returns an old result."""
    keyed = ((f"block-{uuid.uuid4().hex}", call) for call in calls)
    return {key: Task(key, *call) for key, call in keyed}
