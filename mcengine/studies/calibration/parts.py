"""The market a run of firms at a time, with its windows: from memory on the client, and from the store on a worker."""

import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import xarray as xr

from mcengine.engine.plan import Block
from mcengine.engine.store.stages import OutOfReach
from mcengine.engine.workshop import Workshop
from mcengine.estimators.status import OK
from mcengine.studies.calibration.firms import NANOSECONDS_A_DAY
from mcengine.studies.calibration.fitters import Inputs
from mcengine.studies.calibration.inputs.market import Market
from mcengine.studies.calibration.shares import BlockShares, Share
from mcengine.studies.calibration.windows import WindowRule, Windows, plan_windows

_MOST_ROWS_A_PART = 2**20
_MOST_FITS_A_PART = 2**18


class Column(Protocol):
    def __getitem__(self, rows: slice, /) -> np.ndarray: ...


@dataclass(frozen=True)
class Part:
    """Its firms and rows count from 0."""

    market: Market
    windows: Windows
    rows: slice
    """Among those of the whole market."""
    _inputs: Sequence[Mapping[str, Column]]

    def inputs(self, estimator: int) -> Inputs:
        return {name: column[self.rows] for name, column in self._inputs[estimator].items()}

    @cached_property
    def tried(self) -> np.ndarray:
        """The firm-dates that are fitted, as flat positions."""
        return np.flatnonzero(self.windows.status == OK)

    @cached_property
    def spans(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows at which their windows start and stop."""
        return self.windows.start.reshape(-1)[self.tried], self.windows.stop.reshape(-1)[self.tried]


@dataclass
class Parts:
    offsets: np.ndarray
    day: Column
    common: Mapping[str, Column]
    by_estimator: Sequence[Mapping[str, Column]]
    rule: WindowRule

    def part(self, firms: slice) -> Part:
        """The firms have no names, which few tasks need and every task would have to be sent."""
        offsets = self.offsets[firms.start : firms.stop + 1]
        rows, count = slice(int(offsets[0]), int(offsets[-1])), len(offsets) - 1
        inputs = {name: column[rows] for name, column in self.common.items()}
        market = Market([""] * count, np.repeat(np.arange(count), np.diff(offsets)), self.day[rows], inputs)
        return Part(market, self._windows(market, firms), rows, self.by_estimator)

    def _windows(self, market: Market, firms: slice) -> Windows:
        return plan_windows(market, self.rule)

    def block_share(self, block: Block, estimator: int, before: np.ndarray, length: int) -> tuple[Share, int, int]:
        """For a block of up to `length` fits. `before` counts the fits that precede each firm's."""
        fits = block["fit"]
        first, last = np.searchsorted(before, [fits.start, fits.stop - 1], side="right") - 1
        part = self.part(slice(first, last + 1))
        return Share(part.inputs(estimator), *part.spans), fits.start - before[first], fits.stop - before[first]


class ClientParts(Parts):
    """It plans all windows at once, and only when some are wanted here."""

    def __init__(self, market: Market, inputs: Sequence[Inputs], rule: WindowRule) -> None:
        super().__init__(market.offsets, market.day, market.inputs, inputs, rule)
        self._market, self._inputs = market, inputs
        self._whole: Part | None = None
        self._shares: dict[tuple[int, int], BlockShares] = {}
        self._turn = threading.RLock()
        self.stored: Parts | None = None
        """What workers get in its place."""

    def __reduce__(self) -> tuple[Any, ...]:
        return (_Unstored, ()) if self.stored is None else (Parts, tuple(vars(self.stored).values()))

    def whole(self) -> Part:
        with self._turn:
            if self._whole is None:
                windows = plan_windows(self._market, self.rule)
                self._whole = Part(self._market, windows, slice(0, len(self._market.day)), self._inputs)
            return self._whole

    def _windows(self, market: Market, firms: slice) -> Windows:
        whole, first = self.whole().windows, self.offsets[firms.start]
        return Windows(whole.start[firms] - first, whole.stop[firms] - first, whole.status[firms])

    def block_share(self, block: Block, estimator: int, before: np.ndarray, length: int) -> tuple[Share, int, int]:
        with self._turn:
            if (estimator, length) not in self._shares:
                self._shares[estimator, length] = BlockShares(self._inputs[estimator], *self.whole().spans, length)
        return self._shares[estimator, length](block)

    def firms_a_part(self, estimators: int = 1, most: float = np.inf) -> int:
        """So that a task on a part takes a few tenths of a second. The parts come out nearly equal."""
        firms = len(self._market.firms)
        by_rows = _MOST_ROWS_A_PART * firms / len(self._market.day)
        longest = min(by_rows, _MOST_FITS_A_PART / max(estimators * len(self.rule.dates), 1), most)
        return -(-firms // -(-firms // max(int(longest), 1)))

    def runs(self, length: int) -> list[slice]:
        firms = len(self._market.firms)
        return [slice(first, min(first + length, firms)) for first in range(0, firms, length)]

    def share(self, workshop: Workshop, kept: xr.Dataset | None) -> None:
        """Store each column once: those that are `kept` in the summary's `inputs`, and the rest for the run alone."""
        market = self._market
        stored: dict[int, Column] = {}
        if kept is not None:
            columns = workshop.share("inputs", kept, is_in_summary=True)
            stored = {id(market.day): _Days(columns.pop("day"))}
            stored |= {id(market.inputs[name]): column for name, column in columns.items()}
        tables = [{"day": market.day}, market.inputs, *self._inputs]
        every = {id(values): values for table in tables for values in table.values()}
        stored |= {key: _Constant(values[0]) for key, values in every.items() if not values.strides[0]}
        if rest := {key: values for key, values in every.items() if key not in stored}:
            stored |= zip(rest, _shared_for_the_run(workshop, list(rest.values())), strict=True)
        days, common, *own = ({name: stored[id(values)] for name, values in table.items()} for table in tables)
        self.stored = Parts(self.offsets, days["day"], common, own, self.rule)


def _shared_for_the_run(workshop: Workshop, columns: list[np.ndarray]) -> list[Column]:
    """As bit patterns, which serve for numbers, days and streams alike."""
    columns = [values if values.itemsize == 8 else values.astype(np.int64, casting="safe") for values in columns]
    bits = xr.Dataset({f"column_{place}": ("row", values.view(np.int64)) for place, values in enumerate(columns)})
    stored = workshop.share("shared_inputs", bits, is_in_summary=False)
    return [_Viewed(one, values.dtype) for one, values in zip(stored.values(), columns, strict=True)]


class _Unstored:
    def block_share(self, *_: Any, **__: Any) -> None:
        raise OutOfReach("the inputs are in the client's memory")


@dataclass(frozen=True)
class _Constant:
    value: Any

    def __getitem__(self, rows: slice) -> np.ndarray:
        return np.broadcast_to(self.value, rows.stop - rows.start)


@dataclass(frozen=True)
class _Viewed:
    bits: Column
    dtype: np.dtype

    def __getitem__(self, rows: slice) -> np.ndarray:
        return self.bits[rows].view(self.dtype)


@dataclass(frozen=True)
class _Days:
    stamps: Column

    def __getitem__(self, rows: slice) -> np.ndarray:
        return (self.stamps[rows].view(np.int64) // NANOSECONDS_A_DAY).view("datetime64[D]")
