"""Requests to S3 under one prefix. Errors give a code alone, as a server's own text may quote credentials."""

import contextlib
import re
from collections.abc import Iterator
from typing import Any

from mcengine.errors import InputError

REQUESTS_AT_ONCE = 32
_KEYS_A_REQUEST = 1000
_SETTINGS = {"max_pool_connections": REQUESTS_AT_ONCE + 2, "retries": {"mode": "standard", "max_attempts": 4}}


class S3Error(OSError):
    def __init__(self, code: str) -> None:
        super().__init__(f"S3 request failed with {code}")
        self.code = code

    @property
    def absent(self) -> bool:
        return self.code in ("404", "NoSuchKey")

    @property
    def lost_race(self) -> bool:
        """Whether a conditional write was turned down."""
        return self.absent or self.code in ("PreconditionFailed", "ConditionalRequestConflict")


@contextlib.contextmanager
def _coded_errors() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        answer = getattr(error.__cause__, "response", None)
        code = answer.get("Error", {}).get("Code") if isinstance(answer, dict) else None
        raise S3Error(code or type(error.__cause__ or error).__name__) from None


class Bucket:
    def __init__(self, path: str) -> None:
        """`path` is a URL without its ``s3://``. Credentials and the endpoint come from AWS's usual places."""
        self._bucket, _, self._prefix = path.rstrip("/").partition("/")
        if re.search(r"[@?#]", path) or not re.fullmatch(r"[\w.-]+", self._bucket) or not self._prefix:
            raise InputError(
                "An S3 store must be s3://bucket/name.zarr, with no credentials or options in it. "
                "Give those by AWS_PROFILE, or AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and AWS_ENDPOINT_URL."
            )
        self.url = f"s3://{self._bucket}/{self._prefix}"
        try:
            from s3fs import S3FileSystem
        except ImportError:
            raise InputError("A store on S3 needs s3fs. Install mcengine with its s3 extra.") from None
        with _coded_errors():
            self._files = S3FileSystem(skip_instance_cache=True, max_concurrency=1, config_kwargs=_SETTINGS)

    def _call(self, method: str, **arguments: Any) -> dict[str, Any]:
        with _coded_errors():
            return self._files.call_s3(method, Bucket=self._bucket, **arguments)

    def get(self, key: str) -> bytes | None:
        with _unless_absent(), _coded_errors():
            return self._files.cat_file(f"{self.url}/{key}")
        return None

    def head(self, key: str) -> dict[str, Any] | None:
        with _unless_absent():
            return self._call("head_object", Key=f"{self._prefix}/{key}")
        return None

    def put(self, key: str, data: bytes, **arguments: Any) -> str:
        """Returns the new object's ETag."""
        return self._call("put_object", Key=f"{self._prefix}/{key}", Body=data, **arguments)["ETag"]

    def names(self, folder: str, deep: bool = False) -> Iterator[str]:
        """What is directly in a folder; or with `deep`, every key below it."""
        start = f"{self._prefix}/{folder}/" if folder else f"{self._prefix}/"
        arguments = {"Prefix": start} if deep else {"Prefix": start, "Delimiter": "/"}
        while True:
            page = self._call("list_objects_v2", MaxKeys=_KEYS_A_REQUEST, **arguments)
            found = [item["Key"] for item in page.get("Contents", ())]
            found += [item["Prefix"].rstrip("/") for item in page.get("CommonPrefixes", ())]
            yield from filter(None, (key[len(start) :] for key in found))
            if not page.get("IsTruncated"):
                return
            arguments["ContinuationToken"] = page["NextContinuationToken"]

    def delete(self, keys: list[str]) -> None:
        for first in range(0, len(keys), _KEYS_A_REQUEST):
            objects = [{"Key": f"{self._prefix}/{key}"} for key in keys[first : first + _KEYS_A_REQUEST]]
            if refused := self._call("delete_objects", Delete={"Objects": objects, "Quiet": True}).get("Errors"):
                raise S3Error(refused[0]["Code"])


@contextlib.contextmanager
def _unless_absent() -> Iterator[None]:
    try:
        yield
    except S3Error as error:
        if not error.absent:
            raise
