"""Where a store's bytes live. Every write is atomic."""

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import psutil

from mcengine.engine.claim import CLAIM_FOLDER, claimed
from mcengine.errors import InputError


class Writer(Protocol):
    def reachable(self) -> bool:
        """Whether this process can write to the claimed store itself, rather than to a look-alike."""

    def put(self, key: str, data: bytes) -> None: ...


class Storage(Protocol):
    """Bytes under slash-separated keys."""

    name: str
    """For messages. It holds no credentials."""

    def get(self, key: str) -> bytes | None: ...

    def children(self, prefix: str = "") -> list[str]:
        """The names directly under a prefix, the claim aside."""

    def delete(self, key: str) -> None:
        """Remove a key and everything under it."""

    def free_bytes(self) -> int | None: ...

    def claim(self) -> contextlib.AbstractContextManager[Writer]:
        """Become the only run that writes here."""


@dataclass(frozen=True)
class FolderWriter:
    """Writes by renaming out of this run's staging folder.

    Only the real store has that folder, and the next run removes it. So a worker can write neither to a look-alike
    path on its own host, nor after its run has died.
    """

    folder: str
    staging: str

    def reachable(self) -> bool:
        return os.access(self.staging, os.W_OK)

    def put(self, key: str, data: bytes) -> None:
        staged, target = f"{self.staging}/{uuid.uuid4().hex}", f"{self.folder}/{key}"
        with open(staged, "wb") as file:
            file.write(data)
        try:
            os.replace(staged, target)
        except FileNotFoundError:
            os.makedirs(os.path.dirname(target), exist_ok=True)
            os.replace(staged, target)


class FolderStorage:
    def __init__(self, location: str | os.PathLike[str]) -> None:
        self.name = os.fspath(location)
        self.folder = Path(os.path.abspath(os.path.expanduser(location)))
        try:
            if self.folder.exists() and not self.folder.is_dir():
                raise InputError(f"{self.name} is a file, not an mcengine store, and is left alone. Use another path.")
        except OSError as error:
            raise InputError(f"{self.name} cannot be a store: {error.strerror}. Use another path.") from None

    def get(self, key: str) -> bytes | None:
        try:
            with open(f"{self.folder}/{key}", "rb", buffering=0) as file:
                return file.read()
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None

    def children(self, prefix: str = "") -> list[str]:
        try:
            return [name for name in os.listdir(self.folder / prefix) if name != CLAIM_FOLDER]
        except (FileNotFoundError, NotADirectoryError):
            return []

    def delete(self, key: str) -> None:
        path = self.folder / key
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)

    def free_bytes(self) -> int:
        return shutil.disk_usage(next(path for path in (self.folder, *self.folder.parents) if path.exists())).free

    @contextlib.contextmanager
    def claim(self) -> Iterator[Writer]:
        try:
            self.folder.mkdir(exist_ok=True)
        except FileNotFoundError:
            raise InputError(
                f"The store {self.name} cannot be made: there is no folder {self.folder.parent}. Create it first."
            ) from None
        except OSError as error:
            raise InputError(f"The store {self.name} cannot be made: {error.strerror}. Use another path.") from None
        with claimed(self.folder, self.name) as staging:
            yield FolderWriter(str(self.folder), str(staging))


class MemoryStorage:
    """Its own writer, which only this process can reach."""

    name = "memory"

    def __init__(self) -> None:
        self._data: dict[str, bytes] = {}

    def get(self, key: str) -> bytes | None:
        return self._data.get(key)

    def put(self, key: str, data: bytes) -> None:
        self._data[key] = data

    def reachable(self) -> bool:
        return True

    def children(self, prefix: str = "") -> list[str]:
        start = f"{prefix}/" if prefix else ""
        return list({key[len(start) :].partition("/")[0] for key in self._data if key.startswith(start)})

    def delete(self, key: str) -> None:
        for stored in [stored for stored in self._data if stored == key or stored.startswith(f"{key}/")]:
            del self._data[stored]

    def free_bytes(self) -> int:
        return psutil.virtual_memory().available

    def claim(self) -> contextlib.AbstractContextManager[Writer]:
        return contextlib.nullcontext(self)


def open_storage(location: str | os.PathLike[str]) -> Storage:
    if not isinstance(location, str | os.PathLike) or not os.fspath(location):
        raise InputError(f"store = {location!r} is not a path. Give a path such as 'result.zarr'.")
    if "://" in os.fspath(location):
        raise InputError("A store must be a local path, not a URL.")
    return FolderStorage(location)
