"""Passes over stored blocks, as trees of tasks. The client sees only what comes out at the top."""

import contextlib
import operator
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np

from mcengine.engine.calls import Call
from mcengine.engine.plan import Block, Row, Stage, StageReader
from mcengine.engine.runtime.threads import ThreadExecutor
from mcengine.engine.store.backends.base import Storage
from mcengine.engine.store.chunks import block_bytes
from mcengine.engine.store.stages import OutOfReach, StoredStage
from mcengine.engine.tasks import Executor, merge_tree, merged

T = TypeVar("T")

_LEAF_BLOCKS = 80
_LEAF_BYTES = 96 * 2**20
"""With `_LEAF_BLOCKS`, it keeps a task well under a second. Both shape the tree, so a change moves the last bits."""
_SHORT_ROW_LEAVES, _SHORT_ROW_BYTES = 4, 16 * 2**20
"""One task of a cluster makes all the passes over such a row, as a task for each leaf would cost more than it saves."""
_ROWS_AT_ONCE = 64


class Reducer:
    """Where passes run: on the run's cluster while that can read the store, and otherwise on threads here."""

    def __init__(self, executor: Executor | None = None) -> None:
        self._local = executor if isinstance(executor, ThreadExecutor) else ThreadExecutor()
        self._cluster = None if executor is self._local else executor

    def reduce(
        self, reader: StoredStage, leaf: Callable[..., T], items: Sequence[Any], merge: Callable[[T, T], T]
    ) -> T:
        """`leaf(reader, item)` of each item, merged."""
        name, call = f"{reader.stage.name}-reduce", partial(_with_own_reader, leaf, reader)
        if (cluster := self._cluster) and reader.staging:  # another row's thread may give up on it meanwhile
            with contextlib.suppress(OutOfReach):
                return cluster.reduce(name, call, items, merge)
            self._cluster = None
        return self._local.reduce(name, call, items, merge)

    @property
    def has_cluster(self) -> bool:
        return self._cluster is not None

    def evaluate(self, name: str, call: Call, may_travel: bool) -> Any:
        if (cluster := self._cluster) and may_travel:
            with contextlib.suppress(OutOfReach):
                return cluster.evaluate(f"{name}-reduce", call)
        return self._local.evaluate(f"{name}-reduce", call)


def _with_own_reader(leaf: Callable[..., T], reader: StoredStage, item: Any) -> T:
    return leaf(reader.fresh(), item)


def _leaf_blocks(reader: StoredStage) -> int:
    return max(1, min(_LEAF_BLOCKS, _LEAF_BYTES // block_bytes(reader.stage)))


def _has_short_rows(reader: StoredStage) -> bool:
    blocks = reader.shards.row_blocks
    return blocks <= _SHORT_ROW_LEAVES * _LEAF_BLOCKS and blocks * block_bytes(reader.stage) <= _SHORT_ROW_BYTES


@dataclass(frozen=True)
class _Row:
    reader: StoredStage
    number: int
    reducer: Reducer | None
    """None for a short row, which is read where it is."""

    @property
    def _blocks(self) -> range:
        return range(self.number * self.reader.shards.row_blocks, (self.number + 1) * self.reader.shards.row_blocks)

    @property
    def place(self) -> Block:
        return dict(list(self.reader.stage.block(self._blocks[0]).items())[:-1])

    def reduce(self, leaf: Callable[[StageReader, list[Block]], T], merge: Callable[[T, T], T]) -> T:
        leaves = _cut(self._blocks, self.reader)
        if self.reducer is None:
            parts = [_over_blocks(leaf, self.reader, blocks) for blocks in leaves]
            return merge_tree(parts, lambda neighbours: merged(merge, *neighbours))
        return self.reducer.reduce(self.reader, partial(_over_blocks, leaf), leaves, merge)


def _over_blocks(leaf: Callable[[StageReader, list[Block]], T], reader: StoredStage, blocks: range) -> T:
    return leaf(reader, list(map(reader.stage.block, blocks)))


def _cut(items: Any, reader: StoredStage, blocks_each: int = 1) -> list[Any]:
    length = max(1, _leaf_blocks(reader) // blocks_each)
    return [items[first : first + length] for first in range(0, len(items), length)]


def _over_rows(summarise: Callable[[Row], T], reader: StoredStage, rows: list[int]) -> list[T]:
    return [summarise(_Row(reader, row, None)) for row in rows]  # type: ignore[arg-type]


class FinishedStage:
    """A `StageResult`."""

    def __init__(self, stage: Stage, reader: StoredStage, reducer: Reducer) -> None:
        self.stage, self._reader, self._reducer = stage, reader, reducer

    def __reduce__(self) -> tuple[Any, ...]:
        return self._reader.__reduce__()

    def read(self, variable: str, **where: slice) -> np.ndarray:
        return self._reader.read(variable, **where)

    def read_block(self, variable: str, block: Block) -> np.ndarray:
        return self._reader.read_block(variable, block)

    def each_row(self, summarise: Callable[[Row], T], rows: Iterable[int] | None = None) -> list[T]:
        reader, length = self._reader, self._reader.shards.row_blocks
        rows = list(range(self.stage.block_count // length) if rows is None else rows)
        if not rows:
            return []
        if length <= _leaf_blocks(reader) or (self._reducer.has_cluster and _has_short_rows(reader)):
            return self._reducer.reduce(
                reader, partial(_over_rows, summarise), _cut(rows, reader, length), operator.add
            )
        pool = ThreadPoolExecutor(_ROWS_AT_ONCE, thread_name_prefix="mcengine")
        try:
            return list(pool.map(summarise, (_Row(reader, row, self._reducer) for row in rows)))
        finally:
            pool.shutdown(wait=False, cancel_futures=True)


def done_blocks(storage: Storage, reader: StoredStage, reducer: Reducer) -> np.ndarray:
    """For each block, whether it is stored and sound. The client lists one variable, and the workers read them all."""
    shards = reader.shards
    listed = np.flatnonzero(shards.listed(storage, list(shards.arrays.values())[-1]))
    table = np.zeros((shards.count, shards.length), bool)
    if len(listed):
        table[listed] = reducer.reduce(reader, _checked, _cut(listed.tolist(), reader, shards.length), _stacked)
    return shards.by_block(table)


def _checked(reader: StoredStage, shards: list[int]) -> np.ndarray:
    return reader.shards.done(reader.source, shards)


def _stacked(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.concatenate([first, second])
