"""The Dask graph, and what one of its tasks does. Every scheduler runs the same one."""

import time
import traceback
import uuid
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from dask.task_spec import Task

from mcengine.engine.chunks import ChunkedArray, arrays_of
from mcengine.engine.plan import Stage
from mcengine.engine.provenance import machine_kind
from mcengine.engine.storage import Writer


@dataclass(frozen=True)
class Job:
    """A stage to compute. Without a writer that it can reach, a task hands its chunks back."""

    stage: Stage
    writer: Writer | None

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


def run_batch(job: Job, batch: Batch) -> Outcome:
    outcome, start = Outcome(machine=machine_kind()), time.perf_counter()
    for position, index in enumerate(batch.indices):
        try:
            chunks = job.chunks(index, *batch.shares[position : position + 1])
        except Exception:
            outcome.failures[index] = traceback.format_exc()
            continue
        if not _written(job.writer, chunks):
            outcome.unwritten |= chunks
        outcome.done += 1
    outcome.seconds = time.perf_counter() - start
    return outcome


def _written(writer: Writer | None, chunks: dict[str, bytes]) -> bool:
    """On any fault the client writes instead, and if it meets the same one, stops the run with the cause."""
    if writer is None or not writer.reachable():
        return False
    try:
        for key, data in chunks.items():
            writer.put(key, data)
    except OSError:
        return False
    return True


def wave_graph(job: Any, batches: Iterable[Batch]) -> dict[str, Task]:
    """One task a batch. `job` is a `Job`, or a future of one. Keys are new, as a reused key returns an old result."""
    keyed = ((f"block-{uuid.uuid4().hex}", batch) for batch in batches)
    return {key: Task(key, run_batch, job, batch) for key, batch in keyed}
