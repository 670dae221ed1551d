"""First passage under Kou's model: Kou and Wang's Laplace transform in time, inverted by Euler summation.

Time is in units of the horizon, and the process is the fall of log assets towards the barrier.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy.special import binom

_TRIAL_ABSCISSAS = 4.0 ** np.arange(9)
# Aliasing is held to this share of the Chernoff bound, and rounding then stays near it.
_LOG_ALIASING = -24
# Keeps the root at the downward pole in play, so that the transform does not underflow without jumps.
_FEWEST_JUMPS = 1e-200
# Rarer downward jumps can set the PD while the diffusion sets the size of the terms, and rounding would win. But the
# PD is then linear in their number.
_FEW_JUMPS = 1e-10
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
    ends_low: ndarray

    def take(self, rows: ndarray) -> "Descent":
        return Descent(*(column[rows] for column in self))


def touch_and_recover(descent: Descent) -> ndarray:
    """The probability of falling by ``distance``, yet ending more than ``gap`` above that."""
    share = np.minimum(descent.down_jumps / _FEW_JUMPS, 1)
    result = np.zeros(share.size)
    for weight, jumps in ((share, np.maximum(descent.down_jumps, _FEW_JUMPS)), (1 - share, 0 * share + _FEWEST_JUMPS)):
        if (rows := np.flatnonzero(weight)).size:
            result[rows] += weight[rows] * _invert_in_parts(descent._replace(down_jumps=jumps).take(rows))
    return result


def _invert_in_parts(descent: Descent) -> ndarray:
    rows = np.arange(descent.speed.size)[:, None]
    parts = np.array_split(rows, -(-rows.size // _ROWS_AT_ONCE))
    return np.concatenate([_invert(descent.take(part)) for part in parts])


def _abscissa(descent: Descent) -> tuple[ndarray, ndarray]:
    """Where to cross the real axis, and the log of the best Chernoff bound on the probability of touching.

    At that bound's abscissa the terms are least, so the error is relative however small the PD. The sum also picks up
    exp(-2 abscissa) of the probability at three horizons, which may call for a larger one.
    """

    def log_bounds(rates: ndarray) -> ndarray:
        log_size, touch, _ = _transforms(descent, rates + 0j)
        return np.fmin(rates + log_size.real + np.log(np.abs(touch)), np.inf)

    rates = np.tile(_TRIAL_ABSCISSAS, (descent.speed.size, 1))
    bounds = log_bounds(rates)
    for halvings in range(5):
        best = np.take_along_axis(rates, bounds.argmin(axis=1)[:, None], axis=1)
        trials = best * 2.0 ** (np.array([-1, 1]) / 2**halvings)
        rates, bounds = np.hstack([rates, trials]), np.hstack([bounds, log_bounds(trials)])
    best, bound = rates[np.arange(len(rates)), bounds.argmin(axis=1)], bounds.min(axis=1)
    later = np.minimum((bounds + 2 * rates).min(axis=1), 0)
    return np.maximum(best, (later - bound - _LOG_ALIASING) / 2)[:, None], bound


def _invert(descent: Descent) -> ndarray:
    abscissa, log_bound = _abscissa(descent)
    result, rows = np.zeros(abscissa.size), np.flatnonzero(log_bound > -745)
    terms, count = np.empty((rows.size, 0)), _FIRST_TERMS
    while rows.size:
        index = np.arange(terms.shape[1], count)
        log_size, _, recover = _transforms(descent.take(rows), abscissa[rows] + 1j * np.pi * index)
        signs = np.where(index == 0, 0.5, (-1.0) ** index)
        terms = np.hstack([terms, signs * (np.exp(abscissa[rows] + log_size) * recover).real])
        result[rows] = _euler_sum(terms)
        change = np.abs(result[rows] - _euler_sum(terms[:, : 2 * count // 3]))
        rounding = 2e-16 * (count + abscissa[rows, 0]) * np.abs(terms).sum(axis=1)
        unsettled = (change > _AGREEMENT * (result + descent.ends_low[:, 0])[rows] + rounding) & (count < _MOST_TERMS)
        rows, terms, count = rows[unsettled], terms[unsettled], 3 * count // 2
    return np.clip(result, 0, np.exp(log_bound))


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
    speed, variance, down_jumps, down, up_jumps, up, *_ = descent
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
