"""Atomic writes to a folder that only a live run can make.

A writer creates a temporary file, sees that its run's token is still there, and renames the file. A run is fenced out
by removing its token and then its temporary files. So a file either is swept before its rename, or was created too late
to find the token. The rename stays in one folder, since Lustre locks the whole file system for one between two.
"""

import contextlib
import errno
import os
import re
from collections.abc import Iterator, Mapping

from mcengine.engine.store.backends.base import CLAIM_FOLDER

_TEMPORARY = re.compile(r"\.([0-9a-f]{32})\.[0-9a-f]{16}\.tmp")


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
    for key, data in items.items():
        target = f"{folder}/{key}"
        temporary = f"{os.path.dirname(target)}/.{run}.{os.urandom(8).hex()}.tmp"
        try:
            try:
                _create(temporary, data)
            except FileNotFoundError:
                check_token(folder, run)
                _make_folders(folder, key)
                _create(temporary, data)
            check_token(folder, run)
            os.replace(temporary, target)
        except BaseException:
            with contextlib.suppress(OSError):
                os.unlink(temporary)
            raise


def _create(path: str, data: bytes) -> None:
    with open(path, "wb") as file:
        file.write(data)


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
                os.unlink(entry.path)


def _entries(folder: str, followed: set[str]) -> Iterator[os.DirEntry[str]]:
    """A link is followed only to a zarr node, such as a stage that was moved to another disk."""
    try:
        entries = list(os.scandir(folder))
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
