"""Zarr v3 chunks in one codec chain: little-endian bytes, then a CRC-32C.

Going through zarr costs a millisecond a chunk, and it would leave out a chunk that equals the fill value. Here every
chunk is written, so a block is done exactly when all its chunks are present and pass their checksums.
"""

import itertools
import math
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import google_crc32c
import numpy as np

from mcengine.engine.plan import PER_BLOCK, Block, Stage
from mcengine.engine.store.backends.base import Source, Storage
from mcengine.errors import RunError

_CHECKSUM_BYTES = 4
_DISK_BLOCK = 4096
_MOST_BYTES_AHEAD = 32 * 2**20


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

    @cached_property
    def chunk_bytes(self) -> int:
        return math.prod(self.chunk_shape) * self.dtype.itemsize + _CHECKSUM_BYTES

    @cached_property
    def _key_pattern(self) -> str:
        """A block's key, given its position along each split dimension."""
        order = list(self.split)
        bases = [dim.removesuffix(PER_BLOCK) for dim in self.dims]
        return ".".join(["/c", *(f"{{{order.index(dim)}}}" if dim in order else "0" for dim in bases)])

    def holds(self, data: bytes | None) -> bool:
        """Whether `data` is a whole chunk of this array."""
        return data is not None and len(data) == self.chunk_bytes and intact(data)

    def key(self, position: Iterable[int]) -> str:
        return ".".join([f"{self.path}/c", *map(str, position)])

    def block_key(self, block: Block) -> str:
        return self.path + self._key_pattern.format(*[block[dim].start // step for dim, step in self.split.items()])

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

    def decode(self, data: bytes) -> np.ndarray:
        return np.frombuffer(data, self.dtype, math.prod(self.chunk_shape)).reshape(self.chunk_shape)

    def block_values(self, block: Block, data: bytes) -> np.ndarray:
        """What `encode` was given."""
        extent = self.extent(block)
        return self.decode(data)[tuple(map(slice, extent))].reshape(self.without_block_axes(extent)).copy()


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
    return sum(-(-array.chunk_bytes // _DISK_BLOCK) * _DISK_BLOCK for array in arrays_of(stage).values())


def listed_blocks(storage: Storage, stage: Stage, array: ChunkedArray) -> np.ndarray:
    """For each block, whether its chunk of an array is listed. It may yet be damaged."""
    listed = np.zeros(stage.block_count, bool)
    axes = [[dim.removesuffix(PER_BLOCK) for dim in array.dims].index(dim) + 1 for dim in stage.split]
    is_chunk = re.compile("c" + r"\.[0-9]+" * len(array.dims)).fullmatch
    for name in filter(is_chunk, storage.children(array.path)):
        parts, index = name.split("."), 0
        for axis, count in zip(axes, stage.grid.values(), strict=True):
            if int(parts[axis]) >= count:
                break
            index = index * count + int(parts[axis])
        else:
            listed[index] = True
    return listed


def begun_blocks(storage: Storage, stage: Stage) -> np.ndarray:
    """For each block, whether it may be done. This takes one listing."""
    return listed_blocks(storage, stage, list(arrays_of(stage).values())[-1])


def block_chunks(storage: Storage, stage: Stage, indices: np.ndarray) -> Iterator[list[bytes | None]]:
    """Each numbered block's chunks as they are stored, in the order of its variables."""
    arrays = list(arrays_of(stage).values())
    blocks = (stage.block(int(index)) for index in indices)
    found = storage.get_many(array.block_key(block) for block in blocks for array in arrays)
    return (list(itertools.islice(found, len(arrays))) for _ in indices)


def missing_blocks(storage: Storage, stage: Stage) -> np.ndarray:
    """The blocks with a chunk that is absent or damaged."""
    arrays = list(arrays_of(stage).values())
    done = begun_blocks(storage, stage)
    done[done.copy()] = [
        all(map(ChunkedArray.holds, arrays, chunks)) for chunks in block_chunks(storage, stage, np.flatnonzero(done))
    ]
    return np.flatnonzero(~done)


def damaged(storage: Source, key: str) -> RunError:
    return RunError(f"{key} in {storage.name} is missing or damaged. Run the scenario again to redo it.")


class StoredStage:
    """A finished stage's values."""

    def __init__(self, storage: Source, stage: Stage) -> None:
        self.stage = stage
        self._storage = storage
        self._arrays = arrays_of(stage)
        self._ahead: dict[str, dict[str, bytes]] = {}

    def _chunks(self, array: ChunkedArray, keys: list[str]) -> Iterator[bytes]:
        for key, data in zip(keys, self._storage.get_many(keys), strict=True):
            if data is None or not array.holds(data):
                raise damaged(self._storage, key)
            yield data

    def read_block(self, variable: str, block: Block) -> np.ndarray:
        """Blocks are mostly read in order, so from a distant store the next ones are fetched too."""
        array, stage = self._arrays[variable], self.stage
        key = array.block_key(block)
        ahead = self._ahead.get(variable, {})
        if key not in ahead:
            keys = [key]
            if (most := min(self._storage.reads_at_once, _MOST_BYTES_AHEAD // array.chunk_bytes)) > 1:
                position = [block[dim].start // length for dim, length in stage.split.items()]
                first = int(np.ravel_multi_index(position, list(stage.grid.values()))) if position else 0
                keys = [array.block_key(stage.block(index)) for index in range(stage.block_count)[first:][:most]]
            self._ahead[variable] = ahead = dict(zip(keys, self._chunks(array, keys), strict=True))
        return array.block_values(block, ahead[key])

    def read(self, variable: str, **where: slice) -> np.ndarray:
        array = self._arrays[variable]
        if unknown := where.keys() - set(array.dims):
            raise KeyError(f"{variable} has no dimension {sorted(unknown)}")
        spans = [range(size)[where.get(dim, slice(None))] for dim, size in zip(array.dims, array.shape, strict=True)]
        values = np.empty([len(span) for span in spans], array.dtype)
        overlaps = [list(_overlaps(span, length)) for span, length in zip(spans, array.chunk_shape, strict=True)]
        keys = [array.key(part[0] for part in parts) for parts in itertools.product(*overlaps)]
        for parts, data in zip(itertools.product(*overlaps), self._chunks(array, keys), strict=True):
            values[tuple(part[2] for part in parts)] = array.decode(data)[tuple(part[1] for part in parts)]
        return values


def _overlaps(span: range, length: int) -> Iterator[tuple[int, slice, slice]]:
    """Each chunk that a span touches: its position, the part of it, and where that part goes."""
    if span.step != 1:
        raise ValueError("slices must have step 1")
    for position in range(span.start // length, -(-span.stop // length) if span else 0):
        origin = position * length
        low, high = max(span.start, origin), min(span.stop, origin + length)
        yield position, slice(low - origin, high - origin), slice(low - span.start, high - span.start)
