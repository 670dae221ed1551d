"""The files of a stage. A zarr shard holds one variable's chunks of several neighbouring blocks.

Each chunk follows a stamp, which zarr skips. It names the scenario, the variable and the block's extent, so a chunk of
another scenario or another count is never taken for done. Format 1 had a bare chunk in each file.
"""

import hashlib
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Self, TypeVar

import numpy as np

from mcengine.engine.plan import Stage
from mcengine.engine.store.backends.base import Source, Storage
from mcengine.engine.store.chunks import CHECKSUM_BYTES, ChunkedArray, arrays_of, block_bytes, intact, with_checksum

_MOST_SHARD_BYTES = 32 * 2**20
_STAMP_BYTES = 8
_DISK_BLOCK = 4096
_EMPTY = 2**64 - 1

Index = TypeVar("Index", int, np.ndarray)
Chunks = dict[str, bytes]
"""One block's chunks, by variable."""


def shard_length(stage: Stage) -> int:
    """Like the length of a block, it ignores any count that may be raised."""
    if not stage.split:
        return 1
    last = list(stage.split)[-1]
    most = stage.blocks_a_shard if isinstance(stage.dims[last], int) else min(stage.blocks_a_shard, stage.grid[last])
    return max(1, min(most, _MOST_SHARD_BYTES // block_bytes(stage)))


@dataclass(frozen=True)
class Shards:
    """Shards are numbered as blocks are, and run along the last split dimension."""

    stage: Stage
    length: int = 1
    stamp: str | None = None
    """None in format 1."""

    @classmethod
    def of(cls, stage: Stage, layout: Mapping) -> Self:
        return cls(stage, layout.get("shard", 1), layout.get("stamp"))

    @cached_property
    def arrays(self) -> dict[str, ChunkedArray]:
        return arrays_of(self.stage)

    @cached_property
    def block_bytes(self) -> int:
        return block_bytes(self.stage)

    @cached_property
    def row_blocks(self) -> int:
        return max([1, *self.stage.grid.values()][-1], 1)

    @cached_property
    def _row_shards(self) -> int:
        return -(-self.row_blocks // self.length)

    @property
    def count(self) -> int:
        return self.stage.block_count // self.row_blocks * self._row_shards

    @property
    def disk_bytes(self) -> int:
        """The room that the whole stage takes."""
        rows, (full, rest) = self.stage.block_count // self.row_blocks, divmod(self.row_blocks, self.length)
        return rows * (full * self._shard_disk_bytes(self.length) + bool(rest) * self._shard_disk_bytes(rest))

    def _shard_disk_bytes(self, blocks: int) -> int:
        sizes = (blocks * (array.chunk_bytes + _STAMP_BYTES) + self._index_bytes for array in self.arrays.values())
        return sum(-(-size // _DISK_BLOCK) * _DISK_BLOCK for size in sizes)

    @property
    def _index_bytes(self) -> int:
        return 16 * self.length + CHECKSUM_BYTES

    def holding(self, block: Index) -> Index:
        return block // self.row_blocks * self._row_shards + block % self.row_blocks // self.length

    def blocks(self, shard: int) -> range:
        row, place = divmod(shard, self._row_shards)
        return range(row * self.row_blocks, (row + 1) * self.row_blocks)[place * self.length :][: self.length]

    def shape(self, array: ChunkedArray) -> tuple[int, ...] | None:
        if self.stamp is None:
            return None
        last = array.split_axes[-1:]
        return tuple(size * (self.length if axis in last else 1) for axis, size in enumerate(array.chunk_shape))

    @cached_property
    def _grid(self) -> list[int]:
        return [*list(self.stage.grid.values())[:-1], self._row_shards][: len(self.stage.split)]

    def key(self, array: ChunkedArray, shard: int) -> str:
        position = [0] * len(array.dims)
        for axis, count in zip(reversed(array.split_axes), reversed(self._grid), strict=True):
            shard, position[axis] = divmod(shard, count)
        return ".".join([f"{array.path}/c", *map(str, position)])

    def listing(self, storage: Storage, array: ChunkedArray) -> Iterator[tuple[str, int | None]]:
        """Each of an array's files, and its shard; None for one that lies beyond the stage's counts."""
        is_chunk = re.compile("c" + r"\.[0-9]+" * len(array.dims)).fullmatch
        for name in filter(is_chunk, storage.children(array.path)):
            parts, shard, inside = name.split("."), 0, True
            for axis, count in zip(array.split_axes, self._grid, strict=True):
                shard, inside = shard * count + int(parts[axis + 1]), inside and int(parts[axis + 1]) < count
            yield f"{array.path}/{name}", shard if inside else None

    def listed(self, storage: Storage, array: ChunkedArray) -> np.ndarray:
        """For each shard, whether an array's file is there. It may yet be partial or damaged."""
        listed = np.zeros(self.count, bool)
        listed[[shard for _, shard in self.listing(storage, array) if shard is not None]] = True
        return listed

    def _extent(self, block: int) -> str:
        return str([(span.start, span.stop) for span in self.stage.block(block).values()])

    def _stamp(self, array: ChunkedArray, extent: str) -> bytes:
        if self.stamp is None:
            return b""
        return hashlib.blake2b(f"{self.stamp} {array.path} {extent}".encode(), digest_size=_STAMP_BYTES).digest()

    def pack(self, shard: int, blocks: Mapping[int, Chunks], stored: Source | None = None) -> dict[str, bytes]:
        """A shard's files. Places that `blocks` leaves open keep what is `stored` there."""
        keys = [self.key(array, shard) for array in self.arrays.values()]
        earlier = stored.get_many(keys) if stored else [None] * len(keys)
        files, span = {}, self.blocks(shard)
        extents = {block: self._extent(block) for block in span if block in blocks}
        for key, (name, array), data in zip(keys, self.arrays.items(), earlier, strict=True):
            slots = self._slots(data) or {}
            for block, extent in extents.items():
                slots[block - span.start] = self._stamp(array, extent), blocks[block][name]
            files[key] = self._joined([slots.get(slot) for slot in range(len(span))])
        return files

    def _joined(self, slots: list[tuple[bytes, bytes] | None]) -> bytes:
        parts: list[bytes] = []
        index, end = np.full((self.length, 2), _EMPTY, "<u8"), 0
        for slot, entry in enumerate(slots):
            if entry:
                index[slot] = end + len(entry[0]), len(entry[1])
                end += len(entry[0]) + len(entry[1])
                parts += entry
        return b"".join(parts if self.stamp is None else [*parts, with_checksum(index.tobytes())])

    def _slots(self, data: bytes | None) -> dict[int, tuple[bytes, bytes]] | None:
        """The stamp and chunk in each place of a file. None if its index cannot be read."""
        if data is None:
            return {}
        if self.stamp is None:
            return {0: (b"", data)}
        tail = data[-self._index_bytes :]
        if len(tail) < self._index_bytes or not intact(tail):
            return None
        index = np.frombuffer(tail, "<u8", 2 * self.length).reshape(-1, 2).tolist()
        return {
            slot: (data[start - _STAMP_BYTES : start], data[start : start + size])
            for slot, (start, size) in enumerate(index)
            if start != _EMPTY
        }

    def unpack(self, array: ChunkedArray, shard: int, data: bytes | None) -> tuple[dict[int, bytes], bool]:
        """The chunks of a file that are done, by block; and whether any of the file is damaged."""
        slots, blocks = self._slots(data), self.blocks(shard)
        if slots is None:
            return {}, True
        sound = {slot: entry for slot, entry in slots.items() if array.holds(entry[1])}
        done = {
            block: sound[slot][1]
            for slot, block in enumerate(blocks)
            if slot in sound and sound[slot][0] == self._stamp(array, self._extent(block))
        }
        return done, len(sound) < len(slots)

    def done(self, source: Source, shards: Iterable[int], variables: Iterable[str] | None = None) -> np.ndarray:
        """Over (shard, place), whether all of a block's chunks are there, sound and its own."""
        shards, arrays = list(shards), [self.arrays[name] for name in variables or self.arrays]
        files = source.get_many(self.key(array, shard) for shard in shards for array in arrays)
        done = np.ones((len(shards), self.length), bool)
        for row, shard in zip(done, shards, strict=True):
            first = self.blocks(shard).start
            for array in arrays:
                found, _ = self.unpack(array, shard, next(files))
                row &= [first + slot in found for slot in range(self.length)]
        return done

    def by_block(self, table: np.ndarray) -> np.ndarray:
        """From a table over (shard, place), or a value for each shard, to one for each block."""
        table = np.broadcast_to(table.reshape(self.count, -1 if self.count else 1), (self.count, self.length))
        return table.reshape(-1, self._row_shards * self.length)[:, : self.row_blocks].flatten()
