"""Bringing tasks' results to the thread that runs the study."""

import asyncio
import contextlib
import queue
from collections.abc import Iterable, Iterator
from typing import Any

from distributed import Client, Future

from mcengine.engine.runtime.health import on_loop
from mcengine.engine.tasks import Outcome

_MOST_FETCHED_BYTES = 256 * 2**20


class Fetcher:
    """A result that carries data waits on its worker until the client has room for it."""

    def __init__(self, client: Client, most_bytes_each: int = 1) -> None:
        self._client = client
        self._room = asyncio.Semaphore(max(_MOST_FETCHED_BYTES // most_bytes_each, 2))
        self._landed: queue.SimpleQueue[tuple[Future, Any, bool]] = queue.SimpleQueue()
        self._fetches: set[asyncio.Task[None]] = set()

    def watch(self, futures: Iterable[Future]) -> None:
        on_loop(self._client, self._start(list(futures)))

    async def _start(self, futures: list[Future]) -> None:
        for future in futures:
            self._fetches.add(fetch := asyncio.create_task(self._fetch(future)))
            fetch.add_done_callback(self._fetches.discard)

    async def _fetch(self, future: Future) -> None:
        takes_room = False
        try:
            await future.exception()
            if future.status == "finished" and future.type is not Outcome:
                takes_room = await self._room.acquire()
            self._landed.put((future, await future, takes_room))
        except Exception as error:
            self._landed.put((future, error, takes_room))

    def landed(self, wait: float = 1.0) -> Iterator[tuple[Future, Any]]:
        """The results or errors that are here. With none, it waits up to `wait` seconds for one."""
        for _ in range(max(self._landed.qsize(), wait > 0)):
            try:
                future, result, took_room = self._landed.get(timeout=wait)
            except queue.Empty:
                return
            yield future, result
            if took_room:
                self._call(self._room.release)

    def close(self) -> None:
        self._call(lambda: [fetch.cancel() for fetch in self._fetches])

    def _call(self, function: Any) -> None:
        loop: Any = self._client.loop
        with contextlib.suppress(RuntimeError, AttributeError):  # the loop has gone with its client
            loop.add_callback(function)
