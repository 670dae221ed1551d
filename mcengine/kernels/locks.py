"""Locks for the kernel cache, which may lie on a file system that has no `flock`."""

import contextlib
import os
from collections.abc import Iterator

import filelock


@contextlib.contextmanager
def locked(path: str, seconds: float) -> Iterator[bool]:
    """Yields whether another process had the lock first. Raises `OSError` where none can be had in time."""
    os.makedirs(os.path.dirname(path), exist_ok=True)
    lock: filelock.BaseFileLock
    try:
        lock = filelock.FileLock(path, fallback_to_soft=False)
        waited = _acquire(lock, seconds)
    except filelock.Timeout:
        raise
    except Exception:
        lock = filelock.SoftFileLock(f"{path}.held")
        try:
            waited = _acquire(lock, seconds)
        except filelock.Timeout:
            os.remove(lock.lock_file)  # its holder was killed on another host, and would bar every later run
            waited = _acquire(lock, seconds)
    try:
        yield waited
    finally:
        with contextlib.suppress(OSError):
            lock.release()


def _acquire(lock: filelock.BaseFileLock, seconds: float) -> bool:
    try:
        lock.acquire(timeout=0)
    except TimeoutError:
        lock.acquire(timeout=seconds, poll_interval=0.1)
        return True
    return False
