"""Reading a finished stage's values."""

import itertools
import threading
from collections import OrderedDict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcengine.engine.plan import Block
from mcengine.engine.store.backends.base import Source, Staging
from mcengine.engine.store.chunks import ChunkedArray, damaged
from mcengine.engine.store.layout import Layout, outline
from mcengine.engine.store.shards import Shards

_MOST_CACHED_BYTES = 64 * 2**20


class OutOfReach(Exception):
    """This worker cannot read the store."""


@dataclass(frozen=True)
class Distant(Source):
    """The store as a worker sees it."""

    staging: Staging
    name: str = "the store"

    def get(self, key: str) -> bytes | None:
        return next(self.get_many([key]))

    def get_many(self, keys: Any) -> Iterator[bytes | None]:
        try:
            yield from self.staging.source().get_many(keys)
        except OSError as error:
            raise OutOfReach(str(error)) from None


class StoredStage:
    """Sent to a worker, it reads through `staging`, and takes only the layout along."""

    def __init__(self, source: Source, name: str, layout: Layout, staging: Staging | None = None) -> None:
        self.stage = outline(name, layout)
        self.shards = Shards.of(self.stage, layout)
        self.source, self.layout, self.staging = source, layout, staging
        self._cache: OrderedDict[tuple[str, int], dict[int, bytes]] = OrderedDict()
        self._cached_bytes = 0
        self._turn = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        if self.staging is None:
            raise OutOfReach("the store is in the client's memory")
        return StoredStage, (Distant(self.staging), self.stage.name, self.layout, self.staging)

    def fresh(self) -> "StoredStage":
        """Another reader, whose cache goes when its task ends."""
        return StoredStage(self.source, self.stage.name, self.layout, self.staging)

    def _chunks(self, array: ChunkedArray, blocks: list[int]) -> Iterator[bytes]:
        """Shards that are not in the cache are fetched together, as a distant store answers many at once."""
        runs = [(shard, list(run)) for shard, run in itertools.groupby(blocks, self.shards.holding)]
        held = {shard: self._cache.get((array.path, shard)) for shard, _ in runs}
        files = self.source.get_many([self.shards.key(array, shard) for shard, _ in runs if held[shard] is None])
        for shard, run in runs:
            if (chunks := held[shard]) is None:
                chunks, _ = self.shards.unpack(array, shard, next(files))
                self._remember((array.path, shard), chunks)
            for block in run:
                if block not in chunks:
                    raise damaged(self.source, self.shards.key(array, shard))
                yield chunks[block]

    def _remember(self, key: tuple[str, int], chunks: dict[int, bytes]) -> None:
        with self._turn:
            if key not in self._cache:
                self._cache[key] = chunks
                self._cached_bytes += sum(map(len, chunks.values()))
            while self._cached_bytes > _MOST_CACHED_BYTES and len(self._cache) > 1:
                self._cached_bytes -= sum(map(len, self._cache.popitem(last=False)[1].values()))

    def _number(self, positions: list[int]) -> int:
        number = 0
        for position, count in zip(positions, self.stage.grid.values(), strict=True):
            number = number * count + position
        return number

    def read_block(self, variable: str, block: Block) -> np.ndarray:
        array = self.shards.arrays[variable]
        number = self._number([block[dim].start // length for dim, length in self.stage.split.items()])
        return array.block_values(block, next(self._chunks(array, [number])))

    def read(self, variable: str, **where: slice) -> np.ndarray:
        array = self.shards.arrays[variable]
        if unknown := where.keys() - set(array.dims):
            raise KeyError(f"{variable} has no dimension {sorted(unknown)}")
        spans = [range(size)[where.get(dim, slice(None))] for dim, size in zip(array.dims, array.shape, strict=True)]
        values = np.empty([len(span) for span in spans], array.dtype)
        overlaps = [list(_overlaps(span, length)) for span, length in zip(spans, array.chunk_shape, strict=True)]
        pieces = {
            self._number([parts[axis][0] for axis in array.split_axes]): parts for parts in itertools.product(*overlaps)
        }
        blocks = sorted(pieces)
        for parts, data in zip(map(pieces.__getitem__, blocks), self._chunks(array, blocks), strict=True):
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
