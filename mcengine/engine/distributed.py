"""Running blocks on a `distributed` cluster, a bounded number of tasks at a time."""

import dataclasses
import logging
import queue
import warnings
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass

import cloudpickle
import numpy as np
from distributed import Client, Future, KilledWorker

from mcengine.engine.chunks import block_bytes
from mcengine.engine.provenance import code_digest
from mcengine.engine.storage import FolderWriter
from mcengine.engine.tasks import Batch, Job, Outcome, wave_graph
from mcengine.errors import RunError

_TASKS_PER_THREAD = 4
_SCHEDULER_SECONDS_PER_TASK = 0.004
_LEAST_TASK_SECONDS = 0.4
_MOST_TASK_BYTES = 32 * 2**20
_MOST_BLAMES = 3

_log = logging.getLogger("mcengine")


def unpack_job(client_code: str, pickled: bytes) -> Job:
    if code_digest() != client_code:
        raise RunError("A worker has other mcengine code than this client. Install the same code on every host.")
    return cloudpickle.loads(pickled)


@dataclass(frozen=True)
class ClusterExecutor:
    client: Client

    def run(self, job: Job, blocks: np.ndarray, report: Callable[[Outcome], None]) -> None:
        submission = _Submission(self.client, job, blocks)
        try:
            while submission.top_up():
                for outcome in submission.collect():
                    report(outcome)
        finally:
            submission.cancel()


class _Submission:
    """One stage's blocks on their way through a cluster."""

    def __init__(self, client: Client, job: Job, blocks: np.ndarray) -> None:
        self._client, self._stage, self._waiting = client, job.stage, blocks
        self._again: deque[int] = deque()
        self._blames: Counter[int] = Counter()
        self._flying: dict[Future, list[int]] = {}
        self._landed: queue.SimpleQueue[Future] = queue.SimpleQueue()
        self._batch_size = 1
        self._threads = self._count_threads()
        remote = Job(
            dataclasses.replace(job.stage, block_inputs=None, describe=None),
            job.writer if isinstance(job.writer, FolderWriter) else None,
        )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            # A task, not a scatter, so that the scheduler can make it again when every worker is replaced.
            self._job = client.submit(unpack_job, code_digest(), cloudpickle.dumps(remote), pure=False)

    def _count_threads(self) -> int:
        return sum(self._client.nthreads().values())

    def top_up(self) -> bool:
        """Submit a wave if there is room. False once nothing is left."""
        window = max(self._threads, 2) * _TASKS_PER_THREAD
        batches: list[list[int]] = []
        while len(self._flying) + len(batches) < window and (self._again or len(self._waiting)):
            batches.append([self._again.popleft()] if self._again else self._next_batch(window))
        if batches:
            graph = wave_graph(self._job, map(self._with_shares, batches))
            for future, indices in zip(self._client.get(graph, list(graph), sync=False), batches, strict=True):
                self._flying[future] = indices
                future.add_done_callback(self._landed.put)
        return bool(self._flying)

    def _next_batch(self, window: int) -> list[int]:
        size = max(1, min(self._batch_size, len(self._waiting) // window))  # small at the end, so that none idles
        batch, self._waiting = self._waiting[:size], self._waiting[size:]
        return batch.tolist()

    def _with_shares(self, indices: list[int]) -> Batch:
        share_of = self._stage.block_inputs
        return Batch(indices, [share_of(self._stage.block(index)) for index in indices] if share_of else ())

    def collect(self) -> list[Outcome]:
        try:
            landed = [self._landed.get(timeout=1)]
        except queue.Empty:
            self._check_cluster()
            return []
        while not self._landed.empty():
            landed.append(self._landed.get())
        return [self._outcome(future, self._flying.pop(future)) for future in landed]

    def _check_cluster(self) -> None:
        if self._client.status != "running":
            raise RunError("The connection to the scheduler was lost.")
        self._threads = self._count_threads()

    def _outcome(self, future: Future, indices: list[int]) -> Outcome:
        if future.cancelled():
            raise RunError("The scheduler was lost, or it cancelled the run.")
        try:
            outcome: Outcome = future.result()
        except KilledWorker:
            return self._after_deaths(indices)
        self._resize(outcome.seconds / len(indices))
        return outcome

    def _after_deaths(self, indices: list[int]) -> Outcome:
        """Every task on a dying worker is blamed, so each block gets further tries of its own."""
        self._blames.update(indices)
        self._again.extend(index for index in indices if self._blames[index] < _MOST_BLAMES)
        guilty = [index for index in indices if self._blames[index] >= _MOST_BLAMES]
        return Outcome(failures=dict.fromkeys(guilty, "Every worker that ran it died. It may need more memory."))

    def _resize(self, block_seconds: float) -> None:
        """Tasks long enough to keep the scheduler under half busy, growing gradually since cells differ in cost."""
        target = max(_LEAST_TASK_SECONDS, 2 * _SCHEDULER_SECONDS_PER_TASK * self._threads)
        most = min(2 * self._batch_size, _MOST_TASK_BYTES // block_bytes(self._stage))
        self._batch_size = max(1, min(most, round(target / max(block_seconds, 1e-6))))

    def cancel(self) -> None:
        if self._client.status == "running":
            self._client.cancel([*self._flying, self._job])
