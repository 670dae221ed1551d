"""Zarr v3 chunks in one codec chain: little-endian bytes, then a CRC-32C.

Going through zarr costs a millisecond a chunk, and it would leave out a chunk that equals the fill value. Here every
chunk is written, so a block is done exactly when all its chunks are present and pass their checksums.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import google_crc32c
import numpy as np

from mcengine.engine.plan import PER_BLOCK, Block, Stage
from mcengine.engine.store.backends.base import Source
from mcengine.errors import RunError

CHECKSUM_BYTES = 4
_RESIDUE = 0x48674BC7
"""The CRC-32C of any bytes that end in their own. Checking it saves a copy of all but the end."""


def with_checksum(payload: bytes) -> bytes:
    return payload + _checksum(payload)


def _checksum(payload: bytes) -> bytes:
    return google_crc32c.value(payload).to_bytes(CHECKSUM_BYTES, "little")


def intact(data: bytes | None) -> bool:
    if data is None or len(data) <= CHECKSUM_BYTES:
        return False
    return google_crc32c.value(data) == _RESIDUE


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
        return math.prod(self.chunk_shape) * self.dtype.itemsize + CHECKSUM_BYTES

    def holds(self, data: bytes | None) -> bool:
        """Whether `data` is a whole chunk of this array."""
        return data is not None and len(data) == self.chunk_bytes and intact(data)

    @cached_property
    def split_axes(self) -> list[int]:
        """The axis of each split dimension."""
        return [[dim.removesuffix(PER_BLOCK) for dim in self.dims].index(dim) for dim in self.split]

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
        return with_checksum(array.tobytes())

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
    return sum(array.chunk_bytes for array in arrays_of(stage).values())


def damaged(storage: Source, key: str) -> RunError:
    return RunError(f"{key} in {storage.name} is missing or damaged. Run the scenario again to redo it.")
