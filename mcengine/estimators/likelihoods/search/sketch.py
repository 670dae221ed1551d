"""A sketch of a window: a few of its days, from which the covers of all the others are interpolated.

It serves a law whose price depends on nothing of a day but its cover and maturity. The implied cover is then a smooth
function of the log price and the log maturity, which are data. So the polynomial through the chosen days is a fixed
mix of their covers, whatever the parameters. The days are Leja points, which keep the weights of that mix small.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from mcengine.estimators.likelihoods import law as w
from mcengine.kernels.compile import kernel, routine
from mcengine.kernels.lanes import workspace

# The most days of a sketch, and the most where all have one maturity. Both are multiples of four.
DAYS, _DAYS_OF_ONE_MATURITY = 32, 20
# A polynomial that stays below this on every day adds nothing to those before it.
_NOTHING = 1e-10
_STEADY = 1e-12


class Sketches(NamedTuple):
    """The first axis is over the windows."""

    sizes: ndarray
    """The number of chosen days, or 0 for no sketch."""
    days: ndarray
    """The chosen days in order of time, padded with the last, which is always one of them."""
    weights: ndarray
    """Over (window, chosen day, day), and 0 for the padding of either."""


def has_steady_terms(inputs: ndarray, offsets: ndarray) -> ndarray:
    """Which windows have one debt and one rate throughout, and days enough to repay a sketch."""
    terms = np.stack([inputs[w.RATE], inputs[w.LOG_DEBT] + inputs[w.RATE] * inputs[w.MATURITY]])
    spread = np.maximum.reduceat(terms, offsets[:-1], axis=1) - np.minimum.reduceat(terms, offsets[:-1], axis=1)
    return (spread < _STEADY).all(axis=0) & (np.diff(offsets) > 3 * DAYS)


def sketches_of(inputs: ndarray, offsets: ndarray, wanted: ndarray) -> Sketches:
    """Of the wanted ones among the windows, whose columns of a law's inputs lie between these offsets."""
    count, longest = len(offsets) - 1, np.diff(offsets).max()
    weights = workspace(count * DAYS, longest if wanted.any() else 0).reshape(count, DAYS, -1)
    sketches = Sketches(wanted.astype(np.intp), np.zeros((count, DAYS), np.intp), weights)
    if wanted.any():
        places, days = np.stack([inputs[w.LOG_PRICE], np.log(inputs[w.MATURITY])]), sketches.days
        days[:] = np.diff(offsets)[:, None] - 1
        _choose_days(places, offsets, *sketches)
    return sketches


@routine
def _eliminate(row: ndarray, other: ndarray, day: int, count: int) -> None:
    """Make a row zero on the day on which the other is one."""
    factor = row[day]
    for i in range(count):
        row[i] -= factor * other[i]


@routine
def _sort_days(chosen: ndarray, rows: ndarray, size: int, count: int) -> None:
    """Like days become neighbours, which a law prices together."""
    for place in range(size):
        first = place
        for other in range(place + 1, size):
            first = other if chosen[other] < chosen[first] else first
        chosen[place], chosen[first] = chosen[first], chosen[place]
        for i in range(count):
            rows[place, i], rows[first, i] = rows[first, i], rows[place, i]


@kernel
def _choose_days(places: ndarray, offsets: ndarray, sizes: ndarray, days: ndarray, weights: ndarray) -> None:
    """Each polynomial is an earlier one times the log price, or the next power of the log maturity, so that the degree
    rises evenly. It is made zero on the days so far, and its own day is where it is then largest.
    """
    for index in range(len(sizes)):
        if not sizes[index]:
            continue
        start, count, chosen, rows = offsets[index], offsets[index + 1] - offsets[index], days[index], weights[index]
        for i in range(count):
            rows[0, i] = 1.0
        size, last_power = w.variable(1), 0
        for candidate in range(2 * DAYS):
            parent, axis = candidate // 2, candidate % 2
            if parent >= size or size == (DAYS if last_power else _DAYS_OF_ONE_MATURITY):
                break
            if axis and parent != last_power:
                continue
            row, day, peak = rows[size], 0, 0.0
            for i in range(count):
                row[i] = rows[parent, i] * (places[axis, start + i] - places[axis, start])
            for other in range(size):
                _eliminate(row, rows[other], chosen[other], count)
            for i in range(count):
                if abs(row[i]) > abs(peak):
                    day, peak = i, row[i]
            for i in range(count):
                row[i] = row[i] / peak if abs(peak) > _NOTHING else 0.0
            if abs(peak) > _NOTHING:
                chosen[size], last_power = day, size if axis else last_power
                size += 1
        for later in range(size):
            for earlier in range(later):
                _eliminate(rows[earlier], rows[later], chosen[later], count)
        _sort_days(chosen, rows, size, count)
        sizes[index] = size


@routine
def interpolate(few: ndarray, weights: ndarray, size: int, work: ndarray, count: int, rows: tuple[int, int]) -> None:
    """Two rows at once, from the chosen days in `few` to all in `work`."""
    first, second, all_first, all_second = few[rows[0]], few[rows[1]], work[rows[0]], work[rows[1]]
    # The weights add up to one, and differences from the last day carry less rounding.
    x, y = first[size - 1], second[size - 1]
    for i in range(count):
        all_first[i], all_second[i] = x, y
    for k in range(0, size, 4):
        a, b, c, d = first[k] - x, first[k + 1] - x, first[k + 2] - x, first[k + 3] - x
        p, q, r, s = second[k] - y, second[k + 1] - y, second[k + 2] - y, second[k + 3] - y
        for i in range(count):
            one, two, three, four = weights[k, i], weights[k + 1, i], weights[k + 2, i], weights[k + 3, i]
            all_first[i] = all_first[i] + a * one + b * two + c * three + d * four
            all_second[i] = all_second[i] + p * one + q * two + r * three + s * four
