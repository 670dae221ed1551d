"""A stage on 125 workers of 8 threads, in simulated time, with the engine's own sizing and cutting of tasks.

One processor does the work of the client and the scheduler. Its costs make the counts of tasks, and that processor's
time, agree with those of `benchmarks.bench_thousand_threads`. Workers never lack a processor.
"""

import heapq
import math
import random
from collections import deque

import numpy as np

from mcengine.engine.plan import Stage, Variable
from mcengine.engine.runtime.dispatch.backlog import Backlog
from mcengine.engine.runtime.dispatch.task_sizes import Pace
from mcengine.engine.store.shards import Shards
from mcengine.engine.tasks import Outcome

WORKERS, THREADS_EACH, HELD_EACH = 125, 8, 9
THREADS = WORKERS * THREADS_EACH
WAVE = 256
SUBMITTING, DISPATCHING, COLLECTING, STORING_A_BLOCK = 0.0008, 0.0005, 0.0012, 0.0005


class SimulatedStage:
    def __init__(self, block_seconds, seconds, shard_length, spread):
        """`seconds` is the work for each thread. Tasks' speeds have the standard deviation `spread`."""
        self.blocks = math.ceil(THREADS * seconds / block_seconds)
        stage = Stage("s", {"n": self.blocks}, {"n": 1}, {"x": Variable(("n",))}, dict)
        self.pace = Pace(self.blocks, shard_length, 4096, 0, returning=False)
        self.pace.threads = THREADS
        self.backlog = Backlog(np.arange(self.blocks), Shards(stage, shard_length, "stamp"), self.pace)
        self.block_seconds, self.length, self.spread = block_seconds, shard_length, spread
        self.random = random.Random(0)
        self.now, self.tasks, self.flying = 0.0, 0, 0
        self.queued, self.ends, self.landed = deque(), [], deque()
        self.held, self.running, self.waiting = [0] * WORKERS, [0] * WORKERS, [deque() for _ in range(WORKERS)]

    def busy(self):
        while self.backlog.count or self.flying:
            if self._submit() < WAVE and not self.landed:
                self._spend(max(self.ends[0][0] - self.now, 0) + 1e-9)
            for _ in range(len(self.landed)):
                self._collect(*self.landed.popleft())
        return self.blocks * self.block_seconds / THREADS / self.now

    def _submit(self):
        window = self.pace.window(self.pace.batch_size(self.backlog.count))
        room, count = min(window - self.flying, WAVE), 0
        while room >= WAVE // 4 and count < room and self.backlog.count:
            indices, count = self.backlog.take(), count + 1
            self.queued.append((indices, self.pace.time_limit(len(indices))))
        self.flying, self.tasks = self.flying + count, self.tasks + count
        self._spend(count * SUBMITTING)
        self._dispatch()
        return count

    def _dispatch(self):
        while self.queued and (least := min(self.held)) < HELD_EACH:
            worker = self.held.index(least)
            self._spend(DISPATCHING)
            self.held[worker] += 1
            self.waiting[worker].append(self.queued.popleft())
            self._start(worker, self.now)

    def _start(self, worker, at):
        if self.waiting[worker] and self.running[worker] < THREADS_EACH:
            indices, limit = self.waiting[worker].popleft()
            each = self.block_seconds * self.random.gauss(1, self.spread)
            late = range(math.ceil(limit / each), len(indices))
            done = next((place for place in late if indices[place] % self.length == 0), len(indices))
            self.running[worker] += 1
            heapq.heappush(self.ends, (at + done * each, worker, indices[:done], indices[done:], done * each))

    def _spend(self, seconds):
        self.now += seconds
        while self.ends and self.ends[0][0] <= self.now:
            at, worker, *outcome = heapq.heappop(self.ends)
            self.running[worker] -= 1
            self.landed.append((worker, *outcome))
            self._start(worker, at)

    def _collect(self, worker, done, left, seconds):
        self.held[worker] -= 1
        self.flying -= 1
        loose = min(-done[0] % self.length + (done[-1] + 1) % self.length, len(done))
        self._spend(COLLECTING + loose * STORING_A_BLOCK)
        self._dispatch()
        self.pace.learn(Outcome(done=len(done), seconds=seconds))
        self.backlog.put_back(left)
