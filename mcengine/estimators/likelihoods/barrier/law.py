"""GBM whose equity is a down-and-out call, observed given that the barrier was never touched.

The parameters are drift, volatility and barrier. By reflection the price is G(x) - e^(-γ(x - h)) G(2h - x), where h is
the barrier's cover, γ = 2 rate / σ² - 1, and G prices assets less debt if they end above both debt and barrier.
Equity also gets the payouts until maturity or the touch.
"""

import math

from numpy import ndarray

from mcengine.estimators.inversion import clamp
from mcengine.estimators.likelihoods import law as w
from mcengine.kernels.compile import inline, kernel, routine
from mcengine.kernels.elementary import exp_unchecked, expm1, log, log_unchecked
from mcengine.kernels.lanes import padded, row_dot
from mcengine.kernels.normal import LOG_ROOT_TWO_PI, PEAK_DENSITY, log_normal_tail, mills_ratio_unchecked

# The strike is the larger of debt and barrier, over the debt.
_FLOOR, _LOG_STRIKE, _STRIKE, _SPREAD, _PER_SPREAD, _D2, _PEAK, _GROWTH, _WEIGHT = range(w.OWN, w.OWN + 9)
# Stands for the log of no barrier.
_NO_FLOOR = -1e4


@inline
def _exp(x: float) -> float:
    return exp_unchecked(clamp(x, -600.0, 600.0))


@routine
def _prepare(work: ndarray, count: int, volatility: float, barrier: float) -> None:
    work[w.KEPT, 0] = log_barrier = math.log(barrier) if barrier > 0.0 else _NO_FLOOR
    for i in range(count):
        work[_FLOOR, i] = floor = log_barrier - work[w.LOG_DEBT, i]
        work[_LOG_STRIKE, i] = max(floor - work[w.RATE, i] * work[w.MATURITY, i], 0.0)
        work[_STRIKE, i] = _exp(work[_LOG_STRIKE, i])
    for i in range(count):
        work[_SPREAD, i] = volatility * math.sqrt(work[w.MATURITY, i])
        work[_PER_SPREAD, i] = 1.0 / work[_SPREAD, i]
    for i in range(count):
        paid_out = work[w.PAYOUT, i] * work[w.MATURITY, i]
        # The creditors get at most the debt or the barrier, now or at maturity.
        most_owed = _exp(max(work[_FLOOR, i] + paid_out, work[_LOG_STRIKE, i]))
        work[w.HIGH, i] += log_unchecked(1.0 + (most_owed - 1.0) * _exp(-work[w.CEILING, i] - paid_out))
        work[w.LOW, i] = max(work[w.LOW, i], work[_FLOOR, i])


@inline
def _gap_call(work: ndarray, i: int, weight: float) -> tuple[float, float, float]:
    """G and its two derivatives, times a weight that _PEAK (the density at d2) and _GROWTH (e^x) already hold."""
    d2, peak, strike, per_spread = work[_D2, i], work[_PEAK, i], work[_STRIKE, i], work[_PER_SPREAD, i]
    d1 = d2 + work[_SPREAD, i]
    tail1 = strike * peak * mills_ratio_unchecked(clamp(abs(d1), 0.0, 1e20))
    tail2 = peak * mills_ratio_unchecked(clamp(abs(d2), 0.0, 1e20))
    first, gap = work[_GROWTH, i] - tail1 if d1 > 0.0 else tail1, (strike - 1.0) * peak * per_spread
    value = first - (weight - tail2 if d2 > 0.0 else tail2)
    return value, first + gap, first + (strike * peak - gap * d2) * per_spread


@inline
def _place(work: ndarray, i: int, cover: float, log_weight: float) -> None:
    work[_D2, i] = d2 = (cover - work[_LOG_STRIKE, i]) * work[_PER_SPREAD, i] - 0.5 * work[_SPREAD, i]
    work[_PEAK, i], work[_GROWTH, i] = PEAK_DENSITY * _exp(log_weight - 0.5 * d2 * d2), _exp(log_weight + cover)


@routine
def _price(work: ndarray, count: int, volatility: float) -> None:
    per_rate = 2.0 / volatility**2
    for i in range(count):
        _place(work, i, work[w.COVER, i], 0.0)
    for i in range(count):
        work[w.PRICE, i], work[w.SLOPE, i], work[w.CURVE, i] = _gap_call(work, i, 1.0)
    for i in range(count):
        height = work[w.COVER, i] - work[_FLOOR, i]
        log_weight = (1.0 - per_rate * work[w.RATE, i]) * height
        _place(work, i, work[_FLOOR, i] - height, log_weight)
        work[_WEIGHT, i] = _exp(log_weight)
    for i in range(count):
        value, slope, curve = _gap_call(work, i, work[_WEIGHT, i])
        power = per_rate * work[w.RATE, i] - 1.0
        work[w.PRICE, i] -= value
        work[w.SLOPE, i] += power * value + slope
        work[w.CURVE, i] -= power * (power * value + 2.0 * slope) + curve


@routine
def _add_stopped_payouts(work: ndarray, count: int, volatility: float) -> None:
    """Their share of the assets is one, less what is left at the touch and less what is left at maturity.

    With the assets as the unit of money, those make four terms ±e^(k height) N((±height + mean) / spread).
    """
    variance, payout = volatility * volatility, work[w.PAYOUT, 0]
    for i in range(count):
        height, years, per_spread = work[w.COVER, i] - work[_FLOOR, i], work[w.MATURITY, i], work[_PER_SPREAD, i]
        speed = work[w.RATE, i] + 0.5 * variance
        root = math.sqrt(speed * speed + 2.0 * payout * variance)
        share, slope, curve = 1.0, 0.0, 0.0
        for sign, log_weight, power, side, mean in (
            (-1.0, 0.0, -(speed + root) / variance, -1.0, root),
            (-1.0, 0.0, -(speed - root) / variance, -1.0, -root),
            (-1.0, -payout * years, 0.0, 1.0, speed),
            (1.0, -payout * years, -2.0 * speed / variance, -1.0, speed),
        ):
            d, level = (side * height + mean * years) * per_spread, log_weight + power * height
            term = sign * _exp(level + log_normal_tail(-d))
            peak = sign * side * per_spread * PEAK_DENSITY * _exp(level - 0.5 * d * d)
            share, slope = share + term, slope + power * term + peak
            curve += power * (power * term + 2.0 * peak) - side * per_spread * d * peak
        assets = _exp(work[w.COVER, i] + payout * years)
        work[w.PRICE, i] += assets * share
        work[w.SLOPE, i] += assets * (share + slope)
        work[w.CURVE, i] += assets * (share + 2.0 * slope + curve)


@routine
def _log_survival(height: float, mean: float, variance: float) -> float:
    """Of Brownian motion that starts this high above a barrier, with this mean and variance in all."""
    spread = math.sqrt(variance)
    above = log_normal_tail(-(height + mean) / spread)
    touched = log_normal_tail((height - mean) / spread) - 2.0 * mean * height / variance
    return above + math.log(-math.expm1(touched - above))


@routine
def _mean_log_survival(work: ndarray, days: int, mean: float, variance: float) -> float:
    """For each return. Financing moves the assets, so each stretch between two links is survived from its own start."""
    count = padded(days)
    returns = row_dot(work, w.COUNTED, w.COUNTED, count)
    if returns == days - 1:
        years = row_dot(work, w.STEP, w.COUNTED, count)
        return _log_survival(work[w.COVER, 0] - work[_FLOOR, 0], mean * years, variance * years) / returns
    total, years, first = 0.0, 0.0, 0
    for i in range(days):
        if work[w.COUNTED, i]:
            years += work[w.STEP, i]
            continue
        if years > 0.0:
            total += _log_survival(work[w.COVER, first] - work[_FLOOR, first], mean * years, variance * years)
        years, first = 0.0, i + 1
    return total / returns


@routine
def _weigh(work: ndarray, days: int, drift: float, volatility: float) -> None:
    count, variance = padded(days), volatility**2
    mean, log_barrier = drift - 0.5 * variance, work[w.KEPT, 0]
    for i in range(count):
        work[_FLOOR, i] = log_barrier - work[w.LOG_DEBT, i]
    constant = LOG_ROOT_TWO_PI + _mean_log_survival(work, days, mean, variance)
    for i in range(count):
        precision, height = 1.0 / (variance * work[w.STEP, i]), work[w.COVER, i] - work[_FLOOR, i]
        untouched = -expm1(-2.0 * height * (height + work[w.MOVE, i]) * precision)
        work[_WEIGHT, i] = untouched * untouched * precision
        work[w.DENSITY, i] = -0.5 * (work[w.MOVE, i] - mean * work[w.STEP, i]) ** 2 * precision - constant
    for i in range(count):
        work[w.DENSITY, i] += 0.5 * log(work[_WEIGHT, i])


@kernel
def barrier_law(stage: int, work: ndarray, values: ndarray, days: int) -> bool:
    drift, volatility, barrier = values[0], values[1], values[2]
    if stage == w.PREPARE:
        _prepare(work, padded(days), volatility, barrier)
    elif stage == w.PRICING:
        _price(work, padded(days), volatility)
        if work[w.PAYOUT, 0] > 0.0:
            _add_stopped_payouts(work, padded(days), volatility)
    else:
        _weigh(work, days, drift - work[w.PAYOUT, 0], volatility)
    return True
