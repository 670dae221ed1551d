"""How a worker reaches a store in object storage, with its own credentials.

It only ever creates objects. So in the seconds before it sees that its run has ended, it can replace nothing.
"""

import contextlib
import logging
import math
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

from mcengine.engine.store.backends.base import Source, Staging
from mcengine.engine.store.backends.lease import holds
from mcengine.engine.store.backends.object_requests import Bucket, open_bucket, service_of
from mcengine.errors import InputError

TRUST_SECONDS = 4.0
"""How long one look at the lease serves a process."""
CONNECT_SECONDS = 10.0
PAUSE_SECONDS = 30.0
_MOST_RUNS_REMEMBERED = 16

_log = logging.getLogger("mcengine")


@dataclass(frozen=True)
class ObjectStaging(Staging):
    url: str
    generation: int
    run: str
    may_write: bool = True

    def write(self, items: Mapping[str, bytes]) -> None:
        if not self.may_write:
            raise PermissionError(f"Only the client writes to {self.url}, whose server ignores conditions on writes")
        _access(self).write(items)

    def source(self) -> Source:
        return _access(self).bucket()

    @contextlib.contextmanager
    def sharing(self, bucket: Bucket) -> Iterator[None]:
        """In the client's own process, tasks use its connection, and see at once that the run has ended."""
        access = _access(self, lambda _: bucket)
        try:
            yield
        finally:
            access.end()


class _Gate:
    """Remembers a fault, so that tasks do not each wait for it: for good, or for a pause if all was well before."""

    def __init__(self, action: str) -> None:
        self._action = action
        self._worked = False
        self._shut_until = -math.inf
        self._reason = ""

    def check(self) -> None:
        if time.monotonic() < self._shut_until:
            raise OSError(self._reason)

    @contextlib.contextmanager
    def attempt(self) -> Iterator[None]:
        self.check()
        try:
            yield
        except FileExistsError:
            raise
        except (OSError, InputError) as error:
            self.check()  # another thread has met it already
            self.shut(str(error), PAUSE_SECONDS if self._worked else math.inf)
            _log.info("%s. The client does that for it.", self._reason)
            raise OSError(self._reason) from None
        self._worked = True

    def shut(self, cause: str, seconds: float = math.inf) -> None:
        self._reason = f"This process cannot {self._action}: {cause.rstrip('.')}"
        self._shut_until = max(self._shut_until, time.monotonic() + seconds)


class _Access:
    """One process's way to one run's store, for all its threads."""

    def __init__(self, staging: ObjectStaging, connect: Callable[[str], Bucket]) -> None:
        self._staging, self._connect = staging, connect
        self._reaching, self._writing = _Gate(f"use {staging.url}"), _Gate(f"write to {staging.url}")
        self._bucket: Bucket | None = None
        self._seen = -math.inf
        self._turn = threading.Lock()
        self._look: threading.Thread | None = None
        self._deadline = 0.0

    def bucket(self) -> Bucket:
        """Only while the run is known to hold the store."""
        self._reaching.check()
        if not self._trusted():
            self._await_look()
            self._reaching.check()
        if self._bucket is None or not self._trusted():
            raise TimeoutError(f"{self._staging.url} has not answered in time")
        return self._bucket

    def write(self, items: Mapping[str, bytes]) -> None:
        self._writing.check()
        self.bucket().each(lambda key: self._create(key, items[key]), items)

    def end(self) -> None:
        self._reaching.shut("the run has ended")
        self._bucket = None

    def _create(self, key: str, data: bytes) -> None:
        bucket = self.bucket()
        with self._writing.attempt():
            bucket.create(key, data)

    def _trusted(self) -> bool:
        return abs(time.time() - self._seen) <= TRUST_SECONDS

    def _await_look(self) -> None:
        """In a thread, since the libraries try for minutes to get through a firewall. A late answer still counts."""
        with self._turn:
            if self._look is None:
                with contextlib.suppress(InputError):  # the look meets the same fault
                    service_of(self._staging.url).load()  # a slow import is not a silent server
            if not (self._look and self._look.is_alive()) and not self._trusted():
                self._deadline = time.monotonic() + CONNECT_SECONDS
                self._look = threading.Thread(target=self._look_at_lease, name="mcengine-access", daemon=True)
                self._look.start()
            look, deadline = self._look, self._deadline
        if look:
            look.join(max(deadline - time.monotonic(), 0))

    def _look_at_lease(self) -> None:
        with contextlib.suppress(OSError), self._reaching.attempt():
            bucket = self._bucket or self._connect(self._staging.url)
            if holds(bucket, self._staging.generation, self._staging.run):
                self._bucket, self._seen = bucket, time.time()
            else:
                self._reaching.shut("the run has ended, or the URL leads to another store from here")
                self._bucket = None


_accesses: dict[ObjectStaging, _Access] = {}
_accesses_turn = threading.Lock()


def _access(staging: ObjectStaging, connect: Callable[[str], Bucket] | None = None) -> _Access:
    with _accesses_turn:
        access = _accesses.pop(staging) if staging in _accesses else _Access(staging, connect or open_bucket)
        _accesses[staging] = access  # the last is the most recently used
        if len(_accesses) > _MOST_RUNS_REMEMBERED:
            del _accesses[next(iter(_accesses))]
        return access
