"""A store in object storage, as the client has it. Only the client replaces or deletes an object."""

import contextlib
import itertools
import time
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor

from mcengine.engine.store.backends.base import CLAIM_FOLDER, Staging, Storage, Writer
from mcengine.engine.store.backends.lease import Holder, Lease
from mcengine.engine.store.backends.object_requests import (
    MOST_PENDING,
    MOST_PENDING_BYTES,
    REQUESTS_AT_ONCE,
    Bucket,
    open_bucket,
    service_of,
)
from mcengine.engine.store.backends.object_staging import ObjectStaging
from mcengine.errors import InputError


class ObjectStorage(Storage):
    def __init__(self, url: str) -> None:
        try:
            self._bucket = open_bucket(url)
            self._bucket.names()
            self._bucket.get(f"{CLAIM_FOLDER}/0")  # Azure's listing does not tell that a container is missing
        except OSError as error:
            raise _unreachable(url, error) from None
        self.name = self.location = self._bucket.name

    def get(self, key: str) -> bytes | None:
        return self._bucket.get(key)

    def get_many(self, keys: Iterable[str]) -> Iterator[bytes | None]:
        return self._bucket.get_many(keys)

    def children(self, prefix: str = "") -> list[str]:
        return [name for name in self._bucket.names(prefix) if name != CLAIM_FOLDER]

    def holder(self) -> str | None:
        holder = Holder.of(self._bucket)
        return holder.note if holder and holder.may_live(time.time()) else None  # the server's time costs a write

    @contextlib.contextmanager
    def claim(self) -> Iterator[Writer]:
        with contextlib.ExitStack() as stack:
            try:
                lease = stack.enter_context(Lease(self._bucket).held())
            except FileNotFoundError as error:  # on GCS, a missing bucket reads as an empty one
                raise _unreachable(self.name, error) from None
            staging = ObjectStaging(self.location, lease.generation, lease.run, lease.server_refuses_to_replace())
            stack.enter_context(staging.sharing(self._bucket))
            pool = stack.enter_context(ThreadPoolExecutor(REQUESTS_AT_ONCE, "mcengine-writer"))
            yield _ObjectWriter(self._bucket, lease, pool, staging)


def _unreachable(url: str, error: OSError) -> InputError:
    return InputError(
        f"{url} cannot be reached: {error}. Check that the bucket exists, and your credentials and endpoint: "
        f"{service_of(url).settings}."
    )


class _ObjectWriter(Writer):
    def __init__(self, bucket: Bucket, lease: Lease, pool: ThreadPoolExecutor, staging: Staging) -> None:
        self.staging = staging
        self._bucket, self._lease, self._pool = bucket, lease, pool
        self._writing: deque[tuple[Future[None], int]] = deque()

    def put(self, items: Mapping[str, bytes]) -> None:
        for key, data in items.items():
            self._writing.append((self._pool.submit(self._put, key, data), len(data)))
            self._wait(leave=MOST_PENDING)

    def _put(self, key: str, data: bytes) -> None:
        self._lease.check()
        self._bucket.put(key, data)

    def _wait(self, leave: int) -> None:
        try:
            while len(self._writing) > leave or sum(size for _, size in self._writing) > MOST_PENDING_BYTES:
                self._writing.popleft()[0].result()
        except BaseException:
            for future, _ in self._writing:
                future.cancel()
            raise

    def flush(self) -> None:
        self._wait(leave=0)

    def delete(self, key: str) -> None:
        self.flush()
        self.delete_many(self._bucket.keys_under(key))

    def delete_many(self, keys: Iterable[str]) -> None:
        self.flush()  # or an earlier write could arrive after its removal
        left = iter(keys)
        while batch := list(itertools.islice(left, self._bucket.deletes_at_once)):
            self._lease.check()
            self._bucket.delete(batch)

    def note(self, text: str) -> None:
        self._lease.note = text
