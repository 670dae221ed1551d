"""One run at a time in a store's folder. The operating system drops a dead run's lock."""

import contextlib
import fcntl
import os
import shutil
import time
import uuid
from collections.abc import Iterator
from pathlib import Path

import filelock

from mcengine.engine.store.backends.base import CLAIM_FOLDER, signed, taken
from mcengine.engine.store.backends.staged_files import sweep, token_path
from mcengine.errors import InputError

_NOTE_BYTES = 256
_LOCK_TRIES = 5


@contextlib.contextmanager
def claimed(folder: Path, name: str) -> Iterator[tuple[str, int]]:
    """Lock the store and fence out every earlier run's workers. Yields this run's name, and the lock."""
    claims, run = folder / CLAIM_FOLDER, uuid.uuid4().hex
    lock = _lock(claims, name)
    try:
        # Before the others are listed, so that even without locks two runs cannot miss each other.
        (claims / run).mkdir()
        Path(token_path(str(folder), run)).touch()
        for earlier in list(claims.iterdir()):
            if earlier.name != run and earlier.is_dir():
                with contextlib.suppress(FileNotFoundError):
                    _fence(folder, earlier.name)
        yield run, lock
    finally:
        try:
            with contextlib.suppress(OSError):
                _fence(folder, run)  # raises if another run has taken over, whose lock file then stays
                (claims / "lock").unlink()
                claims.rmdir()
        finally:
            os.close(lock)


def write_note(lock: int, note: str = "") -> None:
    with contextlib.suppress(OSError):
        os.pwrite(lock, signed(note).encode().ljust(_NOTE_BYTES)[:_NOTE_BYTES], 0)


def _read_note(lock: int) -> str:
    return os.pread(lock, _NOTE_BYTES, 0).decode(errors="replace").strip() or "unknown process"


def holder_of(folder: Path) -> str | None:
    """The note of the live run that holds the lock."""
    with contextlib.suppress(OSError), open(folder / CLAIM_FOLDER / "lock", "rb") as lock:
        try:
            # Shared, which filelock does not offer: those who ask need no right to write, and do not see each other.
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return _read_note(lock.fileno())
    return None


def _fence(folder: Path, run: str) -> None:
    """The run's folder goes last, so that the next run finishes a sweep that was cut short."""
    Path(token_path(str(folder), run)).unlink(missing_ok=True)
    # Workers of an older mcengine have no token: they rename files out of this folder.
    ended = (folder / CLAIM_FOLDER / run).rename(folder / CLAIM_FOLDER / uuid.uuid4().hex)
    sweep(str(folder))
    shutil.rmtree(ended, ignore_errors=True)


def _lock(claims: Path, name: str) -> int:
    path = claims / "lock"
    while True:
        try:
            claims.mkdir(exist_ok=True)
            lock = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError as error:
            if isinstance(error, FileNotFoundError) and claims.parent.is_dir() and not claims.is_symlink():
                continue  # the last holder has just left
            raise InputError(f"The store {name} cannot be written: {error.strerror}. Use another path.") from None
        if not _try_lock(lock):
            holder = _read_note(lock)
            os.close(lock)
            raise taken(name, holder)
        with contextlib.suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(lock), path.stat()):
                write_note(lock)
                return lock
        os.close(lock)


def _try_lock(lock: int) -> bool:
    for _ in range(_LOCK_TRIES):
        try:
            if filelock.lock_descriptor(lock, blocking=False):
                return True
        except OSError:
            return True  # a file system without locks: the newer run wins, and the fence stops the older
        time.sleep(0.05)  # `holder_of` holds it for a moment
    return False
