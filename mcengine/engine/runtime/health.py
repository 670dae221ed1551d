"""Keeping an eye on a cluster: its workers' code, their number, and whether its scheduler still answers."""

import asyncio
import concurrent.futures
import contextlib
import datetime
import logging
import math
import operator
import pkgutil
import time
from collections.abc import Coroutine, Iterator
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
        self.threads = 0
        self.stall = _Spell(_MOST_SILENT_SECONDS)
        """To be ended whenever a task lands."""
        self._client, self._patience = client, patience
        self._address = client.scheduler.address if client.scheduler else "its address"
        self._silence, self._idleness = _Spell(3 * _FIRST_NOTICE_SECONDS), _Spell(_FIRST_NOTICE_SECONDS)
        self._unreachable = False
        self._polling = on_loop(client, self._poll())

    async def _poll(self) -> None:
        while True:
            try:
                self.threads = sum((await self._client.nthreads()).values())
            except Exception:
                self._unreachable = True
            else:
                self._unreachable = False
                self._silence.end()
            await asyncio.sleep(_POLL_SECONDS)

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
            if self.stall.notice_due():
                _log.warning(f"No block has finished for {self.stall}. The workers may be busy, paused or cut off.")
            return
        self.stall.end()
        lack = f"The scheduler at {self._address} has had no workers for {self._idleness}"
        if self._idleness.seconds > self._patience.seconds:
            raise RunError(f"{lack}, so the run has stopped. {self._patience.advice}")
        if self._idleness.notice_due():
            _log.warning(f"{lack}; waiting. {self._patience.advice}")
