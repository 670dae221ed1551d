"""GBM with Leland and Toft's equity. Each day's boundary follows from that day's debt and rate.

The parameters are drift, volatility, the coupon over the debt, tax rate, bankruptcy cost and one over the bonds'
maturity. The sample's own maturity only sets the unit of the cover and the price, and must be 1.
"""

import math

from numpy import ndarray

from mcengine.estimators.likelihoods import law as w
from mcengine.estimators.likelihoods.leland_toft.claims import Firm, boundary, equity
from mcengine.kernels.compile import inline, kernel, routine
from mcengine.kernels.elementary import exp, log
from mcengine.kernels.lanes import padded
from mcengine.kernels.normal import LOG_ROOT_TWO_PI

# The boundary over the debt, its cover, and the debt over its discounted value.
_LEVEL, _FLOOR, _FACE = range(w.OWN, w.OWN + 3)


@inline
def _firm(values: ndarray, rate: float, payout: float) -> Firm:
    return Firm(values[1], rate, payout, values[2], values[3], values[4], values[5])


@inline
def _on_day(work: ndarray, values: ndarray, day: int) -> Firm:
    return _firm(values, work[w.RATE, day] + work[w.PAYOUT, day], work[w.PAYOUT, day])


@routine
def _prepare(work: ndarray, values: ndarray, count: int) -> bool:
    level = most_owed = face = log_level = 0.0
    for i in range(count):
        if i == 0 or work[w.RATE, i] != work[w.RATE, i - 1]:
            firm = _on_day(work, values, i)
            level, face = boundary(firm), math.exp(firm.rate)
            if not level < math.inf:
                return False
            # Generous, as a negative rate lets the claims on the assets outgrow their face.
            most_owed = 4.0 * (1.0 + level + firm.coupon / max(firm.rate, firm.turnover, 1e-6))
            log_level = math.log(level)
        work[_LEVEL, i], work[_FACE, i] = level, face
        work[w.LOW, i] = work[_FLOOR, i] = log_level + work[w.RATE, i]
        work[w.HIGH, i] = work[w.CEILING, i] + log(2.0 + most_owed * face * exp(-work[w.CEILING, i]))
    return True


@kernel
def leland_toft_law(stage: int, work: ndarray, values: ndarray, days: int) -> bool:
    if stage == w.PREPARE:
        return _prepare(work, values, padded(days))
    for i in range(padded(days) if stage == w.PRICING else 0):
        face, distance = work[_FACE, i], work[w.COVER, i] - work[_FLOOR, i]
        price, slope, curve = equity(_on_day(work, values, i), work[_LEVEL, i], distance)
        work[w.PRICE, i], work[w.SLOPE, i], work[w.CURVE, i] = face * price, face * slope, face * curve
    mean = values[0] - work[w.PAYOUT, 0] - 0.5 * values[1] ** 2
    for i in range(padded(days) if stage == w.WEIGHING else 0):
        shock, variance = work[w.MOVE, i] - mean * work[w.STEP, i], values[1] ** 2 * work[w.STEP, i]
        work[w.DENSITY, i] = -0.5 * (shock * shock / variance + log(variance)) - LOG_ROOT_TWO_PI
    return True


@kernel
def fill_boundaries(values: ndarray, rate: ndarray, payout: ndarray, levels: ndarray) -> None:
    """Over the debt, for each row of parameters."""
    for k in range(len(levels)):
        levels[k] = boundary(_firm(values[k], rate[k], payout[k]))


@kernel
def fill_equity(values: ndarray, rate: ndarray, payout: ndarray, assets: ndarray) -> None:
    """Turn assets over (path, row of parameters) into equity, both over the debt."""
    for k in range(len(values)):
        firm = _firm(values[k], rate[k], payout[k])
        level = boundary(firm)
        for path in range(len(assets)):
            assets[path, k] = equity(firm, level, log(assets[path, k] / level))[0]
