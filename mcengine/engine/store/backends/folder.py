"""A store in a folder. Every write is a rename."""

import contextlib
import os
import re
import shutil
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from mcengine.engine.store.backends.base import CLAIM_FOLDER, Source, Staging, Storage, Writer
from mcengine.engine.store.backends.claim import claimed, holder_of, write_note
from mcengine.engine.store.backends.staged_files import check_token, is_live, is_temporary, patiently, write_files
from mcengine.errors import InputError, RunError

_LEFT_BY_DESKTOPS = re.compile(r"(\.DS_Store|\._.*|desktop\.ini|Thumbs\.db)$")


@dataclass(frozen=True)
class FolderStaging(Staging):
    """Only the real store has the run's token, and only while the run lasts.

    So a worker can use neither a look-alike path on its own host, nor the store after its run has died.
    """

    folder: str
    run: str

    def write(self, items: Mapping[str, bytes]) -> None:
        write_files(self.folder, self.run, items)

    def source(self) -> Source:
        check_token(self.folder, self.run)
        return FolderStorage(self.folder)


class _FolderWriter(Writer):
    staging: FolderStaging

    def __init__(self, staging: FolderStaging, lock: int) -> None:
        self.staging, self._lock = staging, lock

    def put(self, items: Mapping[str, bytes]) -> None:
        try:
            if items:
                self.staging.write(items)
        except OSError:
            self._check_claim()
            raise

    def delete(self, key: str) -> None:
        self._check_claim()
        path = Path(self.staging.folder, key)
        if path.is_dir() and not path.is_symlink():
            patiently(shutil.rmtree, path)
        else:
            _remove(path)

    def delete_many(self, keys: Iterable[str]) -> None:
        for key in keys:
            self._check_claim()
            _remove(Path(self.staging.folder, key))

    def note(self, text: str) -> None:
        write_note(self._lock, text)

    def _check_claim(self) -> None:
        if not is_live(self.staging.folder, self.staging.run):
            raise RunError("The store was moved or removed, or another run has taken it over.")


def _remove(file: Path) -> None:
    patiently(lambda: file.unlink(missing_ok=True))


def _content(path: str) -> bytes | None:
    try:
        with open(path, "rb", buffering=0) as file:
            return file.read()
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        return None
    except PermissionError:
        if os.path.isdir(path):  # as Windows reports it
            return None
        raise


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
        return patiently(_content, f"{self.folder}/{key}")

    def children(self, prefix: str = "") -> list[str]:
        try:
            names = os.listdir(self.folder / prefix)
        except (FileNotFoundError, NotADirectoryError):
            return []
        return [one for one in names if not (one == CLAIM_FOLDER or is_temporary(one) or _LEFT_BY_DESKTOPS.match(one))]

    def free_bytes(self) -> int:
        return shutil.disk_usage(next(path for path in (self.folder, *self.folder.parents) if path.exists())).free

    def holder(self) -> str | None:
        return holder_of(self.folder)

    @contextlib.contextmanager
    def claim(self) -> Iterator[Writer]:
        made = self._make_folder()
        try:
            with claimed(self.folder, self.name) as (run, lock):
                yield _FolderWriter(FolderStaging(str(self.folder), run), lock)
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
