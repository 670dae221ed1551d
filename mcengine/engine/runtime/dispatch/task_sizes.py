"""How many blocks go in a task, and how many tasks are out at once."""

import math

from distributed.system import MEMORY_LIMIT

from mcengine.engine.tasks import Outcome

SCHEDULER_SECONDS_PER_TASK = 0.004
MOST_BYTES_IN_FLIGHT = min(2 * 2**30, MEMORY_LIMIT // 4)
"""Of results on their way to the client. They wait on their workers, and are fetched a few at a time."""
INPUT_WEIGHT = 4
"""Inputs count for more, as the client and the scheduler hold them until their task is done."""
MOST_RETURNED_BYTES = 32 * 2**20
"""By one task, unless one block is larger."""

_USUAL_BLOCK_SECONDS = 0.1
_LEAST_TASK_SECONDS = 2.0  # the client and scheduler then take about 0.3% of it
_LAST_TASK_SECONDS = 0.4  # and about 1% of this
_LEAST_ROUNDS_LEFT = 1.5  # a task may wait on its worker for as long as another takes
_LEAST_SHARD_LIMIT_SECONDS = 10.0
_TASKS_PER_THREAD, _MOST_TASKS_PER_THREAD = 2, 24
_BACKLOG_SECONDS = 12.0  # Dask's adaptive scaling grows a cluster only while each thread has over 5 s of tasks
_WRITES_TO_RECOVER = 100


class Pace:
    """Tasks are long enough to leave the scheduler mostly free, and shorter towards the end, so that no thread idles.

    A wrong guess costs little: a worker hands back the rest of a task that runs long.
    """

    def __init__(self, blocks: int, shard_length: int, output_bytes: int, input_bytes: int, returning: bool) -> None:
        """`returning` is whether results pass through the client. Bytes are those of one block."""
        self.block_seconds = 0.0
        """Zero until a block has been timed."""
        self.input_bytes = input_bytes
        self.threads = 2
        self._blocks, self._shard_length, self._output_bytes = blocks, shard_length, output_bytes
        self._writes_owed = _WRITES_TO_RECOVER * returning

    @property
    def returning(self) -> bool:
        return self._writes_owed > 0

    @property
    def _seconds(self) -> float:
        return self.block_seconds or _USUAL_BLOCK_SECONDS

    @property
    def _round_seconds(self) -> float:
        """What the scheduler needs to give every thread a task."""
        return SCHEDULER_SECONDS_PER_TASK * self.threads

    def _most_blocks(self, each: int) -> float:
        """Where the bytes allow too few blocks for all threads, fewer threads get tasks of a useful length."""
        if not each:
            return math.inf
        allowed = MOST_BYTES_IN_FLIGHT / each
        balanced = math.sqrt(allowed * 2 * SCHEDULER_SECONDS_PER_TASK / self._seconds)
        return min(max(allowed / (_TASKS_PER_THREAD * self.threads), balanced), allowed / 4)

    def batch_size(self, waiting: int) -> int:
        wanted = max(_LEAST_TASK_SECONDS, 4 * self._round_seconds) / self._seconds
        rounds = max(_LEAST_ROUNDS_LEFT, 2 - self._round_seconds / 4)  # more even out more, where they are cheap
        share = waiting / (rounds * self.threads)
        if self.block_seconds:  # shorter tasks would only wait for the scheduler
            small_stage = math.sqrt(self._blocks * self._seconds * SCHEDULER_SECONDS_PER_TASK)
            shortest = max(min(self._round_seconds, small_stage), min(_LAST_TASK_SECONDS, 2 * small_stage))
            share = max(share, shortest / self._seconds)
        most = self._most_blocks(self.weight(1, 0))
        if self.returning:
            most = min(most, MOST_RETURNED_BYTES / self._output_bytes)
        return max(1, int(min(wanted + 0.5, share, most)))

    def keeps_shards_whole(self, size: int, waiting: int) -> bool:
        """A task that holds a whole shard writes it, so shards are split only where too few, too slow or too large.

        The last ones are shared out too, if their blocks are few enough bytes to pass through the client.
        """
        length = self._shard_length
        last_round = waiting < length * self.threads and waiting * self._output_bytes < MOST_BYTES_IN_FLIGHT / 8
        plenty = (self._blocks >= 2 * length * self.threads and not last_round) or 3 * size >= 2 * length
        fits = length <= 2 * self._most_blocks(INPUT_WEIGHT * self.input_bytes)
        return plenty and fits and length * self.block_seconds <= self.shard_limit

    @property
    def shard_limit(self) -> float:
        """The seconds of finished blocks that a worker may hold unsaved."""
        return max(_LEAST_SHARD_LIMIT_SECONDS, 8 * self._round_seconds)

    def time_limit(self, size: int) -> float:
        return max(2 * size * self._seconds, _LEAST_TASK_SECONDS)

    def window(self, size: int) -> int:
        """No task waits in the queue until a block has been timed: one of a guessed size could end the stage late."""
        if not self.block_seconds:
            return self.threads
        wanted = _BACKLOG_SECONDS / (size * self.block_seconds)
        return round(self.threads * min(max(wanted, _TASKS_PER_THREAD), _MOST_TASKS_PER_THREAD))

    def weight(self, blocks: int, loose: int) -> int:
        """What a task counts for against `MOST_BYTES_IN_FLIGHT`. Its `loose` blocks fill no shard."""
        return INPUT_WEIGHT * self.input_bytes * blocks + self._output_bytes * (blocks if self.returning else loose)

    def learn(self, outcome: Outcome) -> None:
        if outcome.unwritten or not outcome.reaches_store:
            self._writes_owed = _WRITES_TO_RECOVER
        elif outcome.done > len(outcome.loose):
            self._writes_owed = max(self._writes_owed - 1, 0)
        if outcome.done:
            seconds = max(outcome.seconds / outcome.done, 1e-6)
            anew = not self.block_seconds or seconds < self.block_seconds / 4  # the first ones may have compiled
            self.block_seconds = seconds if anew else (self.block_seconds + seconds) / 2
