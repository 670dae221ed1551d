"""Submitting a stage's blocks, and submitting again those that are lost, left or failed."""

import pickle
from collections import Counter, defaultdict, deque
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import cloudpickle
import numpy as np
from distributed import Client, Future, KilledWorker

from mcengine.engine.provenance import code_identity
from mcengine.engine.runtime.dispatch import task_sizes
from mcengine.engine.runtime.dispatch.backlog import Backlog
from mcengine.engine.runtime.dispatch.failing_workers import Roster
from mcengine.engine.runtime.dispatch.fetching import Fetcher
from mcengine.engine.runtime.dispatch.graphs import submit_graph
from mcengine.engine.runtime.health import HealthCheck, call_by_name, check_workers, listed
from mcengine.engine.tasks import Batch, Job, Outcome, wave_graph
from mcengine.errors import InputError, RunError

MOST_INLINE_BYTES = 32 * 2**10
_MOST_IN_A_WAVE = 256
_MOST_KILLERS = _MOST_LOSSES = 3
_BLAMES_PER_THREAD = 8
_PINNED_PER_THREAD = 3
_WAIT_SECONDS, _STEADY_WAIT_SECONDS = 0.25, 1.0
"""Between looks at the workers. The longer is for when all have joined and have tasks."""


class UnsendableError(InputError):
    """Raised before any block of the stage has run."""


@dataclass(frozen=True)
class _Task:
    indices: list[int]
    errors: dict[str, str] = field(default_factory=dict)
    """The last line of what each worker that has failed these blocks raised."""
    failed: Outcome | None = None
    """The latest such failure."""
    worker: str | None = None
    """Dask chooses, unless some worker must be avoided."""
    weight: int = 0
    losses: int = 0
    """How many such chosen workers have gone while they held it. Dask counts this only for the tasks that it places."""


class Submission:
    """One stage's blocks on their way through a cluster.

    Dask gives a task up once several of its workers have died, and blames all the tasks that they held. The blocks of
    such a task go again one to a task, and if blamed again, last and alone. Only a block blamed then has failed.
    """

    def __init__(self, client: Client, job: Job, blocks: np.ndarray, health: HealthCheck, roster: Roster) -> None:
        self._client, self._health, self._roster = client, health, roster
        self._stage, self._shards, self._workers_read_inputs = job.stage, job.shards, job.workers_read_inputs
        try:
            self._job = _pickled(job.for_workers())
        except InputError as error:
            raise UnsendableError(str(error)) from None
        self._shared_job: Future | None = None
        each = job.shards.block_bytes
        self.pace = task_sizes.Pace(len(blocks), job.shards.length, each, 0, returning=job.staging is None)
        self._fetcher = Fetcher(client, max(min(task_sizes.MOST_RETURNED_BYTES, each * len(blocks)), each))
        self._backlog = Backlog(blocks, job.shards, self.pace)
        self._again: deque[_Task] = deque()
        self._failed: list[_Task] = []
        self._flying: dict[Future, _Task] = {}
        self._weight = 0
        self._wave_was_full = False
        self._blamed: set[int] = set()
        self._suspects: deque[int] = deque()
        self._on_trial: int | None = None
        self._killers = self._blames_in_a_row = 0
        self._measure_inputs(int(blocks[0]))
        self._probing = not self.pace.returning and each * len(blocks) > task_sizes.MOST_BYTES_IN_FLIGHT
        """A stage whose results could swamp the client first asks, with an empty task, whether they will come to it."""

    def top_up(self, expected_threads: int) -> None:
        """Submit a wave, once there is room for a good many tasks."""
        present = self._health.workers
        if self._client.status != "running" or self._failed or self._roster.awaits_another(present):
            return
        usable = self._roster.usable(present)
        pinned = usable if len(usable) < len(present) else ()
        threads = max(sum(present[worker] for worker in usable), 2)
        self.pace.threads = max(threads, expected_threads)
        window = self.pace.window(self.pace.batch_size(self._backlog.count)) * threads // self.pace.threads
        window = min(window, _PINNED_PER_THREAD * threads) if pinned else window
        room = min(window - len(self._flying), _MOST_IN_A_WAVE)
        tasks = []
        if self._probing:
            tasks = [] if self._flying else [self._weighed(_Task([]))]
        elif room >= min(window // 4, _MOST_IN_A_WAVE // 4):
            while len(tasks) < room and (self._again or self._backlog.count):
                task = self._again.popleft() if self._again else _Task(self._backlog.take())
                if not self._has_room_for(task):
                    self._again.appendleft(task)
                    break
                tasks.append(self._weighed(task))
        if not (tasks or self._flying) and self._suspects:
            self._on_trial = self._suspects.popleft()
            tasks = [self._weighed(_Task([self._on_trial]))]
        self._submit(tasks, pinned)

    def _weight_of(self, task: _Task) -> int:
        """Only the shards at a task's two ends are counted as split, which is so but for gaps after a resume."""
        indices, loose = task.indices, 0
        for span in {self._shards.blocks(self._shards.holding(end)) for end in indices[:1] + indices[-1:]}:
            held = sum(index in span for index in {*indices[: len(span)], *indices[-len(span) :]})
            loose += held if held < len(span) else 0
        return self.pace.weight(len(indices), loose)

    def _has_room_for(self, task: _Task) -> bool:
        return not self._weight or self._weight + self._weight_of(task) <= task_sizes.MOST_BYTES_IN_FLIGHT

    def _weighed(self, task: _Task) -> _Task:
        task = replace(task, weight=self._weight_of(task))
        self._weight += task.weight
        return task

    def _submit(self, tasks: list[_Task], among: Collection[str], priority: int = 0) -> None:
        """Each task goes to the least loaded worker `among` some, or else to Dask's queue."""
        by_worker: dict[str | None, list[_Task]] = defaultdict(list)
        load = Counter(task.worker for task in self._flying.values()) if tasks and among else Counter()
        for task in tasks:
            worker = min(among, key=lambda one: load[one] / self._health.workers.get(one, 1), default=None)
            load[worker] += 1
            by_worker[worker].append(replace(task, worker=worker))
        for worker, wave in by_worker.items():
            call = call_by_name("mcengine.engine.runtime.worker:run", code_identity(), self._job_argument())
            graph = wave_graph(self._stage.name, ((*call, self._packed(task.indices)) for task in wave))
            futures = submit_graph(self._client, graph, list(graph), workers=worker, priority=priority, fifo_timeout=0)
            self._flying.update(zip(futures, wave, strict=True))
            self._fetcher.watch(futures)
        self._wave_was_full = len(tasks) == _MOST_IN_A_WAVE

    def _job_argument(self) -> bytes | Future:
        """A large job is a task of its own, not scattered data, so that it outlives every worker."""
        if len(self._job) <= MOST_INLINE_BYTES:
            return self._job
        if self._shared_job is None or self._shared_job.status in ("error", "cancelled"):
            graph = wave_graph(f"{self._stage.name}-inputs", [(bytes, self._job)])
            self._shared_job = submit_graph(self._client, graph, next(iter(graph)))
        return self._shared_job

    def _measure_inputs(self, index: int) -> None:
        if self._stage.block_inputs and not self._workers_read_inputs:
            self._packed([index])

    def _packed(self, indices: list[int]) -> bytes:
        limits = self.pace.time_limit(len(indices)), self.pace.shard_limit, task_sizes.MOST_RETURNED_BYTES
        share_of = self._stage.block_inputs
        if share_of is None or self._workers_read_inputs or not indices:
            return pickle.dumps(Batch(indices, (), *limits))
        packed = _pickled(Batch(indices, [share_of(self._stage.block(index)) for index in indices], *limits))
        self.pace.input_bytes = len(packed) // len(indices)
        return packed

    def collect(self) -> Iterator[Outcome]:
        is_steady = not self._failed and len(self._flying) >= self._health.threads >= self.pace.threads
        wait = _STEADY_WAIT_SECONDS if is_steady else _WAIT_SECONDS
        for future, result in self._fetcher.landed(0 if self._wave_was_full else wait):
            if future not in self._flying:
                continue
            task = self._forget(future)
            if isinstance(result, Outcome):
                yield self._reviewed(task, result)
            elif isinstance(result, KilledWorker):
                yield from self._blame(task.indices)
            elif future.status != "error" and (_is_cut_off(result) or self._client.status != "running"):
                self._again.append(task)
            else:
                raise self._explained(future, result)
            future.release()
        self._wave_was_full = False
        yield from self._recall()
        yield from self._retry_elsewhere()

    def _forget(self, future: Future) -> _Task:
        task = self._flying.pop(future)
        self._weight -= task.weight
        return task

    def _reviewed(self, task: _Task, outcome: Outcome) -> Outcome:
        """Without the failures, which are first tried on other workers."""
        self._blames_in_a_row, self._probing = 0, False
        self.pace.learn(outcome)
        self._roster.record(outcome.worker, outcome.done, len(outcome.failures))
        if outcome.done and task.errors:
            self._roster.convict(task.errors, outcome.done)
        if outcome.unread and self._workers_read_inputs:
            self._workers_read_inputs = False
            self._measure_inputs(outcome.unread[0])
        if rest := sorted([*outcome.unread, *outcome.left]):
            if task.errors:
                self._failed.append(replace(task, indices=rest))
            else:
                self._backlog.put_back(rest)
        if outcome.failures:
            error = next(iter(outcome.failures.values())).strip().splitlines()[-1]
            known = (task.failed.failures if task.failed else {}) | outcome.failures
            failed = Outcome(failures=known, unstarted=outcome.unstarted)
            self._failed.append(_Task(sorted(outcome.failures), task.errors | {outcome.worker: error}, failed))
            outcome.failures = {}
        return outcome

    def _retry_elsewhere(self) -> Iterator[Outcome]:
        present = self._health.workers
        if not self._failed or not present or self._client.status != "running" or self._roster.awaits_another(present):
            return
        tasks, self._failed = self._failed, []
        for task in tasks:
            assert task.failed is not None
            if len(self._flying) >= 2 * self.pace.window(1) or not self._has_room_for(task):
                self._failed.append(task)
            elif among := self._roster.next_to_try(task.errors, present):
                self._submit([self._weighed(task)], among, priority=1)
            elif task.failed.unstarted:
                raise RunError(f"A worker could not start on the study: {[*task.errors.values()][-1]}")
            else:
                self._roster.acquit(task.errors, len(task.indices))
                tracebacks, where = task.failed.failures, listed(task.errors)
                failures = {index: f"{tracebacks[index].rstrip()} (on {where})" for index in task.indices}
                yield Outcome(failures=failures, fatal=self._roster.is_settled(task.errors))

    def _recall(self) -> Iterator[Outcome]:
        """Dask leaves a task with a paused worker, and one that is meant for a worker that has gone."""
        health = self._health
        if not health.has_news():
            return
        for future, task in list(self._flying.items()):
            away = task.worker is not None and task.worker not in health.workers
            if away or future.key in health.stranded:
                self._forget(future)
                future.release()
                losses = task.losses + (away and task.worker not in health.paused)
                if losses > _MOST_LOSSES:
                    yield from self._blame(task.indices)
                else:
                    self._again.append(replace(task, losses=losses))

    def _blame(self, indices: list[int]) -> Iterator[Outcome]:
        self._blames_in_a_row += 1
        if indices == [self._on_trial]:
            self._killers += 1
            yield Outcome(failures={indices[0]: "Every worker that ran it died. It may need more memory."}, fatal=True)
        elif self._blamed.issuperset(indices):
            self._suspects += indices
        else:
            self._blamed.update(indices)
            self._again += (_Task([index]) for index in indices)
        hopeless = self._blames_in_a_row > _BLAMES_PER_THREAD * self.pace.threads
        if hopeless or (self._killers >= _MOST_KILLERS and self._suspects):
            raise RunError("Workers keep dying while they compute blocks. They may need more memory; see their logs.")

    def _explained(self, future: Future, error: Exception) -> RunError:
        if future.status != "error":
            return RunError(f"The scheduler cancelled the run: {error}")
        check_workers(self._client)
        return RunError(f"A worker could not start on the study: {type(error).__name__}: {error}")

    def close(self) -> None:
        """The scheduler forgets released tasks. Unlike `cancel`, this does not wait for it."""
        self._fetcher.close()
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
