"""Running blocks on a `distributed` cluster, a bounded number of tasks at a time."""

import contextlib
import pickle
import queue
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import cloudpickle
import numpy as np
from dask.task_spec import TaskRef
from distributed import Client, Future, KilledWorker

from mcengine.engine.provenance import code_identity
from mcengine.engine.runtime.health import (
    HealthCheck,
    Patience,
    call_by_name,
    check_workers,
    forwarded_messages,
    on_loop,
)
from mcengine.engine.store.chunks import block_bytes
from mcengine.engine.store.stages import OutOfReach
from mcengine.engine.tasks import Batch, Job, Outcome, merged, reduction_graph, wave_graph
from mcengine.errors import InputError, RunError

SCHEDULER_SECONDS_PER_TASK = 0.004
_LEAST_TASK_SECONDS = 0.5
_TASKS_PER_THREAD = 4
_MOST_TASKS_PER_THREAD = 24
_BACKLOG_SECONDS = 12.0  # Dask's adaptive scaling grows a cluster only while each thread has over 5 s of tasks
_MOST_BYTES_IN_FLIGHT = 256 * 2**20
_MOST_INLINE_BYTES = 32 * 2**10
_MOST_KILLERS = 3
_MOST_SHARD_SECONDS = 10.0

T = TypeVar("T")


@dataclass
class Demand:
    """The work that is left in the present stage, for whatever sizes the cluster."""

    blocks: int = 0
    block_seconds: float = 0.0


@dataclass(frozen=True)
class ClusterExecutor:
    client: Client
    patience: Patience = field(default_factory=Patience)
    demand: Demand = field(default_factory=Demand)

    @contextlib.contextmanager
    def checked(self) -> Iterator["ClusterExecutor"]:
        check_workers(self.client)
        with forwarded_messages(self.client):
            yield self

    def run(self, job: Job, blocks: np.ndarray, report: Callable[[Outcome], None]) -> None:
        self.demand.blocks = len(blocks)
        with (
            contextlib.closing(HealthCheck(self.client, self.patience)) as health,
            contextlib.closing(_Submission(self.client, job, blocks)) as submission,
        ):
            while self.demand.blocks:
                health.check()
                submission.top_up(health.threads)
                for outcome in submission.collect(health.threads):
                    health.stall.end()
                    self.demand.blocks -= outcome.done + len(outcome.failures)
                    self.demand.block_seconds = submission.pace.block_seconds
                    report(outcome)

    def reduce(self, name: str, leaf: Callable[[Any], T], items: Sequence[Any], merge: Callable[[T, T], T]) -> T:
        call = call_by_name("mcengine.engine.runtime.worker:call", code_identity())
        try:
            function, join = cloudpickle.dumps(leaf), cloudpickle.dumps(partial(merged, merge))
        except (pickle.PicklingError, TypeError, AttributeError) as error:
            raise OutOfReach(str(error)) from None
        shared = wave_graph(f"{name}-function", [(bytes, function)] if len(function) > _MOST_INLINE_BYTES else [])
        argument = next(map(TaskRef, shared), function)
        graph, top = reduction_graph(name, ((*call, argument, pickle.dumps(item)) for item in items), (*call, join))
        with warnings.catch_warnings(), contextlib.closing(HealthCheck(self.client, self.patience)) as health:
            warnings.filterwarnings("ignore", "Sending large graph")
            future = self.client.get(graph | shared, top, sync=False)
            landed: queue.SimpleQueue[tuple[Future, Any]] = queue.SimpleQueue()
            on_loop(self.client, _fetch(future, landed))
            while True:
                with contextlib.suppress(queue.Empty):
                    _, result = landed.get(timeout=0.25)
                    break
                health.check()
        future.release()
        if not isinstance(result, bytes):
            raise OutOfReach(str(result))
        return pickle.loads(result)


async def _fetch(future: Future, landed: queue.SimpleQueue[tuple[Future, Any]]) -> None:
    try:
        landed.put((future, await future))
    except Exception as error:
        landed.put((future, error))


class _Pace:
    """How many blocks go in a task, and how many tasks are out at once."""

    def __init__(self, output_bytes: int) -> None:
        self.block_seconds = 0.0
        self.batch_size = 1
        self.input_bytes = 0
        self._output_bytes = output_bytes
        self._returned = False

    @property
    def _blocks_in_flight(self) -> int:
        """As many as may be out at once, given what each carries to or from the client."""
        return _MOST_BYTES_IN_FLIGHT // max(self.input_bytes + self._returned * self._output_bytes, 1)

    def window(self, threads: int) -> int:
        threads = max(threads, 2)
        wanted = _BACKLOG_SECONDS / (self.batch_size * self.block_seconds) if self.block_seconds else 0
        tasks = threads * round(min(max(wanted, _TASKS_PER_THREAD), _MOST_TASKS_PER_THREAD))
        return max(2 * threads, min(tasks, self._blocks_in_flight // self.batch_size))

    def learn(self, outcome: Outcome, blocks: int, threads: int) -> None:
        """Tasks long enough to keep the scheduler under half busy. They grow gradually, as cells differ in cost."""
        seconds = max(outcome.seconds / blocks, 1e-6)
        self.block_seconds = seconds if seconds < self.block_seconds / 4 else (self.block_seconds + seconds) / 2
        self._returned |= bool(outcome.unwritten)
        target = max(_LEAST_TASK_SECONDS, 2 * SCHEDULER_SECONDS_PER_TASK * threads)
        most = min(max(self.batch_size, 2 * blocks), self._blocks_in_flight // (2 * max(threads, 2)))
        self.batch_size = max(1, min(most, round(target / self.block_seconds)))


class _Submission:
    """One stage's blocks on their way through a cluster.

    Dask gives a task up once several of its workers have died, and blames all the tasks that they held. The blocks of
    such a task go again one to a task, and if blamed again, last and alone. Only a block blamed then has failed.
    """

    def __init__(self, client: Client, job: Job, blocks: np.ndarray) -> None:
        self.pace = _Pace(block_bytes(job.stage))
        self._client, self._stage, self._waiting = client, job.stage, blocks
        self._total = len(blocks)
        self._again: deque[list[int]] = deque()
        self._blamed: set[int] = set()
        self._suspects: deque[int] = deque()
        self._on_trial: int | None = None
        self._killers = self._blames_in_a_row = 0
        self._flying: dict[Future, list[int]] = {}
        self._landed: queue.SimpleQueue[tuple[Future, Any]] = queue.SimpleQueue()
        self._shards, self._workers_read_inputs = job.shards, job.workers_read_inputs
        self._job = _pickled(job.for_workers())
        self._shared_job: Future | None = None

    def top_up(self, threads: int) -> None:
        """Submit a wave, once there is room for a good many tasks."""
        window = self.pace.window(threads)
        if self._client.status != "running" or 4 * len(self._flying) > 3 * window:
            return
        batches: list[list[int]] = []
        while len(self._flying) + len(batches) < window and (self._again or len(self._waiting)):
            batches.append(self._again.popleft() if self._again else self._next_batch(threads))
        if not batches and not self._flying and self._suspects:
            self._on_trial = self._suspects.popleft()
            batches = [[self._on_trial]]
        if batches:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                self._submit(batches)

    def _next_batch(self, threads: int) -> list[int]:
        share = len(self._waiting) // (_TASKS_PER_THREAD * max(threads, 2))  # small at the end, so that none idles
        size = max(1, min(self.pace.batch_size, share))
        # A task that holds a whole shard writes it, so shards are split only where they are too few or too slow.
        length, last = self._shards.length, self._shards.blocks(self._shards.holding(int(self._waiting[size - 1])))
        plenty = self._total >= 2 * length * max(threads, 2)
        if plenty and 0 < self.pace.block_seconds * length <= _MOST_SHARD_SECONDS:
            size = int(np.searchsorted(self._waiting, last.stop))
        batch, self._waiting = self._waiting[:size], self._waiting[size:]
        return batch.tolist()

    def _submit(self, batches: list[list[int]]) -> None:
        job, code = self._job_argument(), code_identity()
        graph = wave_graph(
            self._stage.name,
            (call_by_name("mcengine.engine.runtime.worker:run", code, job, self._packed(one)) for one in batches),
        )
        for future, indices in zip(self._client.get(graph, list(graph), sync=False), batches, strict=True):
            self._flying[future] = indices
            on_loop(self._client, _fetch(future, self._landed))

    def _job_argument(self) -> bytes | Future:
        """A large job is a task of its own, not scattered data, so that it outlives every worker."""
        if len(self._job) <= _MOST_INLINE_BYTES:
            return self._job
        if self._shared_job is None or self._shared_job.status in ("error", "cancelled"):
            self._shared_job = self._client.submit(bytes, self._job, pure=False)
        return self._shared_job

    def _packed(self, indices: list[int]) -> bytes:
        share_of = self._stage.block_inputs
        if share_of is None or self._workers_read_inputs:
            return pickle.dumps(Batch(indices))
        packed = _pickled(Batch(indices, [share_of(self._stage.block(index)) for index in indices]))
        self.pace.input_bytes = len(packed) // len(indices)
        return packed

    def collect(self, threads: int) -> Iterator[Outcome]:
        try:
            landed = [self._landed.get(timeout=0.25)]
        except queue.Empty:
            return
        landed += [self._landed.get() for _ in range(self._landed.qsize())]
        for future, result in landed:
            indices = self._flying.pop(future)
            if isinstance(result, Outcome):
                self._blames_in_a_row = 0
                self.pace.learn(result, len(indices), threads)
                if result.unread:
                    self._workers_read_inputs = False
                    self._again.append(result.unread)
                yield result
            elif isinstance(result, KilledWorker):
                yield from self._blame(indices, threads)
            elif future.status != "error" and (_is_cut_off(result) or self._client.status != "running"):
                self._again.append(indices)
            else:
                raise self._explained(future, result)
            future.release()

    def _blame(self, indices: list[int], threads: int) -> Iterator[Outcome]:
        self._blames_in_a_row += 1
        if indices == [self._on_trial]:
            self._killers += 1
            yield Outcome(failures={indices[0]: "Every worker that ran it died. It may need more memory."}, fatal=True)
        elif self._blamed.issuperset(indices):
            self._suspects += indices
        else:
            self._blamed.update(indices)
            self._again += ([index] for index in indices)
        hopeless = self._blames_in_a_row > 2 * _TASKS_PER_THREAD * max(threads, 2)
        if hopeless or (self._killers >= _MOST_KILLERS and self._suspects):
            raise RunError("Workers keep dying while they compute blocks. They may need more memory; see their logs.")

    def _explained(self, future: Future, error: Exception) -> RunError:
        if future.status != "error":
            return RunError(f"The scheduler cancelled the run: {error}")
        check_workers(self._client)
        return RunError(f"A worker could not start on the study: {type(error).__name__}: {error}")

    def close(self) -> None:
        """The scheduler forgets released tasks. Unlike `cancel`, this does not wait for it."""
        for future in [*self._flying, self._shared_job]:
            if future is not None:
                future.release()


def _is_cut_off(error: Exception) -> bool:
    """Whether a task was lost with the connection, or in a restart, and so may go again."""
    return isinstance(error, OSError) or str(getattr(error, "reason", "")).startswith("scheduler-")


def _pickled(value: Any) -> bytes:
    try:
        return cloudpickle.dumps(value)
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        raise InputError(f"The study cannot be sent to workers: {error}. Run it on threads, or mend that.") from None
