"""Keeping an eye on a cluster: its workers' code, their number, and whether its scheduler still answers."""

import asyncio
import concurrent.futures
import contextlib
import datetime
import logging
import math
import operator
import pkgutil
import threading
import time
from collections.abc import Callable, Collection, Coroutine, Iterator
from dataclasses import dataclass
from typing import Any

from dask.task_spec import Task
from distributed import Client

from mcengine.engine.provenance import code_identity
from mcengine.engine.runtime.worker import TOPIC
from mcengine.errors import RunError

_POLL_SECONDS = 1.0
_CHECK_SECONDS = 15
_FIRST_NOTICE_SECONDS = 10.0
_GRACE_SECONDS = 10.0
_MOST_SILENT_SECONDS = 600.0
_MOST_PAUSED_SECONDS = 60.0
_STRANDED_POLLS = 5
_MOST_WORKERS_LISTED = 5

_log = logging.getLogger("mcengine")


def call_by_name(name: str, *arguments: Any) -> tuple[Any, ...]:
    """A call that unpickles without mcengine, and fails cleanly on a worker that lacks it."""
    return operator.call, Task(None, pkgutil.resolve_name, name), *arguments


def on_loop(client: Client, work: Coroutine[Any, Any, None]) -> concurrent.futures.Future[None]:
    """Start work on the client's event loop, without waiting for it."""
    loop: Any = client.loop
    return asyncio.run_coroutine_threadsafe(work, loop.asyncio_loop)


def check_workers(client: Client) -> None:
    """Refuse the workers that are there now and have other code. One too busy to answer is checked by its tasks."""
    question = Task(None, *call_by_name("mcengine.engine.provenance:code_identity"))
    try:
        answers = client.sync(_ask_workers, client, question, callback_timeout=_CHECK_SECONDS)
    except OSError:
        return
    others = {
        worker: answer if isinstance(answer, str) else f"no mcengine that it can use ({answer})"
        for worker, answer in sorted(answers.items())
        if answer != code_identity() and not isinstance(answer, OSError)
    }
    if others:
        lines = [f"  {worker} has {code}" for worker, code in others.items()][:_MOST_WORKERS_LISTED]
        heading = f"{len(others)} of {len(answers)} workers are refused, as their mcengine code is not this client's."
        fix = "Install the same code on every host and restart its workers, or stop those workers."
        raise RunError("\n".join([heading, f"  This client has {code_identity()}", *lines, fix]))


def has_workers(client: Client) -> bool:
    try:
        return bool(client.sync(_count_workers, client, callback_timeout=_CHECK_SECONDS)[0])
    except OSError:
        return False


async def _count_workers(client: Client) -> tuple[dict[str, int], set[str]]:
    """The threads of each worker that can take a task, and the workers that cannot."""
    everyone = await _ask_scheduler(client, "ncores")
    running = await _running_workers(client)
    return running, everyone.keys() - running.keys()


async def _running_workers(client: Client) -> dict[str, int]:
    scheduler: Any = client.scheduler
    try:
        return await _ask_scheduler(client, "ncores_running")
    except OSError:
        raise
    except Exception:  # the scheduler's public description says the same, at more cost
        known = (await scheduler.identity(n_workers=-1))["workers"]
        return {name: one["nthreads"] for name, one in known.items() if one.get("status") != "paused"}


async def _ask_scheduler(client: Any, question: str) -> dict[str, int]:
    """One that runs in the client's own thread answers without a message."""
    with contextlib.suppress(AttributeError, KeyError, TypeError):
        local = client.cluster.scheduler
        if local.loop is client.loop and local.status.name == client.status == "running":
            return dict(local.handlers[question]())
    return await getattr(client.scheduler, question)()


async def _ask_workers(client: Client, question: Task) -> dict[str, Any]:
    return await client.run(question, on_error="return")


@contextlib.contextmanager
def forwarded_messages(client: Client) -> Iterator[None]:
    """Log what workers log, each message once."""
    seen = set()

    def show(event: tuple[float, tuple[int, str]]) -> None:
        level, message = event[1]
        if message not in seen:
            seen.add(message)
            _log.log(level, "%s", message)

    client.subscribe_topic(TOPIC, show)
    try:
        yield
    finally:
        if client.status == "running":
            client.unsubscribe_topic(TOPIC)


@dataclass(frozen=True)
class Patience:
    """How long to go without a worker, and what to suggest meanwhile."""

    seconds: float = math.inf
    advice: str = "Start some, or stop with Ctrl-C."
    give_up_if_hopeless: Callable[[], None] = lambda: None
    """Raises once it is known that no worker will come."""


class _Spell:
    """Time since something last happened, with notices that come ever more seldom."""

    def __init__(self, first_notice: float) -> None:
        self._first_notice = first_notice
        self.end()

    def end(self) -> None:
        self._began, self._notice = time.monotonic(), self._first_notice

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._began

    def notice_due(self) -> bool:
        due = self.seconds >= self._notice
        if due:
            self._notice *= 4
        return due

    def __str__(self) -> str:
        return f"{self.seconds:.0f} s" if self.seconds < 120 else str(datetime.timedelta(seconds=round(self.seconds)))


class HealthCheck:
    """Polls on the client's event loop, so that no silent scheduler can block the caller."""

    def __init__(self, client: Client, patience: Patience) -> None:
        self.workers: dict[str, int] = {}
        """The threads of each worker that can take a task."""
        self.paused: set[str] = set()
        self.stranded: set[Any] = set()
        """The keys of tasks that workers have held through a pause of some seconds."""
        self._paused_polls: dict[str, int] = {}
        self._news = threading.Event()
        self.stall = _Spell(_MOST_SILENT_SECONDS)
        """To be ended whenever a task lands."""
        self._client, self._patience = client, patience
        self._address = client.scheduler.address if client.scheduler else "its address"
        self._silence, self._idleness = _Spell(3 * _FIRST_NOTICE_SECONDS), _Spell(_FIRST_NOTICE_SECONDS)
        self._pause = _Spell(math.inf)
        self._unreachable = False
        self._polling = on_loop(client, self._poll())

    @property
    def threads(self) -> int:
        return sum(self.workers.values())

    async def _poll(self) -> None:
        while True:
            try:
                # Usually nothing has changed, and one question is enough to tell.
                if self.paused or not self.workers or await _running_workers(self._client) != self.workers:
                    self.workers, self.paused = await _count_workers(self._client)
                await self._find_stranded()
            except Exception:
                self._unreachable = True
            else:
                self._unreachable = False
                self._silence.end()
                self._news.set()
            await asyncio.sleep(_POLL_SECONDS if self.workers else _POLL_SECONDS / 5)

    async def _find_stranded(self) -> None:
        self._paused_polls = {worker: self._paused_polls.get(worker, 0) + 1 for worker in self.paused}
        stuck = [worker for worker, polls in self._paused_polls.items() if polls > _STRANDED_POLLS]
        held: dict[str, Any] = {}
        if stuck:
            with contextlib.suppress(KeyError):  # one has just left
                held = await self._client.processing(stuck)
        self.stranded = {key for keys in held.values() for key in keys}

    def await_count(self) -> None:
        while not self._news.wait(_POLL_SECONDS / 4):
            self.check()

    def has_news(self) -> bool:
        """Whether the workers have been counted since this was last asked."""
        if news := self._news.is_set():
            self._news.clear()
        return news

    def close(self) -> None:
        with contextlib.suppress(RuntimeError):  # the loop has gone with its client
            self._polling.cancel()

    def check(self) -> None:
        """Say what the run is waiting for, and stop it once that is hopeless."""
        limit = _GRACE_SECONDS if self._unreachable else _MOST_SILENT_SECONDS
        if self._client.status in ("closing", "closed") or self._silence.seconds > limit:
            raise RunError(f"The connection to the scheduler at {self._address} was lost.")
        if self._silence.notice_due():
            _log.warning(f"The scheduler at {self._address} has not answered for {self._silence}. Still waiting.")
        if self.threads:
            self._idleness.end()
            self._pause.end()
            if self.stall.notice_due():
                _log.warning(f"No block has finished for {self.stall}. The workers may be busy, paused or cut off.")
            return
        self.stall.end()
        self._patience.give_up_if_hopeless()
        lack = f"The scheduler at {self._address} has had no workers for {self._idleness}"
        advice, most = self._patience.advice, self._patience.seconds
        if not self.paused:
            self._pause.end()
        elif self._pause.seconds > _POLL_SECONDS * 3:  # longer than a worker takes to leave
            lack = f"Dask has paused every worker ({listed(self.paused)}) for {self._pause}, for lack of memory"
            advice = "Give each 1 GB or more, or start them with --memory-limit 0."
            most = 0 if self._pause.seconds > _MOST_PAUSED_SECONDS else most
        if self._idleness.seconds > most:
            raise RunError(f"{lack}, so the run has stopped. {advice}")
        if self._idleness.notice_due():
            _log.warning(f"{lack}; waiting. {advice}")


def listed(workers: Collection[str]) -> str:
    more = len(workers) - _MOST_WORKERS_LISTED
    return ", ".join(sorted(workers)[:_MOST_WORKERS_LISTED]) + (f" and {more:,} more" if more > 0 else "")
