"""CEV, absorbed at zero, in the notation of `prices`.

The parameters are drift, volatility, elasticity and the reference asset, where 0 stands for the last day's assets.
"""

import math

from numpy import ndarray

from mcengine.estimators.likelihoods import law as w
from mcengine.estimators.likelihoods.cev import prices as c
from mcengine.kernels.compile import inline, kernel, routine
from mcengine.kernels.elementary import bits_to_float, exp, expm1, float_to_bits, log
from mcengine.kernels.lanes import padded
from mcengine.kernels.normal import LOG_ROOT_TWO_PI
from mcengine.kernels.roots import narrowed, safe_step

_TERM, _SUM = c.TIME_VALUE, c.EDGE
# Stands for a leverage of zero: the series keep their digits this close to it.
_LEAST_LEVERAGE = 1e-30


@inline
def _clock(years: float, growth: float, leverage: float) -> float:
    """The time over which assets, taken relative to their forward value, gather variance."""
    exponent = -2.0 * leverage * growth * years
    return years * (expm1(exponent) / exponent if exponent != 0.0 else 1.0)


@routine
def _last_log_asset(work: ndarray, last: int, variance: float, leverage: float) -> float:
    """The assets that price the last day's equity when they are their own reference. It borrows the first column."""
    kept, low, high = work[w.COVER, 0], work[w.LOW, last], work[w.HIGH, last]
    cover = work[w.COVER, last] if low < work[w.COVER, last] < high else work[w.CEILING, last]
    variance *= _clock(work[w.MATURITY, last], work[w.RATE, last], leverage)
    for _ in range(100):
        work[w.COVER, 0], work[c.STRIKE_VARIANCE, 0] = cover, variance * math.exp(2.0 * leverage * cover)
        c.price(work, w.variable(1), leverage)
        payouts = work[w.PAYOUTS, last] * math.exp(cover)
        price = work[w.PRICE, 0] + payouts
        shortfall = work[w.LOG_PRICE, last] - math.log(price) if price > 0.0 else math.inf
        slope = -(work[w.SLOPE, 0] + 2.0 * leverage * work[c.EDGE, 0] + payouts) / price
        low, high = narrowed(cover, shortfall, low, high)
        cover += safe_step(cover, shortfall, slope, low, high, 2.0)
        if abs(shortfall) < 1e-7:
            work[w.COVER, 0] = kept
            return cover + work[w.LOG_DEBT, last]
    return math.nan


@routine
def _prepare(work: ndarray, days: int, volatility: float, leverage: float, reference: float) -> bool:
    variance = volatility * volatility
    log_reference = math.log(reference) if reference > 0.0 else _last_log_asset(work, days - 1, variance, leverage)
    for i in range(padded(days)):
        local = variance * exp(2.0 * leverage * (log_reference - work[w.LOG_DEBT, i]))
        work[c.STRIKE_VARIANCE, i] = local * _clock(work[w.MATURITY, i], work[w.RATE, i], leverage)
    work[w.KEPT, 0] = log_reference
    return not math.isnan(log_reference)


@routine
def _log_bessel_factor(argument: float, order: float) -> float:
    """ln(√(2πQ) e^(-Q) I_ν(Q)) by the power series."""
    term = total = 1.0
    for power in range(2, c.MOST_TERMS, 2):
        term *= argument * argument * c.power_ratio(power, order)
        total += term
        if term < c.SMALL * total:
            break
    first = c.log_first_power(argument, order, math.lgamma(order + 1.0))
    return first + math.log(total * math.sqrt(argument)) + LOG_ROOT_TWO_PI - argument


@routine
def _weigh(work: ndarray, count: int, drift: float, volatility: float, leverage: float) -> None:
    """By the forward equation, the density of a move is the edge P of a call struck where it ends."""
    log_reference, limit = work[w.KEPT, 0], 1.0 / (c.LARGE_ARGUMENT * leverage * leverage)
    for i in range(count):
        local = volatility**2 * exp(2.0 * leverage * (log_reference - work[w.LOG_DEBT, i] - work[w.COVER, i]))
        work[_TERM, i] = local * _clock(work[w.STEP, i], drift, leverage)
    widest = wide = 0
    for i in range(count):
        level = work[w.MOVE, i] - drift * work[w.STEP, i]
        c.place(work, i, level, work[_TERM, i], leverage)
        work[w.DENSITY, i] = (leverage - 0.5) * level - 0.5 * work[c.DISTANCE, i] ** 2 - LOG_ROOT_TWO_PI
        work[_TERM, i] = work[_SUM, i] = 1.0
        widest = max(widest, float_to_bits(work[c.VARIANCE, i] if work[c.VARIANCE, i] <= limit else 0.0))
        wide += work[c.VARIANCE, i] > limit
    for k in range(1, c.asymptotic_terms(leverage, bits_to_float(widest))):
        ratio = c.asymptotic_ratio(k, leverage)
        for i in range(count):
            work[_TERM, i] *= ratio * work[c.VARIANCE, i]
            work[_SUM, i] += work[_TERM, i]
    for i in range(count if wide else 0):
        if work[c.VARIANCE, i] > limit:
            work[_SUM, i] = 1.0
            work[w.DENSITY, i] += _log_bessel_factor(1.0 / (leverage**2 * work[c.VARIANCE, i]), 0.5 / abs(leverage))
    for i in range(count):
        work[w.DENSITY, i] += log(work[_SUM, i] / math.sqrt(work[c.VARIANCE, i]))


@kernel
def cev_law(stage: int, work: ndarray, values: ndarray, days: int) -> bool:
    drift, volatility, leverage = values[0], values[1], 1.0 - values[2] if values[2] != 1.0 else _LEAST_LEVERAGE
    if stage == w.PREPARE:
        return _prepare(work, days, volatility, leverage, values[3])
    if stage == w.PRICING:
        c.price(work, padded(days), leverage)
        w.add_payouts(work, padded(days))
    else:
        _weigh(work, padded(days), drift - work[w.PAYOUT, 0], volatility, leverage)
    return True
