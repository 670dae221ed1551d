"""The compiled search for the volatility that agrees with the assets that it implies under a given barrier.

The gap is the log of the volatility that those assets call for over the one that implied them: their returns' own for
KMV, and equity's volatility over its elasticity for one date. Near the barrier it has a hump, and so two roots or none.
"""

import math
from typing import Any, NamedTuple

from numpy import ndarray

from mcengine.estimators.likelihoods import law as w
from mcengine.estimators.likelihoods.search.evaluation import LOG_ELASTICITY, TERM, solve_covers
from mcengine.kernels.compile import kernel, routine
from mcengine.kernels.lanes import padded, row_dot
from mcengine.kernels.roots import narrowed, safe_step

# The columns of `settings`. A barrier of NaN is each day's debt. The equity's volatility is NaN for KMV, and the
# least volatility is NaN where only the assets at the first are wanted.
FIRST, LEAST, BARRIER, EQUITY_VOLATILITY = range(4)
# The columns of `out`. `MEAN` is the log assets' change per year.
VOLATILITY, OTHER_VOLATILITY, MEAN = range(3)

_SLACK, _PRICE_TOLERANCE, _TOLERANCE = 1e-3, 1e-6, 1e-10
_REACH, _MAX_STEPS = 0.3, 200


class Window(NamedTuple):
    law: Any
    work: ndarray
    values: ndarray
    log_debt: ndarray
    equity_volatility: float


@routine
def _imply(window: Window, u: float) -> bool:
    work, days = window.work, len(window.log_debt)
    window.values[1] = math.exp(u)
    for i in range(padded(days)):
        work[w.LOW, i] = work[w.LOG_PRICE, i] - work[w.PAYOUT, i] * work[w.MATURITY, i] - _SLACK
        work[w.HIGH, i] = work[w.CEILING, i] + _SLACK
    return solve_covers(window.law, work, window.values, days, _PRICE_TOLERANCE)


@routine
def _moments(window: Window) -> tuple[float, float]:
    """The mean and the variance per year of the log returns on the assets as they stand."""
    work, log_debt = window.work, window.log_debt
    count = padded(len(log_debt))
    for i in range(count):
        move = work[w.COVER, i + 1] - work[w.COVER, i] + (log_debt[i + 1] - log_debt[i]) if work[w.COUNTED, i] else 0.0
        work[w.MOVE, i] = move
    mean = row_dot(work, w.MOVE, w.COUNTED, count) / row_dot(work, w.STEP, w.COUNTED, count)
    for i in range(count):
        work[TERM, i] = (work[w.MOVE, i] - mean * work[w.STEP, i]) ** 2 / work[w.STEP, i]
    return mean, row_dot(work, TERM, w.COUNTED, count) / row_dot(work, w.COUNTED, w.COUNTED, count)


@routine
def _root(window: Window, u: float, least: float, sign: float) -> float:
    """The first root on the way down from u, or NaN. Secants that climb a hump never step over its root."""
    low, high, slope, last_u, last = -math.inf, math.inf, -sign, math.nan, math.nan
    for count in range(_MAX_STEPS):
        if not (u > least and _imply(window, u)):
            break
        if math.isnan(window.equity_volatility):
            gap = sign * (0.5 * math.log(_moments(window)[1]) - u)
        else:
            gap = sign * (math.log(window.equity_volatility) - window.work[LOG_ELASTICITY, 0] - u)
        if abs(gap) < _TOLERANCE or (high - low < _TOLERANCE and abs(gap) < 1e-5):
            return u
        slope = (gap - last) / (u - last_u) if count else slope
        (low, high), last_u, last = narrowed(u, gap, low, high), u, gap
        u += safe_step(u, gap, slope, low, high, max(_REACH, 0.7 * abs(gap)))
    return math.nan


@routine
def _hugs_barrier(window: Window) -> bool:
    """Whether some day's equity and discounted debt add up to less than the barrier. If none does, KMV has no hump."""
    lowest = math.inf
    for i in range(len(window.log_debt)):
        lowest = min(lowest, window.work[w.CEILING, i] + window.work[w.LOG_DEBT, i])
    return math.exp(lowest) < window.values[2]


@kernel
def match_windows(
    law: Any, inputs: ndarray, offsets: ndarray, settings: ndarray, work: ndarray, out: ndarray, log_assets: ndarray
) -> None:
    """Each window's days lie between two offsets. Where there is no root, nothing is filled in."""
    values = settings[0].copy()
    for k in range(len(settings)):
        start, stop, follows_debt = offsets[k], offsets[k + 1], math.isnan(settings[k, BARRIER])
        for row in range(w.INPUTS):
            for i in range(padded(stop - start) + 1):
                work[row, i] = inputs[row, min(start + i, stop - 1)]
        for i in range(padded(stop - start)):
            work[w.COVER, i] = work[w.CEILING, i]
            if follows_debt:  # the law sets the barrier against this row, which now counts money in each day's debt
                work[w.LOG_DEBT, i] = -work[w.RATE, i] * work[w.MATURITY, i]
        values[2] = 1.0 if follows_debt else settings[k, BARRIER]
        window = Window(law, work, values, inputs[w.LOG_DEBT, start:stop], settings[k, EQUITY_VOLATILITY])
        u, least = math.log(settings[k, FIRST]), math.log(settings[k, LEAST])
        u = u if math.isnan(least) else _root(window, u, least, 1.0)
        if math.isnan(u) or not _imply(window, u):
            continue
        out[k, VOLATILITY], out[k, MEAN] = math.exp(u), _moments(window)[0]
        for i in range(stop - start):
            log_assets[start + i] = work[w.COVER, i] + window.log_debt[i]
        if not math.isnan(window.equity_volatility) or _hugs_barrier(window):
            out[k, OTHER_VOLATILITY] = math.exp(_root(window, u - 1e-4, least, -1.0))
