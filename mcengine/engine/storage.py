"""Where a store's bytes live. Every write is atomic."""

import contextlib
import errno
import os
import re
import shutil
import tempfile
import threading
import urllib.parse
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from mcengine.engine.claim import CLAIM_FOLDER, claimed, holder_of, write_note
from mcengine.errors import InputError, RunError

_MOST_BYTES_IN_MEMORY = 128 * 2**20


class Writer(Protocol):
    """A claim on a store, and the only way to change it."""

    staging: "Staging | None" = None
    """How other threads and processes may write too."""

    def put(self, items: Mapping[str, bytes]) -> None:
        """The items may arrive later, and in any order."""

    def flush(self) -> None:
        """Wait until all that was put has arrived."""
        return

    def delete(self, key: str) -> None:
        """Remove a key and everything under it."""

    def note(self, text: str) -> None:
        """Tell those who ask for the store's `holder`."""
        return


class Source(Protocol):
    """Bytes under slash-separated keys."""

    name: str
    """For messages. It holds no credentials."""
    reads_at_once: int = 1

    def get(self, key: str) -> bytes | None: ...

    def get_many(self, keys: Iterable[str]) -> Iterator[bytes | None]:
        """In order, holding only a few at a time."""
        return map(self.get, keys)


class Storage(Source, Protocol):
    """A store's place."""

    location: str
    """Its absolute path, or its URL."""

    def children(self, prefix: str = "") -> list[str]:
        """The names directly under a prefix, the claim aside."""

    def free_bytes(self) -> int | None:
        return None

    def holder(self) -> str | None:
        """The live run that has the claim, in words."""
        return None

    def claim(self) -> contextlib.AbstractContextManager[Writer]:
        """Become the only run that writes here."""


@dataclass(frozen=True)
class Staging:
    """Writes by renaming out of one run's staging folder.

    Only the real store has that folder, and the next run removes it. So a worker can write neither to a look-alike
    path on its own host, nor after its run has died.
    """

    folder: str
    path: str

    def write(self, items: Mapping[str, bytes]) -> None:
        staged = f"{self.path}/{os.urandom(12).hex()}"
        for key, data in items.items():
            with open(staged, "wb") as file:
                file.write(data)
            target = f"{self.folder}/{key}"
            try:
                os.replace(staged, target)
            except FileNotFoundError:
                os.stat(staged)  # makes no folders if it is the claim that has gone
                os.makedirs(os.path.dirname(target), exist_ok=True)
                os.replace(staged, target)


class _FolderWriter(Writer):
    staging: Staging

    def __init__(self, staging: Staging, lock: int) -> None:
        self.staging, self._lock = staging, lock

    def put(self, items: Mapping[str, bytes]) -> None:
        try:
            self.staging.write(items)
        except FileNotFoundError:
            self._check_claim()
            raise

    def delete(self, key: str) -> None:
        self._check_claim()
        path = Path(self.staging.folder, key)
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)

    def note(self, text: str) -> None:
        write_note(self._lock, text)

    def _check_claim(self) -> None:
        if not os.path.isdir(self.staging.path):
            raise RunError("The store was moved or removed, or another run has taken it over.")


class FolderStorage(Storage):
    def __init__(self, location: str | os.PathLike[str]) -> None:
        self.name = os.fspath(location)
        self.folder = Path(os.path.abspath(os.path.expanduser(location)))
        self.location = str(self.folder)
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

    def free_bytes(self) -> int:
        return shutil.disk_usage(next(path for path in (self.folder, *self.folder.parents) if path.exists())).free

    def holder(self) -> str | None:
        return holder_of(self.folder)

    @contextlib.contextmanager
    def claim(self) -> Iterator[Writer]:
        made = self._make_folder()
        try:
            with claimed(self.folder, self.name) as (staging, lock):
                yield _FolderWriter(Staging(str(self.folder), str(staging)), lock)
        finally:
            if made:
                with contextlib.suppress(OSError):
                    self.folder.rmdir()  # only if the run wrote nothing

    def _make_folder(self) -> bool:
        try:
            self.folder.mkdir()
        except FileExistsError:
            return False
        except FileNotFoundError:
            raise InputError(
                f"The store {self.name} cannot be made: there is no folder {self.folder.parent}. Create it first."
            ) from None
        except OSError as error:
            raise InputError(f"The store {self.name} cannot be made: {error.strerror}. Use another path.") from None
        return True


class ScratchStorage(Storage, Writer):
    """For a run that keeps only its summary: memory, and past a limit a nameless file, which no crash leaves behind."""

    name = location = "the temporary folder (TMPDIR)"

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_MOST_BYTES_IN_MEMORY)  # noqa: SIM115
        self._places: dict[str, tuple[int, int]] = {}
        self._turn = threading.Lock()

    def get(self, key: str) -> bytes | None:
        if key not in self._places:
            return None
        start, length = self._places[key]
        with self._turn:
            self._file.seek(start)
            return self._file.read(length)

    def put(self, items: Mapping[str, bytes]) -> None:
        with self._turn:
            for key, data in items.items():
                self._places[key] = self._file.seek(0, os.SEEK_END), self._file.write(data)

    def children(self, prefix: str = "") -> list[str]:
        start = f"{prefix}/" if prefix else ""
        return list({key[len(start) :].partition("/")[0] for key in self._places if key.startswith(start)})

    def delete(self, key: str) -> None:
        self._places = {kept: place for kept, place in self._places.items() if not f"{kept}/".startswith(f"{key}/")}

    def free_bytes(self) -> int:
        with contextlib.suppress(OSError):
            return _MOST_BYTES_IN_MEMORY + shutil.disk_usage(tempfile.gettempdir()).free
        return _MOST_BYTES_IN_MEMORY

    @contextlib.contextmanager
    def claim(self) -> Iterator[Writer]:
        with self._file:
            yield self


@contextlib.contextmanager
def explained_faults(storage: Storage, hint: str = "") -> Iterator[None]:
    try:
        yield
    except RunError as error:
        error.args = (f"{error}\n{hint}".strip(),)
        raise
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise RunError(
                f"The disk is full: no space is left for {storage.name}. Free some.\n{hint}".strip()
            ) from error
        raise RunError(f"Input or output failed: {error}.\n{hint}".strip()) from error


def open_storage(location: str | os.PathLike[str]) -> Storage:
    """A folder, or an ``s3://bucket/prefix``. No message repeats a URL, which could hold a secret."""
    path = os.fspath(location) if isinstance(location, str | os.PathLike) else None
    if not isinstance(path, str) or not path or "\0" in path:
        raise InputError(f"store = {location!r} is not a path. Give a path such as 'result.zarr'.")
    if path.startswith("s3:/"):  # pathlib drops the second slash
        from mcengine.engine.s3 import S3Storage

        return S3Storage(path.removeprefix("s3:").lstrip("/"))
    if path.startswith("file:///"):
        return FolderStorage(urllib.parse.unquote(path.removeprefix("file://")))
    if scheme := re.match(r"([\w+:.-]+)://", path):
        raise InputError(f"A store cannot be a {scheme[1]}:// URL. Give a local path, or s3://bucket/name.zarr.")
    return FolderStorage(location)
