"""Arrays of a summary that workers read or write themselves, a chunk at a time."""

import contextlib
import threading
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from numcodecs import Zstd

from mcengine.engine.store.backends.base import Source, Staging
from mcengine.engine.store.chunks import CHECKSUM_BYTES, damaged, intact
from mcengine.engine.store.stages import OutOfReach
from mcengine.engine.store.summary_arrays import encoded_chunk

_CHUNKS_KEPT = 2


def _payload(source: Source, key: str, data: bytes | None) -> memoryview:
    if data is None or not intact(data):
        raise damaged(source, key)
    return memoryview(data)[:-CHECKSUM_BYTES]


class StoredColumn:
    """A stored array of one dimension, to be sliced. It keeps the last chunks, as neighbouring blocks share them."""

    def __init__(self, source: Source, path: str, node: Mapping[str, Any], dtype: np.dtype) -> None:
        self._source, self._path, self._dtype = source, path, dtype.newbyteorder("<")
        (self._length,) = node["chunk_grid"]["configuration"]["chunk_shape"]
        self._is_compressed = any(codec["name"] == "zstd" for codec in node["codecs"])
        self._kept: dict[int, np.ndarray] = {}

    def __getitem__(self, rows: slice) -> np.ndarray:
        length = self._length
        parts = [
            self._chunk(number)[max(rows.start - number * length, 0) : rows.stop - number * length]
            for number in range(rows.start // length, -(-rows.stop // length))
        ]
        return parts[0] if len(parts) == 1 else np.concatenate([np.empty(0, self._dtype), *parts])

    def _chunk(self, number: int) -> np.ndarray:
        kept = self._kept  # other threads replace it, and never change it
        if number not in kept:
            key = f"{self._path}/c.{number}"
            payload = _payload(self._source, key, self._source.get(key))
            values = np.frombuffer(Zstd().decode(payload) if self._is_compressed else payload, self._dtype)
            kept = self._kept = dict([*kept.items(), (number, values)][-_CHUNKS_KEPT:])
        return kept[number]


class Canvas:
    """Arrays that tasks fill in tiles, each `length` long on the last axis but one.

    Here a tile is a view of the whole array. On a worker it is a chunk of the store.
    """

    def __init__(
        self,
        arrays: Mapping[str, tuple[tuple[int, ...], Any]],
        length: int,
        staging: Staging | None,
        is_on_worker: bool = False,
    ) -> None:
        self._arrays, self.length, self._staging, self._is_on_worker = arrays, length, staging, is_on_worker
        self.chunk_shapes = {path: (*shape[:-2], length, shape[-1]) for path, (shape, _) in arrays.items()}
        self.in_memory: dict[str, np.ndarray] = {}
        self._turn = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Canvas, (self._arrays, self.length, self._staging, True)

    def _key(self, path: str, first: int) -> str:
        return f"{path}/c{'.0' * (len(self.chunk_shapes[path]) - 2)}.{first // self.length}.0"

    @contextlib.contextmanager
    def tile(self, span: slice) -> Iterator[Callable[[str], np.ndarray]]:
        """Gives, by path, the tile's part of an array, which the caller must fill."""
        parts: dict[str, np.ndarray] = {}

        def blank(path: str) -> np.ndarray:
            shape, dtype = self._arrays[path]
            if self._is_on_worker:
                parts[path] = np.empty((*shape[:-2], span.stop - span.start, shape[-1]), dtype)
                return parts[path]
            with self._turn:
                if path not in self.in_memory:
                    self.in_memory[path] = np.empty(shape, dtype)
            return self.in_memory[path][..., span, :]

        yield blank
        if parts:
            assert self._staging
            files = {self._key(path, span.start): encoded_chunk(parts[path], self.chunk_shapes[path]) for path in parts}
            try:
                self._staging.write(files)
            except OSError as error:
                raise OutOfReach(str(error)) from None

    def load(self, source: Source, path: str) -> np.ndarray:
        """An array that workers have written."""
        values = np.empty(*self._arrays[path])
        firsts, stored = range(0, values.shape[-2], self.length), values.dtype.newbyteorder("<")
        keys = [self._key(path, first) for first in firsts]
        for first, key, data in zip(firsts, keys, source.get_many(keys), strict=True):
            part = values[..., first : first + self.length, :]
            chunk = np.frombuffer(_payload(source, key, data), stored).reshape(self.chunk_shapes[path])
            part[...] = chunk[..., : part.shape[-2], :]
        return values
