"""The rows of the market that lie under some windows, and how they travel to a worker."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcengine.engine.plan import Block
from mcengine.estimators.sample import DAILY, OPTIONAL, Sample, Snapshot

_ROWS_SENT_TOGETHER = 2**15
_MOST_BLOCKS_TOGETHER = 10


@dataclass(frozen=True)
class Share:
    """Some rows of the market, and windows that count from the first of them."""

    inputs: dict[str, np.ndarray]
    start: np.ndarray
    stop: np.ndarray

    def __reduce__(self) -> tuple[Any, ...]:
        """Debts, rates and terms seldom change, so they travel to a worker as runs of one value."""
        return _from_runs, ({name: _runs(values) for name, values in self.inputs.items()}, self.start, self.stop)

    def data(self) -> Sample | Snapshot:
        if "equity_volatility" in self.inputs:
            names = self.inputs.keys() & {*DAILY, "equity_volatility", "payout"}
            return Snapshot(**{name: self.inputs[name][self.start] for name in names})
        windows = np.column_stack([np.zeros_like(self.start), self.start, self.stop])
        # A whole market's constant takes the memory of one value, and keeps to that.
        inputs = {name: values if values.strides[0] else values[:1] for name, values in self.inputs.items()}
        equity, debt, rate, maturity, step = (inputs[name] for name in (*DAILY, "step"))
        optional = {name: inputs[name] for name in OPTIONAL if name in inputs}
        return Sample(equity, debt, rate, maturity, step, windows, True, **optional)


def _runs(values: np.ndarray) -> tuple[np.ndarray, np.ndarray | int]:
    """Values, and how often each is repeated."""
    if not values.strides[0]:
        return values[:1].copy(), len(values)
    bits = values.view(f"u{values.itemsize}")
    changes = bits[1:] != bits[:-1]
    if 4 * np.count_nonzero(changes) >= len(values):
        return values, 1
    firsts = np.append(0, np.flatnonzero(changes) + 1)
    return values[firsts], np.diff(firsts, append=len(values))


def _from_runs(runs: dict[str, tuple[np.ndarray, np.ndarray | int]], start: np.ndarray, stop: np.ndarray) -> Share:
    return Share({name: np.repeat(*run) for name, run in runs.items()}, start, stop)


def share_of(inputs: dict[str, np.ndarray], start: np.ndarray, stop: np.ndarray) -> Share:
    """For windows in rising order. Rows that lie under none of them are left out."""
    covered = np.append(start[0], stop[:-1])
    skipped = start[0] + np.cumsum(np.maximum(start - covered, 0))
    fresh = stop - np.maximum(start, covered)
    rows = np.arange(fresh.sum()) + np.repeat(skipped, fresh)
    return Share({name: values[rows] for name, values in inputs.items()}, start - skipped, stop - skipped)


class BlockShares:
    """The `block_inputs` of a stage of fits: rows that neighbouring blocks have in common, and the block's windows.

    A task pickles those rows once for all its blocks, and the worker cuts out each block's own with `own_share`.
    """

    def __init__(self, inputs: dict[str, np.ndarray], start: np.ndarray, stop: np.ndarray, length: int) -> None:
        """`length` is the fits in a block."""
        self._inputs, self._start, self._stop = inputs, start, stop
        rows_a_block = length * len(inputs["equity"]) / len(start)
        self._length = length * int(np.clip(_ROWS_SENT_TOGETHER / rows_a_block, 1, _MOST_BLOCKS_TOGETHER))
        self._common = functools.lru_cache(maxsize=2)(self._rows_of)

    def __call__(self, block: Block) -> tuple[Share, int, int]:
        number, first = divmod(block["fit"].start, self._length)
        return self._common(number), first, first + block["fit"].stop - block["fit"].start

    def _rows_of(self, number: int) -> Share:
        start, stop = (ends[number * self._length :][: self._length] for ends in (self._start, self._stop))
        first, last = start[0], stop[-1]
        if 4 * np.maximum(start[1:] - stop[:-1], 0).sum() > last - first:  # too many rows lie under no window
            return share_of(self._inputs, start, stop)
        return Share({name: values[first:last] for name, values in self._inputs.items()}, start - first, stop - first)


def own_share(common: Share, first: int, last: int) -> Share:
    return share_of(common.inputs, common.start[first:last], common.stop[first:last])
