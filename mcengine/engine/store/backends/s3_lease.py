"""One run at a time in a store on S3: an object that its holder keeps rewriting, by conditional writes.

A holder writes to the store only while its last renewal is fresh, and another run takes over only once that renewal
is much older. Each judges by one clock, its own or the server's, so clocks need not agree.
"""

import contextlib
import email.utils
import json
import logging
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from dataclasses import dataclass

import psutil

from mcengine.engine.store.backends.base import CLAIM_FOLDER, signed, taken
from mcengine.engine.store.backends.s3_requests import Bucket, S3Error
from mcengine.errors import RunError

_KEY = f"{CLAIM_FOLDER}/lease"
RENEW_SECONDS = 4.0
FRESH_SECONDS = 12.0
EXPIRY_SECONDS = 30.0

_log = logging.getLogger("mcengine")


def _process_table() -> str:
    """Equal for two processes that can see each other. Containers may share a host name and yet not."""
    with contextlib.suppress(OSError), open("/proc/sys/kernel/random/boot_id") as boot:
        return f"{boot.read().strip()} {os.readlink('/proc/self/ns/pid')}"
    return f"{socket.gethostname()} {uuid.getnode()}"


@dataclass(frozen=True)
class Holder:
    etag: str
    age: float
    token: str = ""
    note: str = "unknown process"
    table: str = ""
    pid: int = 0

    @classmethod
    def of(cls, bucket: Bucket) -> "Holder | None":
        head = bucket.head(_KEY)
        if head is None:
            return None
        now = email.utils.parsedate_to_datetime(head["ResponseMetadata"]["HTTPHeaders"]["date"][:29])
        age = (now - head["LastModified"]).total_seconds()
        try:
            return cls(head["ETag"], age, **json.loads(head["Metadata"]["holder"]))
        except (KeyError, ValueError, TypeError):
            return cls(head["ETag"], age)

    @property
    def may_live(self) -> bool:
        if self.age > EXPIRY_SECONDS:
            return False
        try:
            return self.table != _process_table() or psutil.Process(self.pid).status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False


class Lease:
    def __init__(self, bucket: Bucket) -> None:
        self.note = ""
        self._bucket = bucket
        self._token = uuid.uuid4().hex
        self._turn = threading.RLock()
        self._etag: str | None = None
        self._renewed = 0.0
        self._lost = False

    @contextlib.contextmanager
    def held(self) -> Iterator["Lease"]:
        self._etag = self._outwait_holder()
        if not self._write():
            raise taken(self._bucket.url, "one that has just begun")
        ended = threading.Event()
        threading.Thread(target=self._keep, args=(ended,), name="mcengine-lease", daemon=True).start()
        try:
            yield self
        finally:
            ended.set()
            with self._turn, contextlib.suppress(OSError, RunError):
                try:
                    self.check()
                    self._bucket.delete([_KEY])
                finally:
                    self._lost = True

    def check(self) -> None:
        """Return only when it is safe to write."""
        # The wall clock, because a monotonic one stops while the machine sleeps.
        while self._lost or abs(time.time() - self._renewed) > FRESH_SECONDS:
            self._renew()

    def _outwait_holder(self) -> str | None:
        first = holder = Holder.of(self._bucket)
        if first and first.may_live:
            _log.info("Waiting up to %d s to see whether %s is still running.", EXPIRY_SECONDS, first.note)
        while first and holder and holder.may_live:
            if holder.etag != first.etag:
                raise taken(self._bucket.url, holder.note)
            time.sleep(RENEW_SECONDS / 4)
            holder = Holder.of(self._bucket)
        return holder.etag if holder else None

    def _write(self) -> bool:
        """False if the lease is no longer as it was last seen."""
        holder = {"token": self._token, "note": signed(self.note), "table": _process_table(), "pid": os.getpid()}
        condition = {"IfMatch": self._etag} if self._etag else {"IfNoneMatch": "*"}
        began = time.time()
        try:
            self._etag = self._bucket.put(_KEY, os.urandom(16), Metadata={"holder": json.dumps(holder)}, **condition)
        except S3Error as error:
            if not error.lost_race:
                raise
            found = Holder.of(self._bucket)
            if found is None or found.token != self._token:
                return False
            self._etag = found.etag  # an earlier write arrived, though its answer did not
        else:
            self._renewed = began
        return True

    def _renew(self) -> None:
        with self._turn:
            self._lost = self._lost or not self._write()
            if self._lost:
                raise RunError("Another run has taken the store over.")

    def _keep(self, ended: threading.Event) -> None:
        while not ended.wait(RENEW_SECONDS):
            with contextlib.suppress(OSError, RunError):  # `check` meets the same fault, and reports it
                self._renew()
