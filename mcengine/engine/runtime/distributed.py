"""Running blocks on a `distributed` cluster, a bounded number of tasks at a time."""

import contextlib
import pickle
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import cloudpickle
import numpy as np
from dask.task_spec import Task, TaskRef
from dask.typing import Key
from distributed import Client

from mcengine.engine.calls import Call, call_graph
from mcengine.engine.provenance import code_identity
from mcengine.engine.runtime.dispatch.failing_workers import Roster
from mcengine.engine.runtime.dispatch.fetching import Fetcher
from mcengine.engine.runtime.dispatch.graphs import submit_graph
from mcengine.engine.runtime.dispatch.submission import MOST_INLINE_BYTES, Submission
from mcengine.engine.runtime.health import HealthCheck, Patience, call_by_name, check_workers, forwarded_messages
from mcengine.engine.store.stages import OutOfReach
from mcengine.engine.tasks import QUEUED, Job, Outcome, merged, reduction_graph, wave_graph

T = TypeVar("T")


@dataclass
class Demand:
    """The work that is left in the present stage, for whatever sizes the cluster."""

    blocks: int = 0
    block_seconds: float = 0.0
    reductions: set[Any] = field(default_factory=set)
    """Those under way. They are short, so they keep the workers that there are and ask for no more."""


@dataclass(frozen=True)
class ClusterExecutor:
    client: Client
    patience: Patience = field(default_factory=Patience)
    demand: Demand = field(default_factory=Demand)
    roster: Roster = field(default_factory=Roster)
    expected_threads: int = 0
    """Of a cluster that is still starting, so that its first worker is not given a small stage whole."""

    @contextlib.contextmanager
    def checked(self) -> Iterator["ClusterExecutor"]:
        check_workers(self.client)
        with forwarded_messages(self.client):
            yield self

    def run(self, job: Job, blocks: np.ndarray, report: Callable[[Outcome], None]) -> None:
        self.demand.blocks = len(blocks)
        with (
            contextlib.closing(HealthCheck(self.client, self.patience)) as health,
            contextlib.closing(Submission(self.client, job, blocks, health, self.roster)) as submission,
        ):
            health.await_count()
            while self.demand.blocks:
                health.check()
                submission.top_up(self.expected_threads)
                for outcome in submission.collect():
                    health.stall.end()
                    self.demand.blocks -= outcome.done + len(outcome.failures)
                    self.demand.block_seconds = submission.pace.block_seconds
                    report(outcome)

    def reduce(self, name: str, leaf: Callable[[Any], T], items: Sequence[Any], merge: Callable[[T, T], T]) -> T:
        call = call_by_name("mcengine.engine.runtime.worker:call", code_identity())
        function, join = _sendable(leaf), _sendable(partial(merged, merge))
        shared = wave_graph(f"{name}-function", [(bytes, function)] if len(function) > MOST_INLINE_BYTES else [])
        argument = next(map(TaskRef, shared), function)
        graph, top = reduction_graph(name, ((*call, argument, pickle.dumps(item)) for item in items), (*call, join))
        return self._result(graph | shared, top)

    def evaluate(self, name: str, call: Call) -> Any:
        head = call_by_name("mcengine.engine.runtime.worker:call", code_identity())
        return self._result(*call_graph(name, call, lambda function: (*head, _sendable(function)), **QUEUED))

    def _result(self, graph: dict[Key, Task], top: Key) -> Any:
        with contextlib.ExitStack() as stack:
            health = stack.enter_context(contextlib.closing(HealthCheck(self.client, self.patience)))
            future = submit_graph(self.client, graph, top)
            stack.callback(future.release)
            self.demand.reductions.add(top)
            stack.callback(self.demand.reductions.discard, top)
            fetcher = stack.enter_context(contextlib.closing(Fetcher(self.client)))
            fetcher.watch([future])
            while not (landed := list(fetcher.landed())):
                health.check()
                if not health.stranded.isdisjoint(graph):
                    raise OutOfReach("a paused worker holds one of its tasks")
        ((_, result),) = landed
        if not isinstance(result, bytes):
            raise OutOfReach(str(result))
        return pickle.loads(result)


def _sendable(function: Callable[..., Any]) -> bytes:
    try:
        return cloudpickle.dumps(function)
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        raise OutOfReach(str(error)) from None
