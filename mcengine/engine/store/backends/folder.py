"""A store in a folder. Every write is a rename."""

import contextlib
import os
import shutil
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from mcengine.engine.store.backends.base import Source, Staging, Storage, Writer
from mcengine.engine.store.backends.claim import CLAIM_FOLDER, claimed, holder_of, write_note
from mcengine.errors import InputError, RunError


@dataclass(frozen=True)
class FolderStaging(Staging):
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

    def source(self) -> Source:
        os.stat(self.path)
        return FolderStorage(self.folder)


class _FolderWriter(Writer):
    staging: FolderStaging

    def __init__(self, staging: FolderStaging, lock: int) -> None:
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

    def delete_many(self, keys: Iterable[str]) -> None:
        for key in keys:
            self._check_claim()
            Path(self.staging.folder, key).unlink(missing_ok=True)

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
                yield _FolderWriter(FolderStaging(str(self.folder), str(staging)), lock)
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
