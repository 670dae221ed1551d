"""What one task of the Dask graph does. Every scheduler runs the same one."""

import functools
import inspect
import math
import time
import traceback
import uuid
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, TypeVar

import numpy as np
from dask.task_spec import Task, TaskRef
from dask.typing import Key

from mcengine.engine.calls import Call
from mcengine.engine.plan import FromStage, Stage
from mcengine.engine.provenance import machine_kind
from mcengine.engine.store.assembly import Assembly
from mcengine.engine.store.backends.base import Staging
from mcengine.engine.store.shards import Chunks, Shards
from mcengine.engine.store.stages import OutOfReach

T = TypeVar("T")

_BRANCHES = 8
QUEUED = {"_data_producer": True} if "_data_producer" in inspect.signature(Task).parameters else {}
"""Has Dask queue a task until any thread is free, and not send it to the one worker that holds its job.

The hint is private. Without it, idle workers steal such tasks where the job is small enough.
"""


@dataclass(frozen=True)
class Job:
    """A stage to compute. Without `staging` that it can write through, a task hands its files back."""

    shards: Shards
    staging: Staging | None = None
    assembly: Assembly | None = None
    """Shared by tasks in the client's process. Any other task hands back the blocks of shards that it cannot fill."""

    @property
    def stage(self) -> Stage:
        return self.shards.stage

    @property
    def workers_read_inputs(self) -> bool:
        return self.staging is not None and isinstance(self.stage.block_inputs, FromStage)

    def for_workers(self) -> "Job":
        block_inputs = self.stage.block_inputs if self.workers_read_inputs else None
        stage = replace(self.stage, block_inputs=block_inputs, describe=None)
        return Job(replace(self.shards, stage=stage), self.staging)

    def chunks(self, index: int, *share: Any) -> Chunks:
        """Compute one block. `share` is its `block_inputs`, where the client has sent them."""
        block = self.stage.block(index)
        if not share and self.stage.block_inputs:
            share = (self.stage.block_inputs(block),)
        values = self.stage.compute(self.stage.inputs, block, *share)
        return {name: array.encode(block, values[name]) for name, array in self.shards.arrays.items()}


@dataclass(frozen=True)
class Batch:
    """The blocks of one task. Batching saves the scheduler work, and never changes a result."""

    indices: Sequence[int]
    shares: Sequence[Any] = ()
    seconds: float = math.inf
    """After this long, the task leaves its further shards to others."""
    shard_seconds: float = math.inf
    """It does not hold finished blocks for longer than this, even to fill their shard."""
    returned_bytes: float = math.inf
    """It stops before it has more than this to hand back."""


@dataclass
class Outcome:
    """What a task reports."""

    done: int = 0
    seconds: float = 0.0
    machine: str = ""
    unwritten: dict[str, bytes] = field(default_factory=dict)
    """The files of whole shards."""
    loose: dict[int, Chunks] = field(default_factory=dict)
    """Blocks whose shard is not whole."""
    unread: list[int] = field(default_factory=list)
    """Blocks whose inputs the worker could not read from the store. The client must send those."""
    failures: dict[int, str] = field(default_factory=dict)
    """A traceback, by block."""
    fatal: bool = False
    """Whether the failed blocks should not be tried again: they kill workers, or have failed on several."""
    unstarted: bool = False
    """Whether they failed because the worker could not load the job."""
    left: Sequence[int] = ()
    """Blocks that the task did not begin, having met a limit of its `Batch`."""
    reaches_store: bool = True
    """What a task without blocks is sent to find out."""
    worker: str = ""


class Laden(Outcome):
    """An outcome that carries data. A client learns a result's type before it fetches the result."""


class Executor(Protocol):
    def run(self, job: Job, blocks: np.ndarray, report: Callable[[Outcome], None]) -> None:
        """Compute the numbered blocks, reporting each task's outcome from the calling thread."""

    def reduce(self, name: str, leaf: Callable[[Any], T], items: Sequence[Any], merge: Callable[[T, T], T]) -> T:
        """`leaf` of each item, merged as `merge_tree` says. Several threads may call it at once.

        It raises `OutOfReach` if the cluster cannot do it, whatever the cause, and the caller then does it itself.
        """

    def evaluate(self, name: str, call: Call) -> Any:
        """The call's result. What it needs of other calls stays where they ran. It may raise `OutOfReach` too."""


def run_batch(job: Job, batch: Batch) -> Outcome:
    outcome, start = Outcome(machine=machine_kind()), time.perf_counter()
    assembly = job.assembly or Assembly(job.shards)
    outcome.reaches_store = bool(batch.indices) or _reaches(job.staging)
    shard, holding_since = None, start
    for position, index in enumerate(batch.indices):
        now, previous, shard = time.perf_counter(), shard, job.shards.holding(index)
        if shard != previous or position == 1:  # the first block may have waited for a compiler
            holding_since = now
        if position and (
            now - holding_since > batch.shard_seconds
            or (shard != previous and (now - start > batch.seconds or _is_full(job, batch, outcome, assembly)))
        ):
            outcome.left = batch.indices[position:]
            break
        try:
            chunks = job.chunks(index, *batch.shares[position : position + 1])
        except OutOfReach:
            outcome.unread.append(index)
            continue
        except (Exception, SystemExit):
            outcome.failures[index] = traceback.format_exc()
            continue
        files = assembly.add(index, chunks)
        if files and not _written(job.staging, files):
            outcome.unwritten |= files
        outcome.done += 1
    if job.assembly is None:
        outcome.loose = assembly.waiting()
    outcome.seconds = time.perf_counter() - start
    return outcome


def _is_full(job: Job, batch: Batch, outcome: Outcome, assembly: Assembly) -> bool:
    """Whether another shard could be too much to hand back."""
    each = job.shards.block_bytes
    held = sum(map(len, outcome.unwritten.values())) + each * len(assembly.waiting())
    return held > 0 and held + each * job.shards.length > batch.returned_bytes


def _reaches(staging: Staging | None) -> bool:
    try:
        return staging is not None and staging.source() is not None
    except OSError:
        return False


def _written(staging: Staging | None, chunks: dict[str, bytes]) -> bool:
    """On any fault the client writes instead, and if it meets the same one, stops the run with the cause."""
    if staging is None:
        return False
    try:
        staging.write(chunks)
    except OSError:
        return False
    return True


def wave_graph(name: str, calls: Iterable[tuple[Any, ...]]) -> dict[Key, Task]:
    """A task for each function and its arguments. Keys are new, as a reused key returns an old result."""
    group = f"{name}-{uuid.uuid4().hex}"
    return {(group, place): Task((group, place), *call, **QUEUED) for place, call in enumerate(calls)}


def merge_tree(parts: Sequence[T], join: Callable[[Sequence[T]], T]) -> T:
    """Join neighbours, level by level. The tree depends on the number of parts alone, so sums repeat to the bit."""
    while len(parts) > 1:
        parts = [join(parts[first : first + _BRANCHES]) for first in range(0, len(parts), _BRANCHES)]
    return parts[0]


def merged(merge: Callable[[T, T], T], *parts: T) -> T:
    return functools.reduce(merge, parts)


def reduction_graph(name: str, leaves: Iterable[tuple[Any, ...]], join: tuple[Any, ...]) -> tuple[dict[Key, Task], Key]:
    """The tasks of a reduction, and the key of its result. `join` is a call, to which the parts are appended."""
    graph = wave_graph(name, leaves)
    group = f"{name}-merge-{uuid.uuid4().hex}"

    def joined(keys: Sequence[Key]) -> Key:
        key = (group, len(graph))
        graph[key] = Task(key, *join, *map(TaskRef, keys))
        return key

    return graph, merge_tree(list(graph), joined)
