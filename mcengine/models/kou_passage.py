"""First passage under Kou's model: Kou and Wang's Laplace transform in time, inverted by Euler summation.

Time is in units of the horizon, and the process is the fall of log assets towards the barrier.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy.special import binom

# The abscissa is the one of these with the best Chernoff bound, plus a margin. The aliasing error is then
# exp(-2 margin) of that bound, and rounding grows by exp(margin): both relative, however small the PD.
_ABSCISSAS = 2.0 ** np.arange(0, 16, 0.75)
_MARGIN = 11.5
_AVERAGED = 14
# The weight of each of the last terms in the binomial mean of the last partial sums.
_TAPER = np.cumsum(binom(_AVERAGED, np.arange(_AVERAGED)))[::-1] / 2.0**_AVERAGED
_FIRST_TERMS, _MOST_TERMS = 48, 50_000
_AGREEMENT = 1e-8
_ROWS_AT_ONCE = 128


class Descent(NamedTuple):
    speed: ndarray
    variance: ndarray
    down_jumps: ndarray
    down_decay: ndarray
    up_jumps: ndarray
    up_decay: ndarray
    distance: ndarray
    gap: ndarray

    def take(self, rows: ndarray) -> "Descent":
        return Descent(*(column[rows] for column in self))


def touch_and_recover(descent: Descent) -> ndarray:
    """The probability of falling by ``distance``, yet ending more than ``gap`` above that."""
    rows = np.arange(descent.speed.size)[:, None]
    parts = np.array_split(rows, -(-rows.size // _ROWS_AT_ONCE))
    return np.concatenate([_invert(descent.take(part)) for part in parts])


def _invert(descent: Descent) -> ndarray:
    log_size, touch, _ = _transforms(descent, _ABSCISSAS + 0j)
    log_bounds = _ABSCISSAS + log_size.real + np.log(np.abs(touch))
    log_bounds[np.isnan(log_bounds)] = np.inf
    abscissa = _ABSCISSAS[log_bounds.argmin(axis=1), None] + _MARGIN
    result, rows = np.zeros(abscissa.size), np.flatnonzero(log_bounds.min(axis=1) > -745)
    terms, count = np.empty((rows.size, 0)), _FIRST_TERMS
    while rows.size:
        index = np.arange(terms.shape[1], count)
        log_size, _, recover = _transforms(descent.take(rows), abscissa[rows] + 1j * np.pi * index)
        signs = np.where(index == 0, 0.5, (-1.0) ** index)
        terms = np.hstack([terms, signs * (np.exp(abscissa[rows] + log_size) * recover).real])
        result[rows] = _euler_sum(terms)
        change = np.abs(result[rows] - _euler_sum(terms[:, : 2 * count // 3]))
        rounding = 1e-14 * np.abs(terms).sum(axis=1)
        unsettled = (change > _AGREEMENT * result[rows] + rounding) & (count < _MOST_TERMS)
        rows, terms, count = rows[unsettled], terms[unsettled], 3 * count // 2
    return np.maximum(result, 0)


def _euler_sum(terms: ndarray) -> ndarray:
    return terms[:, :-_AVERAGED].sum(axis=1) + (terms[:, -_AVERAGED:] * _TAPER).sum(axis=1)


def _transforms(descent: Descent, rate: ndarray) -> tuple[ndarray, ndarray, ndarray]:
    """A log size, and over it E[exp(-rate * passage time)] and the transform of touching and recovering."""
    third, fourth, first, second = roots = _roots(descent, rate)
    down, up = descent.down_decay, descent.up_decay
    # A root next to the pole has lost the digits of its distance; the quartic's value at the pole restores them.
    product = -2 * descent.down_jumps * down * (down + up) / (descent.variance * (down - third) * (down - fourth))
    inner, outer = down - first, down - second
    first_is_near = np.abs(inner) < np.abs(outer)
    inner, outer = np.where(first_is_near, product / outer, inner), np.where(first_is_near, outer, product / inner)
    exponent = descent.distance * (first - second)
    creeps = (inner - outer * np.exp(exponent)) / (second - first)
    overshoots = product / down * np.expm1(exponent) / (second - first)
    recovers = np.zeros_like(creeps)
    for root, other in (roots[:2], roots[1::-1]):
        residue = (
            -2 * (down - root) * (up + root) / (descent.variance * (root - other) * (root - first) * (root - second))
        )
        recovers += (creeps + overshoots * down / (down - root)) * residue / root * np.exp(root * descent.gap)
    return -descent.distance * first, creeps + overshoots, recovers


def _roots(descent: Descent, rate: ndarray) -> ndarray:
    """The four points where the cumulant function equals ``rate``, by rising real part: two on each side of zero."""
    speed, variance, down_jumps, down, up_jumps, up, _, _ = descent
    half, total = variance / 2, rate + down_jumps + up_jumps
    coefficients = [
        speed / half + up - down,
        (speed * (up - down) - total) / half - down * up,
        (rate * (down - up) + up_jumps * down - down_jumps * up - speed * down * up) / half,
        rate * down * up / half,
    ]
    companion = np.zeros((*total.shape, 4, 4), complex)
    companion[..., [1, 2, 3], [0, 1, 2]] = 1
    for column, coefficient in enumerate(coefficients):
        companion[..., 0, column] = -coefficient
    return np.moveaxis(np.sort(np.linalg.eigvals(companion)), -1, 0)
