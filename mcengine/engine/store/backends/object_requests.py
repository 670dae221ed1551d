"""Objects under one prefix of S3, Google Cloud Storage or Azure Blob Storage, through fsspec.

Credentials come from each library's usual places. Errors give a code alone, as a server's text may quote them.
"""

import contextlib
import importlib
import logging
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from typing import Any, TypeVar

from mcengine.engine.store.backends.base import Source
from mcengine.errors import InputError

REQUESTS_AT_ONCE = 32
MOST_PENDING = 2 * REQUESTS_AT_ONCE
MOST_PENDING_BYTES = 256 * 2**20

_Item = TypeVar("_Item")


@dataclass(frozen=True)
class Service:
    name: str
    extra: str
    module: str
    file_system: str
    settings: str
    """Where its credentials come from, for messages."""
    options: dict[str, Any] = field(default_factory=dict)

    def load(self) -> Callable[..., Any]:
        try:
            return getattr(importlib.import_module(self.module), self.file_system)
        except Exception as error:  # mismatched versions raise all kinds
            package = self.module.partition(".")[0]
            raise InputError(
                f"A store on {self.name} needs {package}, whose import failed with "
                f"{type(error).__name__}. Install mcengine with its {self.extra} extra, or run "
                f"`pip install {package}`."
            ) from None


_S3 = Service(
    "S3",
    "s3",
    "s3fs",
    "S3FileSystem",
    "AWS_PROFILE, or AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and AWS_ENDPOINT_URL",
    {
        "max_concurrency": 1,  # or each read first asks for the size
        "config_kwargs": {
            "max_pool_connections": 2 * REQUESTS_AT_ONCE + 2,  # reads, writes and the lease never queue for one
            "retries": {"mode": "standard", "max_attempts": 4},
        },
    },
)
# The class that gcsfs exports would also ask Google's control API for the kind of bucket.
_GCS = Service("GCS", "gcs", "gcsfs.core", "GCSFileSystem", "GOOGLE_APPLICATION_CREDENTIALS, or gcloud's login")
_AZURE = Service(
    "Azure",
    "azure",
    "adlfs",
    "AzureBlobFileSystem",
    "AZURE_STORAGE_CONNECTION_STRING, or AZURE_STORAGE_ACCOUNT_NAME with AZURE_STORAGE_ACCOUNT_KEY or Azure's login",
    {"anon": False},
)
SERVICES = {"s3": _S3, "gs": _GCS, "gcs": _GCS, "az": _AZURE, "abfs": _AZURE, "abfss": _AZURE}
URL_FORMS = "s3://bucket/name.zarr, gs://bucket/name.zarr or az://container/name.zarr"

_AZURE_HOST = re.compile(r"([a-z0-9-]+)@([a-z0-9]+)\.(?:dfs|blob)\.core\.windows\.net")

# gcsfs logs a server's text, which Python prints where a logger has no handler.
logging.getLogger("gcsfs").addHandler(logging.NullHandler())


class Bucket(Source):
    deletes_at_once = REQUESTS_AT_ONCE

    def __init__(self, url: str) -> None:
        self.name = url.rstrip("/")
        self.service = service = service_of(url)
        bucket, _, prefix = url.partition("://")[2].rstrip("/").partition("/")
        account = {}
        if service is _AZURE and (host := _AZURE_HOST.fullmatch(bucket)):
            bucket, account = host[1], {"account_name": host[2]}
        if not re.fullmatch(r"[\w.-]+", bucket) or not re.fullmatch(r"[^@?#]+", prefix):
            raise InputError(
                f"A store's URL must be {URL_FORMS}, with no credentials or options in it. "
                f"Give those by {service.settings}."
            )
        self._bucket, self._prefix, self._root = bucket, prefix, f"{bucket}/{prefix}"
        self._files = self._request(
            service.load(), skip_instance_cache=True, use_listings_cache=False, **service.options, **account
        )
        if account and self._files.service_client.account_name != account["account_name"]:
            raise InputError(f"AZURE_STORAGE_CONNECTION_STRING names another account than {self.name}. Change one.")
        self._pool = ThreadPoolExecutor(REQUESTS_AT_ONCE, "mcengine-bucket")

    def _request(self, method: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        try:
            return method(*arguments, **options)
        except Exception as error:
            kind, code = _kind_and_code(error, self._root)
        # Outside the handler, so that the library's error is not chained to ours and sent along with it.
        raise kind(f"{self.service.name} request failed with {code}")

    def get(self, key: str) -> bytes | None:
        with contextlib.suppress(FileNotFoundError):
            return self._request(self._files.cat_file, f"{self._root}/{key}")
        return None

    def get_many(self, keys: Iterable[str]) -> Iterator[bytes | None]:
        """Reads as far ahead as the largest object so far allows."""
        reading: deque[Future[bytes | None]] = deque()
        ahead, largest = 8, 1
        try:
            for key in keys:
                reading.append(self._pool.submit(self.get, key))
                while len(reading) >= ahead:
                    data = reading.popleft().result()
                    largest = max(largest, len(data or b""))
                    ahead = min(MOST_PENDING, 2 * ahead, 2 + MOST_PENDING_BYTES // largest)
                    yield data
            while reading:
                yield reading.popleft().result()
        finally:
            for future in reading:
                future.cancel()

    def modified(self, key: str) -> float | None:
        """In seconds, by the server's clock."""
        with contextlib.suppress(FileNotFoundError):
            return self._request(self._files.modified, f"{self._root}/{key}").timestamp()
        return None

    def put(self, key: str, data: bytes) -> None:
        self._request(self._files.pipe_file, f"{self._root}/{key}", data)

    def create(self, key: str, data: bytes) -> None:
        """Raises FileExistsError, and changes nothing, if the key is taken."""
        self._request(self._files.pipe_file, f"{self._root}/{key}", data, mode="create")

    def names(self, folder: str = "") -> list[str]:
        """What is directly in a folder."""
        path = f"{self._root}/{folder}".rstrip("/")
        with contextlib.suppress(FileNotFoundError):
            found = self._request(self._files.ls, path, detail=False)
            names = (name[len(path) :].strip("/") for name in found if name.startswith(f"{path}/"))
            return list(dict.fromkeys(filter(None, names)))
        return []

    def keys_under(self, key: str) -> list[str]:
        """Every object below a key, or else its own."""
        path = f"{self._root}/{key}"
        with contextlib.suppress(FileNotFoundError):
            found = self._request(self._files.find, path)
            return [key + name[len(path) :] for name in found if f"{name}/".startswith(f"{path}/")]
        return []

    def delete(self, keys: list[str]) -> None:
        """At most `deletes_at_once` keys."""
        self.each(self._delete_one, keys)

    def _delete_one(self, key: str) -> None:
        with contextlib.suppress(FileNotFoundError):
            self._request(self._files.rm_file, f"{self._root}/{key}")

    def each(self, request: Callable[[_Item], None], items: Iterable[_Item]) -> None:
        """Side by side. None is still under way when the first fault is raised."""
        futures = [self._pool.submit(request, item) for item in items]
        wait(futures)
        for future in futures:
            future.result()


class _S3Bucket(Bucket):
    deletes_at_once = 1000

    def names(self, folder: str = "") -> list[str]:
        """Finding nothing, s3fs would list the parent, which for a new store may be a whole bucket."""
        if not folder:
            page = self._call("list_objects_v2", Prefix=f"{self._prefix}/", MaxKeys=1)
            if not page.get("Contents") and not page.get("IsTruncated"):
                return []
        return super().names(folder)

    def delete(self, keys: list[str]) -> None:
        """s3fs's own bulk delete takes keys for patterns, and says nothing of those that it was refused."""
        objects = [{"Key": f"{self._prefix}/{key}"} for key in keys]
        if refused := self._call("delete_objects", Delete={"Objects": objects, "Quiet": True}).get("Errors"):
            raise OSError(f"S3 request failed with {refused[0]['Code']}")

    def _call(self, method: str, **arguments: Any) -> dict[str, Any]:
        return self._request(self._files.call_s3, method, Bucket=self._bucket, **arguments)


def service_of(url: str) -> Service:
    return SERVICES[url.partition(":")[0]]


def open_bucket(url: str) -> Bucket:
    return (_S3Bucket if url.startswith("s3:") else Bucket)(url)


def _kind_and_code(error: Exception, root: str) -> tuple[type[OSError], str]:
    cause = error.__cause__ or error
    answer = getattr(cause, "response", None)
    if isinstance(answer, dict):
        code = answer.get("Error", {}).get("Code")
    elif str(error).startswith("Forbidden"):  # gcsfs has no class for it
        code = "Forbidden"
    else:
        code = getattr(cause, "error_code", None) or getattr(cause, "code", None)
    code = str(getattr(code, "value", code))
    if code == "None" or not re.fullmatch(r"[A-Za-z]{1,60}|\d{3}", code):
        code = type(cause).__name__
    if isinstance(error, FileExistsError) or code in ("PreconditionFailed", "ConditionalRequestConflict"):
        return FileExistsError, code
    if isinstance(error, FileNotFoundError) and code not in ("NoSuchBucket", "ContainerNotFound"):
        # What is missing may be a local file of credentials, and no object.
        return (FileNotFoundError if root in str(error.filename or root) else OSError), code
    return OSError, code
