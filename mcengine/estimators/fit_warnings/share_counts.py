"""Counts of shares that leave financing unable to keep an issue out of the returns."""

import numpy as np
from numpy import ndarray

from mcengine.estimators.financing import new_share_factors
from mcengine.estimators.sample import Sample

# A move is large beyond one standard deviation at this yearly volatility: 7.4% in a day, or 35% in a month.
_LARGE_MOVE = 1.2
# In logs. A smaller change of the count cannot hide much of an issue.
_LEAST_CHANGE = 0.2


def has_share_counts(sample: Sample) -> bool:
    return sample.financing and "shares" in sample.inputs


def _first_marked(sample: Sample, marks: ndarray) -> ndarray:
    """The first column after each window's start that is marked, or -1."""
    days, (row, start, stop) = sample.equity.shape[1], sample.windows.T
    marked = np.append(np.flatnonzero(np.broadcast_to(marks, sample.equity.shape)), sample.equity.size)
    column = marked[np.searchsorted(marked, row * days + start + 1)] - row * days
    return np.where(column < stop, column, -1)


def lacks_counts(sample: Sample) -> ndarray:
    """For each window of a screened sample."""
    return _first_marked(sample, ~np.isnan(sample.inputs["shares"])) < 0


def splits_with_jumps(sample: Sample) -> ndarray:
    """For each window of a screened sample, the first column with a split and a large move in value, or -1."""
    equity, marks = sample.equity, np.zeros(sample.equity.shape, bool)
    shares, step = (np.broadcast_to(sample.inputs[name], equity.shape) for name in ("shares", "step"))
    with np.errstate(all="ignore"):
        row, column = np.nonzero(np.abs(np.diff(np.log(shares))) > _LEAST_CHANGE)
        ends = row[:, None], np.column_stack([column, column + 1])
        is_split = new_share_factors(equity[ends], shares[ends])[:, 1] == 1
        move = np.abs(np.diff(np.log(equity[ends]))[:, 0])
        marks[row, column + 1] = is_split & (move > _LARGE_MOVE * np.sqrt(step[row, column + 1]))
    return _first_marked(sample, marks)
