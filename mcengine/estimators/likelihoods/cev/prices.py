"""CEV's call price from its local time at the strike, which needs no noncentral chi-square.

Let β = 1 - elasticity, ν = 1 / (2|β|), and s² the variance to maturity at the geometric mean of assets and strike. With
Q = 1 / (βs)² and b = cosh βx, the price is max(e^x - 1, 0) + e^(x/2) U, where U = ν ∫ e^(-by) I_ν(y) / y dy from Q up.
Three series give U, its edge P = ν e^(-bQ) I_ν(Q), and its pull W = ½ sinh|βx| ∫ e^(-by) I_ν(y) dy, from which the
derivatives follow. The distance d = √(2Q(b - 1)) tends to |x| / s as β goes to 0.
"""

import math

from numpy import ndarray

from mcengine.estimators.inversion import clamp
from mcengine.estimators.likelihoods import law as w
from mcengine.kernels.compile import inline, routine
from mcengine.kernels.elementary import bits_to_float, exp, expm1, float_to_bits, log
from mcengine.kernels.normal import PEAK_DENSITY, mills_ratio_unchecked

(
    STRIKE_VARIANCE,
    VARIANCE,  # s²
    DISTANCE,
    STRETCH,  # e^(βx/2)
    TIME_VALUE,
    EDGE,
    PULL,
    _SERIES,  # which one serves the day
    _ARGUMENT,
    _TERM,
    _FIRST,
    _SECOND,
    _SUM,
    _SECOND_SUM,
    _THIRD_SUM,
) = range(w.OWN, w.OWN + 15)
_NONE, _ASYMPTOTIC, _POWER, _GAMMA = 0.0, 1.0, 2.0, 3.0

# From this Q on, the asymptotic series of I_ν comes within e^(-2Q) of it.
LARGE_ARGUMENT = 16.0
SMALL = 1e-15
MOST_TERMS = 2000


@inline
def asymptotic_ratio(k: int, leverage: float) -> float:
    """Of term k to term k - 1 in the series of √(2πQ) e^(-Q) I_ν(Q), for each unit of s²."""
    return (((2 * k - 1) * leverage) ** 2 - 1.0) / (8 * k)


@routine
def asymptotic_terms(leverage: float, variance: float) -> int:
    """How many terms serve up to this s²."""
    size = 1.0
    for k in range(1, MOST_TERMS):
        ratio = asymptotic_ratio(k, leverage) * variance
        size *= abs(ratio)
        if size < SMALL or ratio > 1.0:
            return k
    return MOST_TERMS


@inline
def power_ratio(power: int, order: float) -> float:
    """Of the term in Q^(ν + power) to the one before in the series of I_ν(Q), for each unit of Q². `power` is even."""
    return 1.0 / (power * (power + 2.0 * order))


@inline
def log_first_power(argument: float, order: float, log_gamma: float) -> float:
    return order * log(0.5 * argument) - log_gamma


@inline
def place(work: ndarray, i: int, cover: float, variance: float, leverage: float) -> None:
    """Fill s², d and the stretch, given the variance where the cover is zero."""
    excess = expm1(0.5 * abs(leverage * cover))
    shrunk = 1.0 / (1.0 + excess)
    stretch = 1.0 + excess if leverage * cover > 0.0 else shrunk
    work[STRETCH, i], work[VARIANCE, i] = stretch, variance / (stretch * stretch)
    work[DISTANCE, i] = excess * (1.0 + shrunk) / (abs(leverage) * math.sqrt(work[VARIANCE, i]))


@routine
def _by_asymptotic_series(work: ndarray, count: int, leverage: float, widest: float) -> None:
    """Each term's integral follows from the last one's, beginning with Mills' ratio."""
    for i in range(count):
        work[_FIRST, i] = mills_ratio_unchecked(clamp(work[DISTANCE, i], 0.0, 40.0))
        work[_TERM, i] = 1.0
        work[_SUM, i] = work[_SECOND_SUM, i] = work[_THIRD_SUM, i] = 0.0
    for k in range(asymptotic_terms(leverage, widest)):
        ratio, share = asymptotic_ratio(k + 1, leverage), 1.0 / (2 * k + 1)
        for i in range(count):
            term, distance, mills = work[_TERM, i], work[DISTANCE, i], work[_FIRST, i]
            integral = (1.0 - distance * mills) * share
            work[_SUM, i] += term * integral
            work[_SECOND_SUM, i] += term
            work[_THIRD_SUM, i] += term * mills
            work[_TERM, i], work[_FIRST, i] = term * ratio * work[VARIANCE, i], distance * integral
    for i in range(count):
        peak, spread = PEAK_DENSITY * exp(-0.5 * work[DISTANCE, i] ** 2), math.sqrt(work[VARIANCE, i])
        served, cosh = work[_SERIES, i] == _ASYMPTOTIC, 0.5 * (work[STRETCH, i] + 1.0 / work[STRETCH, i])
        work[TIME_VALUE, i] = peak * spread * work[_SUM, i] if served else 0.0
        work[EDGE, i] = 0.5 * peak * spread * work[_SECOND_SUM, i] if served else 0.0
        work[PULL, i] = peak * cosh * work[_THIRD_SUM, i] if served else 0.0


@routine
def _by_power_series(work: ndarray, count: int, order: float, largest: float) -> None:
    """The integrals from 0 are e^(-|x|/2) and half that; take off those up to Q. `largest` is the highest bQ."""
    for i in range(count):
        work[_TERM, i] = 1.0
        work[_FIRST, i] = work[_SECOND, i] = work[_SUM, i] = work[_SECOND_SUM, i] = work[_THIRD_SUM, i] = 0.0
    for power in range(0, int(largest + 8.0 * math.sqrt(largest)) + 12, 2):
        one, two, three = 1.0 / (order + power), 1.0 / (order + power + 1), 1.0 / (order + power + 2)
        ratio = power_ratio(power + 2, order)
        for i in range(count):
            term, argument = work[_TERM, i], work[_ARGUMENT, i]
            decay = argument + 0.5 * work[DISTANCE, i] ** 2
            first, second = (decay * work[_FIRST, i] + term) * one, (decay * work[_SECOND, i] + term) * two
            work[_FIRST, i], work[_SECOND, i] = decay * first * two, decay * second * three
            work[_SUM, i] += first + work[_FIRST, i]
            work[_SECOND_SUM, i] += term
            work[_THIRD_SUM, i] += second + work[_SECOND, i]
            work[_TERM, i] = term * argument * argument * ratio
    log_gamma = math.lgamma(order + 1.0)
    for i in range(count):
        argument = work[_ARGUMENT, i]
        work[_TERM, i] = exp(log_first_power(argument, order, log_gamma) - argument - 0.5 * work[DISTANCE, i] ** 2)
        work[_FIRST, i] = exp(-0.5 * abs(work[w.COVER, i]))
    for i in range(count):
        if work[_SERIES, i] == _POWER:
            size, whole = work[_TERM, i], work[_FIRST, i]
            work[TIME_VALUE, i], work[EDGE, i] = (
                whole - order * size * work[_SUM, i],
                order * size * work[_SECOND_SUM, i],
            )
            work[PULL, i] = 0.5 * (whole - _swing(work[_ARGUMENT, i], work[DISTANCE, i]) * size * work[_THIRD_SUM, i])


@inline
def _swing(argument: float, distance: float) -> float:
    """Q sinh|βx|."""
    return distance * math.sqrt(argument + 0.25 * distance * distance)


@routine
def _by_gamma_series(argument: float, distance: float, order: float) -> tuple[float, float, float]:
    """U, P and W far out of the money, where the others cancel: the power series' terms, each integrated from Q up."""
    decay, fraction = argument + 0.5 * distance * distance, 0.0
    for k in range(
        30 + int(min(order, MOST_TERMS)), 0, -1
    ):  # Legendre's continued fraction for Γ(ν, bQ) e^(bQ) / (bQ)^ν
        fraction = k * (k - order) / (decay + 2 * k + 1 - order - fraction)
    integral = 1.0 / (decay + 1.0 - order - fraction)
    term, value, edge, pull = 1.0, 0.0, 0.0, 0.0
    for power in range(0, MOST_TERMS, 2):
        following = ((order + power) * integral + 1.0) / decay
        value, edge, pull = value + term * integral, edge + term, pull + term * following
        if term * following < SMALL * pull:
            break
        term *= argument * argument * power_ratio(power + 2, order)
        integral = ((order + power + 1) * following + 1.0) / decay
    log_size = log_first_power(argument, order, math.lgamma(order + 1.0)) - decay + math.log(edge)
    size = math.exp(log_size) / edge if log_size > -600.0 else 0.0
    return order * size * value, order * size * edge, 0.5 * _swing(argument, distance) * size * pull


@routine
def price(work: ndarray, count: int, leverage: float) -> None:
    """Price the first `count` covers, at their STRIKE_VARIANCE."""
    for i in range(count):
        place(work, i, work[w.COVER, i], work[STRIKE_VARIANCE, i], leverage)
    widest = largest = remote = 0  # positive floats order as their bits do, and an integer maximum vectorises
    for i in range(count):
        work[_ARGUMENT, i] = argument = 1.0 / (leverage * leverage * work[VARIANCE, i])
        depth, solvent = 0.5 * work[DISTANCE, i] ** 2, work[w.COVER, i] > 0.0
        if argument >= LARGE_ARGUMENT:
            series = _ASYMPTOTIC if solvent | (depth < 2.0 * argument) else _GAMMA
        else:
            series = _POWER if solvent | (depth < 7.0) else _GAMMA
        work[_SERIES, i] = series = series if depth < (36.0 if solvent else 600.0) else _NONE
        widest = max(widest, float_to_bits(work[VARIANCE, i] if series == _ASYMPTOTIC else 0.0))
        largest = max(largest, float_to_bits(argument + depth if series == _POWER else 0.0))
        remote += series == _GAMMA
    _by_asymptotic_series(work, count, leverage, bits_to_float(widest))
    order = 0.5 / abs(leverage)
    if largest:
        _by_power_series(work, count, order, bits_to_float(largest))
    for i in range(count if remote else 0):
        if work[_SERIES, i] == _GAMMA:
            found = _by_gamma_series(work[_ARGUMENT, i], work[DISTANCE, i], order)
            work[TIME_VALUE, i], work[EDGE, i], work[PULL, i] = found
    for i in range(count):
        excess, solvent = expm1(0.5 * abs(work[w.COVER, i])), work[w.COVER, i] > 0.0
        root = 1.0 + excess if solvent else 1.0 / (1.0 + excess)
        work[EDGE, i] = edge = root * work[EDGE, i]
        value, pull = root * work[TIME_VALUE, i], root * work[PULL, i]
        work[w.PRICE, i] = value + (excess * (2.0 + excess) if solvent else 0.0)
        work[w.SLOPE, i] = slope = 0.5 * value - leverage * edge + (root * root - pull if solvent else pull)
        work[w.CURVE, i] = slope + 2.0 * edge * work[STRETCH, i] ** 2 / work[VARIANCE, i]
