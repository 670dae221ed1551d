"""Exact weighted quantiles of a sample that need not fit in memory: each pass narrows a histogram."""

import math
import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from mcengine.kernels.compile import kernel

T = TypeVar("T")

_BINS = 2048
_SAME_MASS = 1e-12


class Chunk(NamedTuple):
    loss: np.ndarray
    weight: np.ndarray


class Sample(Protocol):
    def reduce(self, leaf: Callable[[Iterable[Chunk]], T], merge: Callable[[T, T], T]) -> T:
        """One pass: `leaf` sums up each run of paths, perhaps on another machine, and `merge` joins neighbours."""


class InMemory(NamedTuple):
    chunks: Sequence[Chunk]

    def reduce(self, leaf: Callable[[Iterable[Chunk]], T], merge: Callable[[T, T], T]) -> T:
        return leaf(self.chunks)


@dataclass(frozen=True)
class Histogram:
    """Only the bins that hold a path, so that little has to travel. They are numbered through all the intervals."""

    bins: np.ndarray
    weight: np.ndarray
    square: np.ndarray
    least: np.ndarray
    most: np.ndarray

    def __add__(self, other: "Histogram") -> "Histogram":
        bins = np.concatenate([self.bins, other.bins])
        order = np.argsort(bins, kind="stable")
        starts = np.flatnonzero(np.diff(bins[order], prepend=-1))
        joins = {"weight": np.add, "square": np.add, "least": np.minimum, "most": np.maximum}
        columns = (np.concatenate([getattr(self, name), getattr(other, name)])[order] for name in joins)
        joined = (join.reduceat(column, starts) for join, column in zip(joins.values(), columns, strict=True))
        return Histogram(bins[order][starts], *joined)


class Bins:
    """Even bins within each of some rising, disjoint, closed intervals."""

    def __init__(self, low: np.ndarray, high: np.ndarray, count: int = _BINS) -> None:
        self._ends, self._table = (low, high), np.empty((len(low), count, 4))
        self._table[:] = 0, 0, math.inf, -math.inf

    def add(self, chunk: Chunk) -> None:
        _fill(*chunk, *self._ends, self._table)

    def histogram(self) -> Histogram:
        table = self._table.reshape(-1, 4)
        bins = np.flatnonzero(table[:, 2] <= table[:, 3])
        return Histogram(bins, *table[bins].T)


def histogram(sample: Sample, low: np.ndarray, high: np.ndarray) -> Histogram:
    return sample.reduce(partial(_binned, low, high), operator.add)


def _binned(low: np.ndarray, high: np.ndarray, chunks: Iterable[Chunk]) -> Histogram:
    bins = Bins(low, high)
    for chunk in chunks:
        bins.add(chunk)
    return bins.histogram()


def sum_above(values: np.ndarray) -> np.ndarray:
    """For each bin, the sum over the higher ones."""
    return np.append(np.cumsum(values[:0:-1])[::-1], 0.0)


def upper_quantiles(sample: Sample, whole: Histogram, masses: np.ndarray) -> np.ndarray:
    """For each mass, the least loss of the sample with no more than that weight above it.

    `whole` is the histogram of one interval that holds the entire sample.
    """
    left = np.maximum(masses.ravel(), 0) * (1 + _SAME_MASS)
    low, high = np.zeros(len(left)), np.zeros(len(left))
    found, targets, rows = whole, np.arange(len(left)), np.zeros(len(left), int)
    while True:
        edges = np.searchsorted(found.bins, _BINS * np.arange(rows.max() + 2))
        for row, (start, stop) in enumerate(pairwise(edges)):
            above, own = sum_above(found.weight[start:stop]), targets[rows == row]
            chosen = np.searchsorted(-above, -left[own])
            low[own], high[own] = found.least[start + chosen], found.most[start + chosen]
            left[own] -= above[chosen]
        targets = np.flatnonzero(low < high)
        if not len(targets):
            return low.reshape(masses.shape)
        starts, first, rows = np.unique(low[targets], return_index=True, return_inverse=True)
        found = histogram(sample, starts, high[targets[first]])


@kernel
def _fill(loss: np.ndarray, weight: np.ndarray, low: np.ndarray, high: np.ndarray, table: np.ndarray) -> None:
    lowest, several = low[0], len(low) > 1
    span = table.shape[1] - 0.381966  # an odd number keeps round losses off the edges
    for index in range(len(loss)):
        value, row = loss[index], 0
        if value < lowest:
            continue
        if several:
            for other in range(1, len(low)):
                row += low[other] <= value
        if value <= high[row]:
            place = int(span * ((value - low[row]) / (high[row] - low[row]))) if value > low[row] else 0
            table[row, place, 0] += weight[index]
            table[row, place, 1] += weight[index] * weight[index]
            table[row, place, 2] = min(table[row, place, 2], value)
            table[row, place, 3] = max(table[row, place, 3], value)
