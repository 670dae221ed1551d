"""The blocks of a stage that no task has yet."""

from collections import deque

import numpy as np

from mcengine.engine.runtime.dispatch.task_sizes import Pace
from mcengine.engine.store.shards import Shards


class Backlog:
    def __init__(self, blocks: np.ndarray, shards: Shards, pace: Pace) -> None:
        self.count = len(blocks)
        self._runs, self._shards, self._pace = deque([blocks]), shards, pace

    def take(self) -> list[int]:
        """The blocks of the next task."""
        run, size = self._runs.popleft(), self._pace.batch_size(self.count)
        if size < len(run) and self._pace.keeps_shards_whole(size, self.count):
            last = self._shards.blocks(self._shards.holding(int(run[size - 1])))
            shorter, longer = np.searchsorted(run, [last.start, last.stop]).tolist()
            carries_data = self._pace.weight(1, 0) > 0
            size = shorter if shorter and longer - size > (0 if carries_data else size - shorter) else longer
        if size < len(run):
            self._runs.appendleft(run[size:])
        self.count -= len(run[:size])
        return run[:size].tolist()

    def put_back(self, indices: list[int]) -> None:
        """To be cut anew."""
        if indices:
            self._runs.appendleft(np.array(indices))
            self.count += len(indices)
