"""One run at a time in a store's folder. The operating system drops a dead run's lock."""

import contextlib
import fcntl
import os
import shutil
import socket
import time
import uuid
from collections.abc import Iterator
from pathlib import Path

from mcengine.errors import InputError

CLAIM_FOLDER = ".claim"
_NOTE_BYTES = 256
_LOCK_TRIES = 5


def signed(note: str = "") -> str:
    """What others are told of the run that holds a claim."""
    return f"process {os.getpid()} on {socket.gethostname()}" + (f", {note}" if note else "")


def taken(name: str, holder: str) -> InputError:
    return InputError(f"Another run ({holder}) is writing to {name}. Wait for it, stop it, or use another path.")


@contextlib.contextmanager
def claimed(folder: Path, name: str) -> Iterator[tuple[Path, int]]:
    """Lock the store and fence out every earlier run's workers. Yields this run's staging folder, and the lock."""
    claims = folder / CLAIM_FOLDER
    lock = _lock(claims, name)
    staging = claims / uuid.uuid4().hex
    try:
        for earlier in list(claims.iterdir()):
            if earlier.is_dir():
                _fence(earlier)
        staging.mkdir()
        yield staging, lock
    finally:
        with contextlib.suppress(OSError):
            _fence(staging)
            (claims / "lock").unlink()
            claims.rmdir()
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
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return _read_note(lock.fileno())
    return None


def _fence(staging: Path) -> None:
    # The rename takes effect at once, while a removal could race with new files.
    shutil.rmtree(staging.rename(staging.with_name(uuid.uuid4().hex)), ignore_errors=True)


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
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            time.sleep(0.05)  # `holder_of` holds it for a moment
            continue
        except OSError:
            pass  # a file system without locks: the newer run wins, and the fence stops the older
        return True
    return False
