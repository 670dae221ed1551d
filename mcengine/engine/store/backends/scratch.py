"""A store that lasts only as long as its run."""

import contextlib
import os
import shutil
import tempfile
import threading
from collections.abc import Iterable, Iterator, Mapping

from mcengine.engine.store.backends.base import Storage, Writer

_MOST_BYTES_IN_MEMORY = 128 * 2**20


class ScratchStorage(Storage, Writer):
    """For a run that keeps only its summary: memory, and past a limit a nameless file, which no crash leaves behind."""

    name = location = "the temporary folder (TMPDIR)"

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_MOST_BYTES_IN_MEMORY)  # noqa: SIM115
        self._places: dict[str, tuple[int, int]] = {}
        self._turn = threading.Lock()

    def get(self, key: str) -> bytes | None:
        if key not in self._places:
            return None
        start, length = self._places[key]
        with self._turn:
            self._file.seek(start)
            return self._file.read(length)

    def put(self, items: Mapping[str, bytes]) -> None:
        with self._turn:
            for key, data in items.items():
                self._places[key] = self._file.seek(0, os.SEEK_END), self._file.write(data)

    def children(self, prefix: str = "") -> list[str]:
        start = f"{prefix}/" if prefix else ""
        return list({key[len(start) :].partition("/")[0] for key in self._places if key.startswith(start)})

    def delete(self, key: str) -> None:
        self._places = {kept: place for kept, place in self._places.items() if not f"{kept}/".startswith(f"{key}/")}

    def delete_many(self, keys: Iterable[str]) -> None:
        for key in keys:
            self._places.pop(key, None)

    def free_bytes(self) -> int:
        with contextlib.suppress(OSError):
            return _MOST_BYTES_IN_MEMORY + shutil.disk_usage(tempfile.gettempdir()).free
        return _MOST_BYTES_IN_MEMORY

    @contextlib.contextmanager
    def claim(self) -> Iterator[Writer]:
        with self._file:
            yield self
