"""First passage under Kou's model: Kou and Wang's Laplace transform in time, inverted by Euler summation.

Time is in units of the horizon, and the process is the fall of log assets towards the barrier.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy.special import binom

from mcengine.kernels.compile import kernel, routine
from mcengine.models.assets.kou.passage_transform import (
    LANES,
    LOG_BOUND,
    RATE,
    TERM,
    WORK_SIZE,
    Fall,
    find_roots,
    transform,
)

_TRIAL_ABSCISSAS = np.geomspace(1, 2.0**17, LANES)
# Between the neighbours of the best of those.
_FINER_TRIALS = _TRIAL_ABSCISSAS[1] ** np.linspace(-1, 1, LANES + 2)[1:-1]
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
# A sum below this share of the bound on its rounding has no digit left.
_NOISE = 0.1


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


def touch_and_recover(descent: Descent) -> ndarray:
    """The probability of falling by ``distance``, yet ending more than ``gap`` above that."""
    share = np.minimum(descent.down_jumps / _FEW_JUMPS, 1)
    result = np.zeros(share.size)
    for weight, jumps in ((share, np.maximum(descent.down_jumps, _FEW_JUMPS)), (1 - share, 0 * share + _FEWEST_JUMPS)):
        if (rows := np.flatnonzero(weight)).size:
            falls = np.column_stack(descent._replace(down_jumps=jumps))[rows]
            found = np.empty(rows.size)
            _invert_all(falls, np.empty(WORK_SIZE), np.empty(2 * _MOST_TERMS), found)
            result[rows] += weight[rows] * found
    return result


@kernel
def _invert_all(falls: ndarray, work: ndarray, terms: ndarray, out: ndarray) -> None:
    """A row of `falls` is a `Descent`. Each is inverted by itself, so the others change none of its bits."""
    for k in range(len(out)):
        row = falls[k]
        fall = Fall(row[0], row[1], row[2], row[3], row[4], row[5], row[6], row[7])
        abscissa, log_bound = _abscissa(fall, work)
        value = _invert(fall, abscissa, row[8], work, terms) if log_bound > -745 else 0.0
        out[k] = 0.0 if value < 0.0 else math.exp(log_bound) if value > math.exp(log_bound) else value


@routine
def _abscissa(fall: Fall, work: ndarray) -> tuple[float, float]:
    """Where to cross the real axis, and the log of the best Chernoff bound on the probability of touching.

    At that bound's abscissa the terms are least, so the error is relative however small the PD. The sum also picks up
    exp(-2 abscissa) of the probability at three horizons, which may call for a larger one.
    """
    best, bound, later = 1.0, math.inf, 0.0
    for finer in range(2):
        for lane in range(LANES):
            work[RATE + lane] = best * _FINER_TRIALS[lane] if finer else _TRIAL_ABSCISSAS[lane]
            work[RATE + LANES + lane] = 0.0
        find_roots(fall, work)
        transform(fall, work)
        for lane in range(LANES):
            rate, trial = work[RATE + lane], work[LOG_BOUND + lane]
            if trial < bound:
                best, bound = rate, trial
            if trial + 2 * rate < later:
                later = trial + 2 * rate
    least = (later - bound - _LOG_ALIASING) / 2
    return best if best > least else least, bound


@routine
def _invert(fall: Fall, abscissa: float, ends_low: float, work: ndarray, terms: ndarray) -> float:
    done, count, size = 0, _FIRST_TERMS, 0.0
    while True:
        while done < count:
            for lane in range(LANES):
                work[RATE + lane], work[RATE + LANES + lane] = abscissa, math.pi * (done + lane)
            find_roots(fall, work)
            transform(fall, work)
            for lane in range(LANES):
                terms[done + lane] = work[TERM + lane] * (-1.0 if lane % 2 else 1.0 if done + lane else 0.5)
                size += abs(terms[done + lane])
            done += LANES
        value = _euler_sum(terms, done)
        change, rounding = abs(value - _euler_sum(terms, 2 * done // 3)), 2e-16 * (done + abscissa) * size
        if done >= _MOST_TERMS or not change > _AGREEMENT * (value + ends_low) + rounding:
            return 0.0 if abs(value) < _NOISE * rounding else value
        count = 3 * done // 2


@routine
def _euler_sum(terms: ndarray, count: int) -> float:
    total = 0.0
    for index in range(count - _AVERAGED):
        total += terms[index]
    for index in range(_AVERAGED):
        total += terms[count - _AVERAGED + index] * _TAPER[index]
    return total
