"""What every back end offers: bytes under keys, a claim, and atomic writes."""

import contextlib
import errno
import os
import socket
from collections.abc import Iterable, Iterator, Mapping
from typing import Protocol

from mcengine.errors import InputError, RunError

CLAIM_FOLDER = ".claim"


class Writer(Protocol):
    """A claim on a store, and the only way to change it."""

    staging: "Staging | None" = None
    """How other threads and processes may write too."""

    def put(self, items: Mapping[str, bytes]) -> None:
        """Create or replace. The items may arrive later, and in any order."""

    def flush(self) -> None:
        """Wait until all that was put has arrived."""
        return

    def delete(self, key: str) -> None:
        """Remove a key and everything under it."""

    def delete_many(self, keys: Iterable[str]) -> None:
        """Remove keys that have nothing under them. Those that are absent are passed over."""

    def note(self, text: str) -> None:
        """Tell those who ask for the store's `holder`."""
        return


class Source(Protocol):
    """Bytes under slash-separated keys."""

    name: str
    """For messages. It holds no credentials."""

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


class Staging(Protocol):
    """A worker's access to one run's store. It is small, can be pickled, and holds no credentials."""

    def write(self, items: Mapping[str, bytes]) -> None:
        """Raises OSError if it cannot or may not write. Some of the items may have been written by then."""

    def source(self) -> Source:
        """The store, for reading. Raises OSError if this process cannot reach it, or the run has ended."""


def signed(note: str = "") -> str:
    """What others are told of the run that holds a claim."""
    return f"process {os.getpid()} on {socket.gethostname()}" + (f", {note}" if note else "")


def taken(name: str, holder: str) -> InputError:
    return InputError(f"Another run ({holder}) is writing to {name}. Wait for it, stop it, or use another path.")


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
