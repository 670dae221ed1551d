"""One run at a time in a store's folder. The operating system drops a dead run's lock."""

import contextlib
import fcntl
import os
import shutil
import socket
import uuid
from collections.abc import Iterator
from pathlib import Path

from mcengine.errors import InputError

CLAIM_FOLDER = ".claim"


@contextlib.contextmanager
def claimed(folder: Path, name: str) -> Iterator[Path]:
    """Lock the store, fence out every earlier run's workers, and yield this run's staging folder."""
    claims = folder / CLAIM_FOLDER
    lock = _lock(claims, name)
    staging = claims / uuid.uuid4().hex
    try:
        for earlier in claims.iterdir():
            if earlier.is_dir():
                _fence(earlier)
        staging.mkdir()
        yield staging
    finally:
        with contextlib.suppress(OSError):
            _fence(staging)
            (claims / "lock").unlink()
            claims.rmdir()
        os.close(lock)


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
            if isinstance(error, FileNotFoundError) and claims.parent.is_dir():
                continue  # the last holder has just left
            raise InputError(f"The store {name} cannot be written: {error.strerror}. Use another path.") from None
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            holder = os.read(lock, 200).decode(errors="replace")
            os.close(lock)
            raise InputError(
                f"Another run ({holder}) is writing to {name}. Wait for it, stop it, or use another path."
            ) from None
        except OSError:
            pass  # a file system without locks: the newer run wins, and the fence stops the older
        with contextlib.suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(lock), path.stat()):
                os.ftruncate(lock, 0)
                with contextlib.suppress(OSError):
                    os.write(lock, f"process {os.getpid()} on {socket.gethostname()}".encode())
                return lock
        os.close(lock)
