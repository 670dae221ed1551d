"""Atomic writes to a folder that only a live run can make.

A writer creates temporary files, sees that its run's token is still there, and renames the files. A run is fenced out
by removing its token and then its temporary files. So a file either is swept before its rename, or was created too late
to find the token. The rename stays in one folder, since Lustre locks the whole file system for one between two.
"""

import contextlib
import errno
import os
import re
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

from mcengine.engine.store.backends.base import CLAIM_FOLDER

T = TypeVar("T")

BINARY = getattr(os, "O_BINARY", 0)
_TEMPORARY = re.compile(r"\.([0-9a-f]{32})\.[0-9a-f]{16}\.tmp")
_NEW_FILE = os.O_WRONLY | os.O_CREAT | os.O_TRUNC | BINARY
_PAUSES = (0.002, 0.01, 0.05, 0.2, 0.5, 1.0, 2.0)


def patiently(action: Callable[..., T], *arguments: Any) -> T:
    """Windows refuses to replace or remove a file while a reader or a virus scanner has it open, which soon passes."""
    for pause in _PAUSES if os.name == "nt" else ():
        with contextlib.suppress(PermissionError):
            return action(*arguments)
        time.sleep(pause)
    return action(*arguments)


def is_temporary(name: str) -> bool:
    return _TEMPORARY.fullmatch(name) is not None


def token_path(folder: str, run: str) -> str:
    return f"{folder}/{CLAIM_FOLDER}/{run}/token"


def check_token(folder: str, run: str) -> None:
    # NFS may answer a stat from its cache, but asks the server at an open.
    os.close(os.open(token_path(folder, run), os.O_RDONLY))


def is_live(folder: str, run: str) -> bool:
    try:
        check_token(folder, run)
    except OSError as error:
        if error.errno in (errno.ENOENT, errno.ENOTDIR, errno.ESTALE):
            return False
        raise
    return True


def write_files(folder: str, run: str, items: Mapping[str, bytes]) -> None:
    check_token(folder, run)  # a look-alike path is not touched at all
    targets: dict[str, str] = {}
    first = int.from_bytes(os.urandom(8))
    try:
        for key, data in items.items():
            target = f"{folder}/{key}"
            temporary = f"{target.rpartition('/')[0]}/.{run}.{(first + len(targets)) % 2**64:016x}.tmp"
            targets[temporary] = target
            try:
                _create(temporary, data)
            except FileNotFoundError:
                check_token(folder, run)
                _make_folders(folder, key)
                _create(temporary, data)
        check_token(folder, run)
        for temporary, target in targets.items():
            patiently(os.replace, temporary, target)
    except BaseException:
        for temporary in targets:
            with contextlib.suppress(OSError):
                os.unlink(temporary)
        raise


def _create(path: str, data: bytes) -> None:
    """Without `open`, which makes three more system calls, and gives up the interpreter's lock for each."""
    file, rest = os.open(path, _NEW_FILE, 0o666), memoryview(data)
    try:
        while rest:
            rest = rest[os.write(file, rest) :]
    finally:
        os.close(file)


def _make_folders(folder: str, key: str) -> None:
    """Never the store's own, which may have just been removed."""
    for name in key.split("/")[:-1]:
        folder = f"{folder}/{name}"
        with contextlib.suppress(FileExistsError):
            os.mkdir(folder)


def sweep(folder: str) -> None:
    """Remove the temporary files of every run that has no token."""
    for entry in _entries(folder, {os.path.realpath(folder)}):
        if (match := _TEMPORARY.fullmatch(entry.name)) and not is_live(folder, match[1]):
            with contextlib.suppress(FileNotFoundError):
                patiently(os.unlink, entry.path)


def _entries(folder: str, followed: set[str]) -> Iterator[os.DirEntry[str]]:
    """Hidden files. A link is followed only to a zarr node, such as a stage that was moved to another disk."""
    try:
        with os.scandir(folder) as listing:  # nearly all are shards, and there may be a million
            entries = [one for one in listing if one.name[0] == "." or not one.is_file(follow_symlinks=False)]
    except (FileNotFoundError, PermissionError):
        return
    for entry in entries:
        if entry.is_dir(follow_symlinks=False):
            yield from _entries(entry.path, followed)
        elif not entry.is_symlink():
            yield entry
        elif os.path.exists(f"{entry.path}/zarr.json") and (place := os.path.realpath(entry.path)) not in followed:
            followed.add(place)
            yield from _entries(place, followed)
