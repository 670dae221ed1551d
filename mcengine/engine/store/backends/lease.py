"""One run at a time in object storage.

A run takes the store by creating the next generation, `.claim/1`, `.claim/2` and so on, which only one can do. It then
keeps rewriting a heartbeat, and after each looks whether its generation is still the last. A run that takes over first
creates its generation, and then looks whether the heartbeat has changed. So one of the two always sees the other.

A holder writes to the store only while its last renewal is fresh, and another run takes over only once that renewal
is much older. Each judges by one clock, its own or the server's, so clocks need not agree.
"""

import contextlib
import json
import logging
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from dataclasses import asdict, dataclass

import psutil

from mcengine.engine.store.backends.base import CLAIM_FOLDER, signed, taken
from mcengine.engine.store.backends.object_requests import Bucket
from mcengine.errors import RunError

_HEARTBEAT = f"{CLAIM_FOLDER}/lease"
"""An older mcengine rewrites the same key, so each keeps the other out."""
RENEW_SECONDS = 4.0
FRESH_SECONDS = 12.0
EXPIRY_SECONDS = 30.0

_log = logging.getLogger("mcengine")


def _process_table() -> str:
    """Equal for two processes that can see each other. Containers may share a host name and yet not."""
    with contextlib.suppress(OSError), open("/proc/sys/kernel/random/boot_id", encoding="ascii") as boot:
        return f"{boot.read().strip()} {os.readlink('/proc/self/ns/pid')}"
    return f"{socket.gethostname()} {uuid.getnode()}"


def _key(generation: int) -> str:
    return f"{CLAIM_FOLDER}/{generation}"


def _last_generation(names: list[str]) -> int:
    return max((int(name) for name in names if name.isdecimal()), default=0)


@dataclass(frozen=True)
class _Signature:
    """The content of a generation, and of a heartbeat."""

    run: str = ""
    note: str = "unknown process"
    table: str = ""
    pid: int = 0
    nonce: str = ""

    @classmethod
    def of(cls, data: bytes | None) -> "_Signature":
        try:
            return cls(**json.loads(data or b""))
        except (ValueError, TypeError):
            return cls()

    @property
    def has_died(self) -> bool:
        try:
            return self.table == _process_table() and psutil.Process(self.pid).status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True
        except psutil.AccessDenied:  # another user's, on Windows or macOS
            return False


def holds(bucket: Bucket, generation: int, run: str) -> bool:
    """Whether the run has neither ended nor been taken over, as either removes its generation."""
    return _Signature.of(bucket.get(_key(generation))).run == run


@dataclass(frozen=True)
class Holder:
    """The last run to take the store, as another sees it."""

    generation: int
    heartbeat: bytes | None
    renewed: float
    """By the server's clock."""
    note: str
    has_died: bool

    @classmethod
    def of(cls, bucket: Bucket) -> "Holder | None":
        generation, heartbeat = _last_generation(bucket.names(CLAIM_FOLDER)), bucket.get(_HEARTBEAT)
        found = {_key(generation): bucket.get(_key(generation))} if generation else {}
        found = {key: data for key, data in (found | {_HEARTBEAT: heartbeat}).items() if data is not None}
        times = [when for when in map(bucket.modified, found) if when is not None]
        if not times:
            return None
        signatures = list(map(_Signature.of, found.values()))
        return cls(generation, heartbeat, max(times), signatures[-1].note, all(one.has_died for one in signatures))

    def may_live(self, now: float) -> bool:
        return not self.has_died and now - self.renewed <= EXPIRY_SECONDS


class Lease:
    def __init__(self, bucket: Bucket) -> None:
        self.note = ""
        self.run = uuid.uuid4().hex
        self.generation = 0
        self._bucket = bucket
        self._turn = threading.RLock()
        self._renewed = 0.0
        self._lost = False

    @contextlib.contextmanager
    def held(self) -> Iterator["Lease"]:
        ended = threading.Event()
        try:
            self._take(self._outwait_holder())
            threading.Thread(target=self._keep, args=(ended,), name="mcengine-lease", daemon=True).start()
            yield self
        finally:
            ended.set()
            with self._turn, contextlib.suppress(OSError, RunError):
                try:
                    self._release()
                finally:
                    self._lost = True

    def check(self) -> None:
        """Return only when it is safe to write."""
        if self._lost or not self._fresh():
            with self._turn:
                while self._lost or not self._fresh():
                    self._renew()

    def server_refuses_to_replace(self) -> bool:
        """Some servers ignore the condition that an object be new."""
        try:
            self._bucket.create(_key(self.generation), self._signature())
        except FileExistsError:
            return True
        return False

    def _fresh(self) -> bool:
        # The wall clock, because a monotonic one stops while the machine sleeps.
        return abs(time.time() - self._renewed) <= FRESH_SECONDS

    def _signature(self) -> bytes:
        signature = _Signature(self.run, signed(self.note), _process_table(), os.getpid(), uuid.uuid4().hex)
        return json.dumps(asdict(signature)).encode()

    def _server_time(self) -> float:
        key = f"{CLAIM_FOLDER}/clock-{self.run}"
        self._bucket.put(key, b"")
        now = self._bucket.modified(key)
        self._bucket.delete([key])
        if now is None:  # a new holder has cleared the folder
            raise self._just_taken()
        return now

    def _just_taken(self) -> Exception:
        return taken(self._bucket.name, "one that has just begun")

    def _outwait_holder(self) -> Holder | None:
        first = holder = Holder.of(self._bucket)
        if first is None or first.has_died:
            return first
        offset = self._server_time() - time.monotonic()
        if first.may_live(time.monotonic() + offset):
            _log.info("Waiting up to %d s to see whether %s is still running.", EXPIRY_SECONDS, first.note)
        while holder and holder.may_live(time.monotonic() + offset):
            if holder.generation > first.generation or holder.heartbeat not in (first.heartbeat, None):
                raise taken(self._bucket.name, holder.note)
            time.sleep(RENEW_SECONDS / 4)
            holder = Holder.of(self._bucket)
        return holder

    def _take(self, last: Holder | None) -> None:
        self.generation = last.generation + 1 if last else 1
        with contextlib.suppress(FileExistsError):  # it may be our own, from a request whose answer was lost
            self._bucket.create(_key(self.generation), self._signature())
        if not self._is_last() or self._bucket.get(_HEARTBEAT) not in (last and last.heartbeat, None):
            raise self._just_taken()
        if not self._beat():
            raise self._just_taken()
        names = self._bucket.names(CLAIM_FOLDER)
        earlier = [name for name in names if name.isdecimal() and int(name) < self.generation]
        for name in earlier + [name for name in names if name.startswith("clock-")]:
            self._bucket.delete([f"{CLAIM_FOLDER}/{name}"])

    def _is_last(self) -> bool:
        last = _last_generation(self._bucket.names(CLAIM_FOLDER))
        return last == self.generation and holds(self._bucket, self.generation, self.run)

    def _has_heartbeat(self) -> bool:
        return _Signature.of(self._bucket.get(_HEARTBEAT)).run == self.run

    def _beat(self) -> bool:
        began = time.time()
        self._bucket.put(_HEARTBEAT, self._signature())
        if not self._is_last():
            return False
        self._renewed = began
        return True

    def _renew(self) -> None:
        with self._turn:
            # After a silence the heartbeat may be another run's, and is then left alone.
            self._lost = self._lost or not ((self._fresh() or self._has_heartbeat()) and self._beat())
            if self._lost:
                raise RunError("The store was removed, or another run has taken the store over.")

    def _keep(self, ended: threading.Event) -> None:
        while not ended.wait(RENEW_SECONDS):
            with contextlib.suppress(OSError, RunError):  # `check` meets the same fault, and reports it
                self._renew()

    def _release(self) -> None:
        """Remove what is still this run's own, however far it got."""
        if not self.generation:
            return
        if holds(self._bucket, self.generation, self.run):
            self._bucket.delete([_key(self.generation)])
        elif _last_generation(self._bucket.names(CLAIM_FOLDER)):
            return  # even our own late heartbeat now speaks for the new holder
        if self._has_heartbeat():
            self._bucket.delete([_HEARTBEAT])
