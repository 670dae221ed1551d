"""The series of a fit while some are Dask arrays: lined up with the firms at once, and with the days part by part."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.base import get_scheduler
from dask.utils import parse_bytes
from numpy import ndarray

from mcengine.api.labels.alignment import Layout, matched
from mcengine.api.labels.arguments import placed_sample, warn
from mcengine.api.labels.arrays import Axis, Labelled, floats, is_chunked
from mcengine.errors import InputError
from mcengine.estimators.sample import DAILY, Sample

MAX_FITS = 10**8
_MOST_VALUES_IN_PART = 2**21


@dataclass(frozen=True)
class _Days:
    """How rows of the inputs become a sample."""

    own: dict[str, Axis | None]
    """Each input's axis along time, where that is still to be matched."""
    time: Axis
    periods_per_year: float | None

    def sample(self, count: int, *blocks: Any) -> Sample:
        inputs = {}
        for (name, axis), block in zip(self.own.items(), blocks, strict=True):
            values = floats(name, block)
            inputs[name] = values if axis is None else matched(name, values, 1, axis, self.time, name != "equity", True)
        return placed_sample(Layout([Axis("fit", count), self.time], True), inputs, self.periods_per_year)


class ChunkedSample:
    """It stands for `series_sample`, and sorts the layout's dates as that does."""

    def __init__(self, layout: Layout, given: list[Labelled], periods_per_year: float | None) -> None:
        shape, time = layout.shape[:-1], layout.axes[-1]
        self.count, self.days = math.prod(shape), time.size
        if self.count > MAX_FITS:
            raise InputError(f"equity makes {self.count:,} fits, over the limit of {MAX_FITS:,}. Fit it in parts.")
        self._days = _Days(dict.fromkeys(one.name for one in given), time, periods_per_year)
        placed = [layout.place(one, match=partial(self._matched_unless_time, time)) for one in given]
        self._tables = [_as_table(values) for values in placed]
        self._owners = [
            np.broadcast_to(np.arange(len(table)).reshape(values.shape[:-1]), shape)
            for values, table in zip(placed, self._tables, strict=True)
        ]
        self._lead = next((place for place, table in enumerate(self._tables) if is_chunked(table)), 0)
        self._remote = True
        trial = Layout([time], True)
        placed_sample(trial, dict.fromkeys(DAILY, np.ones(1)), periods_per_year)
        layout.axes[-1] = trial.axes[-1]

    def _matched_unless_time(self, time: Axis, name: str, values: Any, number: int, *axes: Any) -> Any:
        """Quarterly debt is spread over the days only in each part, as it then takes as much room as the equity."""
        axis, target = axes[:2]
        if target is time:
            self._days.own[name] = axis
            return values
        if not is_chunked(values):
            return matched(name, values, number, *axes)
        if axis.labels is not None and (axis.dated or not axis.labels.is_unique):
            whole = values.rechunk({number: -1})
            chunks = (*whole.chunks[:number], (target.size,), *whole.chunks[number + 1 :])
            return whole.map_blocks(
                partial(_matched_block, name, number, axes), chunks=chunks, meta=np.empty([0] * whole.ndim)
            )
        places = matched(name, np.arange(axis.size, dtype=float), 0, *axes)
        if np.array_equal(places, np.arange(axis.size)):
            return values
        known = np.expand_dims(~np.isnan(places), [other for other in range(values.ndim) if other != number])
        return da.where(known, da.take(values, np.nan_to_num(places).astype(int), number), np.nan)

    def take(self, fits: ndarray) -> Sample:
        """A few fits, loaded here."""
        return self._days.sample(len(fits), *dask.compute(*self._rows(fits)))

    @property
    def part_size(self) -> int:
        """The most fits in a part, but for a group that is not split."""
        sizes = [table.chunksize[0] for table in self._tables if is_chunked(table)]
        return max(1, min([min(_MOST_VALUES_IN_PART, _room()) // self.days, *sizes]))

    def each_part(self, work: Callable[[ndarray], Callable[[Sample], Any]], groups: ndarray | None) -> Iterator[Any]:
        """`work(fits)(sample)` for parts that split no group, as (fits, result)."""
        remote = self._remote = self._remote and _workers_can_run(work(np.arange(1)))
        for parts in self._rounds(groups):
            sizes = tuple(map(len, parts))
            columns = [_cut(rows, sizes) for rows in self._rows(np.concatenate(parts))]
            tasks = [partial(_fit_part, work(fits), self._days, len(fits)) for fits in parts]
            calls = zip(tasks, zip(*columns, strict=True), strict=True)
            if remote:
                found = dask.compute(*(dask.delayed(task, pure=False)(*blocks) for task, blocks in calls))
            else:
                found = tuple(task(*dask.compute(*blocks)) for task, blocks in calls)
            yield from zip(parts, found, strict=True)

    def _rows(self, fits: ndarray) -> Iterator[Any]:
        for table, owner in zip(self._tables, self._owners, strict=True):
            rows = owner.flat[fits]
            in_a_run = (np.diff(rows) == 1).all()
            yield table if len(table) == 1 else table[rows[0] : rows[-1] + 1] if in_a_run else table[rows]

    def _rounds(self, groups: ndarray | None) -> list[list[ndarray]]:
        """The fits of each part, in the order of the chunks.

        Where every part needs a little of every chunk, one graph would hold them all. Rounds then read them anew.
        """
        owner, days = self._owners[self._lead].ravel(), self.days
        order = np.argsort(owner, kind="stable")
        chunked = [table for table in self._tables if is_chunked(table)]
        room, size = _room(), self.part_size
        cuts = np.arange(size, self.count, size)
        crosses = any(table.numblocks[1] > 1 and table.chunksize[0] * table.shape[1] > room for table in chunked)
        if groups is not None:
            _, firsts, numbers = np.unique(groups[order], return_index=True, return_inverse=True)
            rank = np.empty(self.count, int)
            rank[order] = firsts[numbers]
            order = np.argsort(rank, kind="stable")
            cuts = np.setdiff1d(np.searchsorted(rank[order], rank[order][cuts]), [0])
            crosses |= bool((np.diff(owner[order]) < 0).any())
        rounds: dict[int, list[ndarray]] = {}
        for start, part in zip([0, *cuts.tolist()], np.split(order, cuts), strict=True):
            rounds.setdefault(start * days // room if crosses else 0, []).append(part)
        return list(rounds.values())


def _room() -> int:
    """In values."""
    return parse_bytes(dask.config.get("array.chunk-size")) // 8


def _matched_block(name: str, number: int, axes: tuple[Any, ...], block: ndarray) -> ndarray:
    return matched(name, floats(name, block), number, *axes)


def _as_table(values: Any) -> Any:
    """Rows of days. What is one row, or the same on every day, is small enough to load."""
    days = values.shape[-1]
    if not is_chunked(values) or days in (1, values.size):
        return dask.compute(values)[0].reshape(-1, days)
    values = values[tuple(0 if size == 1 else slice(None) for size in values.shape[:-1])]
    return values if values.ndim == 2 else values.reshape(-1, days, merge_chunks=False)


def _cut(rows: Any, sizes: tuple[int, ...]) -> list[Any]:
    if is_chunked(rows):
        return list(rows.rechunk((sizes, -1), method="tasks").to_delayed().ravel())
    return [rows] * len(sizes) if len(rows) == 1 else np.split(rows, np.cumsum(sizes)[:-1])


def _fit_part(work: Callable[[Sample], Any], days: _Days, count: int, *blocks: Any) -> Any:
    return work(days.sample(count, *blocks))


def _workers_can_run(work: Callable[[Sample], Any]) -> bool:
    if get_scheduler() is None:
        return True
    try:
        return dask.delayed(partial(callable, work), pure=False)().compute()
    except Exception as error:  # whatever pickling or importing raises
        warn(
            f"Dask's workers cannot run the fits ({type(error).__name__}: {error}), so they run here, a chunk at a "
            "time. Install mcengine on the workers, and give an estimator that can be pickled.",
            6,
        )
        return False
