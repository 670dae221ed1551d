"""From a store's location to its back end."""

import os
from pathlib import PurePath

from mcengine.engine.store.backends.base import Storage
from mcengine.engine.store.backends.folder import FolderStorage
from mcengine.engine.store.backends.object_requests import SERVICES, URL_FORMS
from mcengine.engine.store.backends.objects import ObjectStorage
from mcengine.errors import InputError
from mcengine.settings.locations import url_scheme


def open_storage(location: str | os.PathLike[str]) -> Storage:
    """A folder, or a prefix in object storage. No message repeats a URL, which could hold a secret."""
    path = os.fspath(location) if isinstance(location, str | os.PathLike) else None
    if not isinstance(path, str) or not path or "\0" in path:
        raise InputError(f"store = {location!r} is not a path. Give a path such as 'result.zarr'.")
    # pathlib drops a URL's second slash, and on Windows turns the others round.
    scheme, colon, rest = (location.as_posix() if isinstance(location, PurePath) else path).partition(":/")
    if colon and scheme in SERVICES:
        return ObjectStorage(f"{scheme}://{rest.lstrip('/')}")
    if path.startswith("file:///"):
        from urllib.request import url2pathname

        return FolderStorage(url2pathname(path.removeprefix("file://")))
    if other := url_scheme(path):
        raise InputError(f"A store cannot be a {other}:// URL. Give a local path, {URL_FORMS}.")
    return FolderStorage(location)
