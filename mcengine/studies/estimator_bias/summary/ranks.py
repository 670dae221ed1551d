"""Exact order statistics of many series that are cut into parts. NaN is a gap, and sorts last.

Each part gives its own order statistics, and the whole's lie between the least and the greatest of those. Passes over
the parts then narrow each such bracket by a histogram, until it holds one value.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

_SIGN = np.uint64(1 << 63)
_MOST_COUNTERS = 1 << 17
_FEWEST_BINS, _MOST_BINS = 16, 1024


def ranks_of(counts: np.ndarray, tail: float) -> np.ndarray:
    """Along a new last axis: the two middle ranks, and those that leave the share `tail` below and above."""
    last = np.maximum(counts - 1, 0)
    edge = (last * tail).astype(np.int64)
    return np.stack([last // 2, (last + 1) // 2, edge, last - edge], axis=-1)


@dataclass(frozen=True)
class Brackets:
    """Each over (series, rank). Those of a single part are exact."""

    low: np.ndarray
    high: np.ndarray
    exact: np.ndarray | None = None

    @classmethod
    def of(cls, values: np.ndarray, tail: float) -> "Brackets":
        ordered, counts = np.sort(values), np.count_nonzero(~np.isnan(values), axis=-1)
        ranks, last = ranks_of(counts, tail), np.maximum(counts - 1, 0)[:, None]
        # Ranks are rounded in each part, so a neighbour on either side is needed to be sure of the whole's.
        low, high, exact = (np.take_along_axis(ordered, np.clip(ranks + step, 0, last), -1) for step in (-1, 1, 0))
        return cls(low, high, exact)

    def __add__(self, other: "Brackets") -> "Brackets":
        return Brackets(np.fmin(self.low, other.low), np.fmax(self.high, other.high))


class Search(NamedTuple):
    """The brackets that are still open, as sort keys."""

    series: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def counts_in(self, values: np.ndarray) -> "Counts":
        """For one part, over (series, value)."""
        bins = int(np.clip(_MOST_COUNTERS // len(self.series), _FEWEST_BINS, _MOST_BINS))
        shape = len(self.series), bins
        below, inside = np.zeros(shape[0], np.int64), np.zeros(shape, np.int64)
        least, most = np.full(shape, np.iinfo(np.uint64).max), np.zeros(shape, np.uint64)
        ends = zip(_values(self.low), _values(self.high), strict=True)
        for target, (row, (low, high)) in enumerate(zip(self.series, ends, strict=True)):
            below[target] = np.count_nonzero(under := values[row] < low)
            keys = _sort_keys(values[row][(values[row] <= high) & ~under])
            width = (self.high[target] - self.low[target]) // np.uint64(bins) + np.uint64(1)
            places = ((keys - self.low[target]) // width).astype(np.int64)
            inside[target] = np.bincount(places, minlength=bins)
            np.minimum.at(least[target], places, keys)
            np.maximum.at(most[target], places, keys)
        return Counts(below, inside, least, most)


@dataclass(frozen=True)
class Counts:
    below: np.ndarray
    inside: np.ndarray
    """Over (bracket, bin), like the least and the greatest key in each bin."""
    least: np.ndarray
    most: np.ndarray

    def __add__(self, other: "Counts") -> "Counts":
        extremes = np.minimum(self.least, other.least), np.maximum(self.most, other.most)
        return Counts(self.below + other.below, self.inside + other.inside, *extremes)


def order_statistics(brackets: Brackets, ranks: np.ndarray, count_all: Callable[[Search], Counts]) -> np.ndarray:
    """``sorted(series)[rank]`` over (series, rank). `count_all` is one pass over the parts."""
    if brackets.exact is not None:
        return brackets.exact + 0.0  # the order of -0.0 and 0.0 is the sort's choice
    low, high = _sort_keys(brackets.low), _sort_keys(brackets.high)
    while (open_ := low < high).any():
        counts = count_all(Search(np.nonzero(open_)[0], low[open_], high[open_]))
        passed = (counts.inside.cumsum(axis=1) <= (ranks[open_] - counts.below)[:, None]).sum(axis=1)
        low[open_], high[open_] = (keys[np.arange(len(passed)), passed] for keys in (counts.least, counts.most))
    return _values(low)


def _sort_keys(values: np.ndarray) -> np.ndarray:
    """Unsigned integers in the order of the values."""
    bits = np.where(np.isnan(values), np.nan, values + 0.0).view(np.uint64)
    return np.where(bits >= _SIGN, ~bits, bits | _SIGN)


def _values(keys: np.ndarray) -> np.ndarray:
    return np.where(keys >= _SIGN, keys ^ _SIGN, ~keys).view(np.float64)
