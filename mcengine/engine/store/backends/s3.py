"""A store on S3. Only the client reads and writes it, so workers need no credentials and its lease fences them too."""

import contextlib
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor

from mcengine.engine.store.backends.base import CLAIM_FOLDER, Storage, Writer
from mcengine.engine.store.backends.s3_lease import Holder, Lease
from mcengine.engine.store.backends.s3_requests import REQUESTS_AT_ONCE, Bucket, S3Error
from mcengine.errors import InputError

_BACKLOG = 2 * REQUESTS_AT_ONCE


class S3Storage(Storage):
    reads_at_once = REQUESTS_AT_ONCE

    def __init__(self, path: str) -> None:
        try:
            self._bucket = Bucket(path)
            next(self._bucket.names(""), None)
        except S3Error as error:
            raise InputError(
                f"s3://{path} cannot be reached: {error}. "
                "Check that the bucket exists, and your AWS credentials, region and endpoint."
            ) from None
        self.name = self.location = self._bucket.url
        self._readers = ThreadPoolExecutor(REQUESTS_AT_ONCE, thread_name_prefix="mcengine-s3")

    def get(self, key: str) -> bytes | None:
        return self._bucket.get(key)

    def get_many(self, keys: Iterable[str]) -> Iterator[bytes | None]:
        reading: deque[Future[bytes | None]] = deque()
        for key in keys:
            reading.append(self._readers.submit(self.get, key))
            if len(reading) >= _BACKLOG:
                yield reading.popleft().result()
        yield from (future.result() for future in reading)

    def children(self, prefix: str = "") -> list[str]:
        return [name for name in self._bucket.names(prefix) if name != CLAIM_FOLDER]

    def holder(self) -> str | None:
        holder = Holder.of(self._bucket)
        return holder.note if holder and holder.may_live else None

    @contextlib.contextmanager
    def claim(self) -> Iterator[Writer]:
        with Lease(self._bucket).held() as lease, ThreadPoolExecutor(REQUESTS_AT_ONCE, "mcengine-s3") as pool:
            yield _S3Writer(self._bucket, lease, pool)


class _S3Writer(Writer):
    def __init__(self, bucket: Bucket, lease: Lease, pool: ThreadPoolExecutor) -> None:
        self._bucket, self._lease, self._pool = bucket, lease, pool
        self._writing: deque[Future[None]] = deque()

    def put(self, items: Mapping[str, bytes]) -> None:
        for key, data in items.items():
            self._writing.append(self._pool.submit(self._put, key, data))
            self._wait(leave=_BACKLOG)

    def _put(self, key: str, data: bytes) -> None:
        self._lease.check()
        self._bucket.put(key, data)

    def _wait(self, leave: int) -> None:
        try:
            while len(self._writing) > leave:
                self._writing.popleft().result()
        except Exception:
            for future in self._writing:
                future.cancel()
            raise

    def flush(self) -> None:
        self._wait(leave=0)

    def delete(self, key: str) -> None:
        self.delete_many([key, *(f"{key}/{name}" for name in self._bucket.names(key, deep=True))])

    def delete_many(self, keys: Iterable[str]) -> None:
        self._lease.check()
        self._bucket.delete(list(keys))

    def note(self, text: str) -> None:
        self._lease.note = text
