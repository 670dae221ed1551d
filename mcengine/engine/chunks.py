"""Zarr v3 chunks in one codec chain: little-endian bytes, then a CRC-32C.

Going through zarr costs a millisecond a chunk, and it would leave out a chunk that equals the fill value. Here every
chunk is written, so a block is done exactly when all its chunks are present and pass their checksums.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import google_crc32c
import numpy as np

from mcengine.engine.plan import PER_BLOCK, Block, Stage
from mcengine.engine.storage import Storage
from mcengine.errors import RunError

_CHECKSUM_BYTES = 4
_DISK_BLOCK = 4096


def _checksum(payload: bytes) -> bytes:
    return google_crc32c.value(payload).to_bytes(_CHECKSUM_BYTES, "little")


def intact(data: bytes | None) -> bool:
    if data is None or len(data) <= _CHECKSUM_BYTES:
        return False
    return _checksum(data[:-_CHECKSUM_BYTES]) == data[-_CHECKSUM_BYTES:]


@dataclass(frozen=True)
class ChunkedArray:
    """Where one variable of a stage is stored."""

    path: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    chunk_shape: tuple[int, ...]
    dtype: np.dtype
    split: Mapping[str, int]

    @property
    def fill_value(self) -> Any:
        return np.nan if self.dtype.kind == "f" else 0

    @property
    def disk_bytes(self) -> int:
        """Of one chunk."""
        return -(-(math.prod(self.chunk_shape) * self.dtype.itemsize + _CHECKSUM_BYTES) // _DISK_BLOCK) * _DISK_BLOCK

    def key(self, position: Iterable[int]) -> str:
        return ".".join([f"{self.path}/c", *map(str, position)])

    def block_key(self, block: Block) -> str:
        bases = (dim.removesuffix(PER_BLOCK) for dim in self.dims)
        return self.key(block[dim].start // self.split[dim] if dim in block else 0 for dim in bases)

    def extent(self, block: Block) -> tuple[int, ...]:
        """The shape of a block's values, which at an edge is less than a chunk."""
        return tuple(
            block[dim].stop - block[dim].start if dim in block else length
            for dim, length in zip(self.dims, self.chunk_shape, strict=True)
        )

    def without_block_axes(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(length for dim, length in zip(self.dims, shape, strict=True) if not dim.endswith(PER_BLOCK))

    def encode(self, block: Block, values: Any) -> bytes:
        extent = self.extent(block)
        array = np.asarray(values, self.dtype)
        if array.shape not in (extent, self.without_block_axes(extent)):
            raise ValueError(f"{self.path} has shape {array.shape}, not {extent} over {self.dims}")
        if extent != self.chunk_shape:
            padded = np.full(self.chunk_shape, self.fill_value, self.dtype)
            padded[tuple(map(slice, extent))] = array.reshape(extent)
            array = padded
        payload = array.tobytes()
        return payload + _checksum(payload)

    def load(self, storage: Storage, key: str) -> np.ndarray:
        data = storage.get(key)
        if data is None or not intact(data):
            raise RunError(f"{key} in {storage.name} is missing or damaged. Run the scenario again to redo it.")
        return np.frombuffer(data, self.dtype, math.prod(self.chunk_shape)).reshape(self.chunk_shape)


def arrays_of(stage: Stage) -> dict[str, ChunkedArray]:
    return {name: _array(stage, name) for name in stage.variables}


def _array(stage: Stage, name: str) -> ChunkedArray:
    variable = stage.variables[name]
    for dim in stage.split:
        if (dim in variable.dims) == (dim + PER_BLOCK in variable.dims):
            raise ValueError(f"{name} must have one of {dim} and {dim}{PER_BLOCK}, or blocks would share chunks")

    def chunk_length(dim: str) -> int:
        if dim in stage.split and isinstance(stage.dims[dim], int):
            return stage.split[dim]  # a count may be raised later
        return 1 if dim.endswith(PER_BLOCK) else max(1, min(stage.split.get(dim, stage.sizes[dim]), stage.sizes[dim]))

    return ChunkedArray(
        path=f"{stage.name}/{name}",
        dims=variable.dims,
        shape=tuple(stage.sizes[dim] for dim in variable.dims),
        chunk_shape=tuple(map(chunk_length, variable.dims)),
        dtype=np.dtype(variable.dtype).newbyteorder("<"),
        split=stage.split,
    )


def block_bytes(stage: Stage) -> int:
    """The room that one block takes on disk."""
    return sum(array.disk_bytes for array in arrays_of(stage).values())


def stored_blocks(storage: Storage, stage: Stage) -> Iterator[int]:
    """The blocks whose last chunk is listed. Any of them may yet be damaged."""
    last = list(arrays_of(stage).values())[-1]
    axes = [[dim.removesuffix(PER_BLOCK) for dim in last.dims].index(dim) + 1 for dim in stage.split]
    for name in storage.children(last.path):
        parts = name.split(".")
        if parts[0] != "c" or len(parts) != len(last.dims) + 1 or not all(part.isdigit() for part in parts[1:]):
            continue
        index = 0
        for axis, count in zip(axes, stage.grid.values(), strict=True):
            if int(parts[axis]) >= count:
                break
            index = index * count + int(parts[axis])
        else:
            yield index


def missing_blocks(storage: Storage, stage: Stage) -> np.ndarray:
    """The blocks with a chunk that is absent or damaged."""
    arrays = arrays_of(stage).values()
    missing = np.ones(stage.block_count, bool)
    for index in stored_blocks(storage, stage):
        block = stage.block(index)
        missing[index] = not all(intact(storage.get(array.block_key(block))) for array in arrays)
    return np.flatnonzero(missing)


class StoredStage:
    """A finished stage's values."""

    def __init__(self, storage: Storage, stage: Stage) -> None:
        self.stage = stage
        self._storage = storage
        self._arrays = arrays_of(stage)

    def read_block(self, variable: str, block: Block) -> np.ndarray:
        array = self._arrays[variable]
        extent = array.extent(block)
        chunk = array.load(self._storage, array.block_key(block))
        return chunk[tuple(map(slice, extent))].reshape(array.without_block_axes(extent)).copy()

    def read(self, variable: str, **where: slice) -> np.ndarray:
        array = self._arrays[variable]
        if unknown := where.keys() - set(array.dims):
            raise KeyError(f"{variable} has no dimension {sorted(unknown)}")
        spans = [range(size)[where.get(dim, slice(None))] for dim, size in zip(array.dims, array.shape, strict=True)]
        values = np.empty([len(span) for span in spans], array.dtype)
        overlaps = [list(_overlaps(span, length)) for span, length in zip(spans, array.chunk_shape, strict=True)]
        for parts in itertools.product(*overlaps):
            chunk = array.load(self._storage, array.key(part[0] for part in parts))
            values[tuple(part[2] for part in parts)] = chunk[tuple(part[1] for part in parts)]
        return values


def _overlaps(span: range, length: int) -> Iterator[tuple[int, slice, slice]]:
    """Each chunk that a span touches: its position, the part of it, and where that part goes."""
    if span.step != 1:
        raise ValueError("slices must have step 1")
    for position in range(span.start // length, -(-span.stop // length) if span else 0):
        origin = position * length
        low, high = max(span.start, origin), min(span.stop, origin + length)
        yield position, slice(low - origin, high - origin), slice(low - span.start, high - span.start)
