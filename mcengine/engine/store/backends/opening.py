"""From a store's location to its back end."""

import os
import re
import urllib.parse

from mcengine.engine.store.backends.base import Storage
from mcengine.engine.store.backends.folder import FolderStorage
from mcengine.errors import InputError


def open_storage(location: str | os.PathLike[str]) -> Storage:
    """A folder, or an ``s3://bucket/prefix``. No message repeats a URL, which could hold a secret."""
    path = os.fspath(location) if isinstance(location, str | os.PathLike) else None
    if not isinstance(path, str) or not path or "\0" in path:
        raise InputError(f"store = {location!r} is not a path. Give a path such as 'result.zarr'.")
    if path.startswith("s3:/"):  # pathlib drops the second slash
        from mcengine.engine.store.backends.s3 import S3Storage

        return S3Storage(path.removeprefix("s3:").lstrip("/"))
    if path.startswith("file:///"):
        return FolderStorage(urllib.parse.unquote(path.removeprefix("file://")))
    if scheme := re.match(r"([\w+:.-]+)://", path):
        raise InputError(f"A store cannot be a {scheme[1]}:// URL. Give a local path, or s3://bucket/name.zarr.")
    return FolderStorage(location)
