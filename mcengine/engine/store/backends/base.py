"""What every back end offers: bytes under keys, a claim, and atomic writes."""

import contextlib
import errno
import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Protocol

from mcengine.errors import RunError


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
