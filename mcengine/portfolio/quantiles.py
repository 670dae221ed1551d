"""Exact weighted quantiles of a sample that need not fit in memory: each pass narrows a histogram."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from mcengine.kernels.compile import kernel

_BINS = 2048
_SAME_MASS = 1e-12


class Chunk(NamedTuple):
    loss: np.ndarray
    weight: np.ndarray


Sample = Callable[[], Iterable[Chunk]]
"""Each call is one pass over the paths, in their order."""


class Histogram(NamedTuple):
    """Each over (interval, bin)."""

    weight: np.ndarray
    square: np.ndarray
    least: np.ndarray
    most: np.ndarray


def histogram(sample: Sample, low: np.ndarray, high: np.ndarray, bins: int = _BINS) -> Histogram:
    """Even bins within each of some rising, disjoint, closed intervals."""
    table = np.empty((len(low), bins, 4))
    table[:] = 0, 0, math.inf, -math.inf
    for chunk in sample():
        _fill(*chunk, low, high, table)
    return Histogram(*np.moveaxis(table, -1, 0))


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
        for target, row in zip(targets, rows, strict=True):
            above = sum_above(found.weight[row])
            chosen = np.argmax((found.least[row] <= found.most[row]) & (above <= left[target]))
            low[target], high[target] = found.least[row, chosen], found.most[row, chosen]
            left[target] -= above[chosen]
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
