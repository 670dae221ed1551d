"""One run at a time in a store's folder. The operating system drops a dead run's lock."""

import contextlib
import os
import shutil
import time
import uuid
from collections.abc import Iterator
from pathlib import Path

import filelock

from mcengine.engine.store.backends.base import CLAIM_FOLDER, signed, taken
from mcengine.engine.store.backends.staged_files import BINARY, patiently, sweep, token_path
from mcengine.errors import InputError

_NOTE_BYTES = 256
_LOCK_TRIES = 5


@contextlib.contextmanager
def claimed(folder: Path, name: str) -> Iterator[tuple[str, int]]:
    """Lock the store and fence out every earlier run's workers. Yields this run's name, and the lock."""
    claims, run = folder / CLAIM_FOLDER, uuid.uuid4().hex
    lock, lock_remains = _lock(claims, name), False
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
                lock_remains = True
                (claims / "lock").unlink()
                lock_remains = False
        finally:
            _close(lock)
        with contextlib.suppress(OSError):
            if lock_remains:  # Windows removes only a file that nobody has open
                (claims / "lock").unlink()
            claims.rmdir()


def write_note(lock: int, note: str = "") -> None:
    with contextlib.suppress(OSError):
        os.lseek(lock, 0, os.SEEK_SET)
        os.write(lock, f" {signed(note)}".encode().ljust(_NOTE_BYTES)[:_NOTE_BYTES])


def _read_note(lock: int) -> str:
    """Windows lets nobody else read the locked first byte, so a note leaves that blank."""
    for start in (0, 1):
        with contextlib.suppress(PermissionError):
            os.lseek(lock, start, os.SEEK_SET)
            if note := os.read(lock, _NOTE_BYTES).decode(errors="replace").strip():
                return note
    return "unknown process"


def holder_of(folder: Path) -> str | None:
    """The note of the live run that holds the lock."""
    with contextlib.suppress(OSError):
        lock = os.open(folder / CLAIM_FOLDER / "lock", os.O_RDONLY | BINARY)
        try:
            return _read_note(lock) if _is_held(lock) else None
        finally:
            _close(lock)
    return None


def _is_held(lock: int) -> bool:
    try:
        import fcntl
    except ImportError:
        return not _try_lock(lock)
    try:
        # Shared, which filelock does not offer: on NFS, only that kind needs no right to write.
        fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    return False


def _close(lock: int) -> None:
    """Windows may be slow to drop a lock that is left to it."""
    with contextlib.suppress(OSError):
        filelock.unlock_descriptor(lock)
    os.close(lock)


def _fence(folder: Path, run: str) -> None:
    """The run's folder goes last, so that the next run finishes a sweep that was cut short."""
    with contextlib.suppress(FileNotFoundError):
        patiently(os.unlink, token_path(str(folder), run))
    # Workers of an older mcengine have no token: they rename files out of this folder.
    ended = folder / CLAIM_FOLDER / uuid.uuid4().hex
    patiently(os.rename, folder / CLAIM_FOLDER / run, ended)
    sweep(str(folder))
    shutil.rmtree(ended, ignore_errors=True)


def _lock(claims: Path, name: str) -> int:
    path = claims / "lock"
    while True:
        try:
            claims.parent.mkdir(exist_ok=True)  # a run that made it and wrote nothing may have just removed it
            claims.mkdir(exist_ok=True)
            lock = os.open(path, os.O_RDWR | os.O_CREAT | BINARY, 0o666)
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
        _close(lock)


def _try_lock(lock: int) -> bool:
    for _ in range(_LOCK_TRIES):
        try:
            if filelock.lock_descriptor(lock, blocking=False):
                return True
        except OSError:
            return True  # a file system without locks: the newer run wins, and the fence stops the older
        time.sleep(0.05)  # `holder_of` holds it for a moment
    return False
