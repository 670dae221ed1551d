"""Call prices under Kou's and Merton's jumps, by Fourier inversion on runs of like days.

With κ the cumulant function of a year's log return on discounted assets, the price is the integral of
e^(zx + τκ(z)) / (2πi z (z - 1)) up the line Re z = a. The trapezoid rule with spacing 2π / L gives exactly the sum of
e^(-amL) c(x + mL) over all integers m. The intrinsic values in that sum are taken off in closed form, and Chernoff's
bounds on the rest choose L. The tilt a follows the prices into the tail, so that they keep their relative accuracy.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from mcengine.estimators.inversion import clamp
from mcengine.estimators.likelihoods import law as w
from mcengine.kernels.compile import inline, routine
from mcengine.kernels.elementary import exp, exp_unchecked, expm1, log, polynomial

# Days in a run, rungs on each side of the ladder of tilts, and nodes in a batch. With constant offsets into one flat
# pad, the compiler sees that its rows do not overlap.
_WIDTH = 32
_RUNGS = 2 * _WIDTH
(
    _COVER,
    _MATURITY,
    _TILT,  # the rungs: above 1 and rising, then below 0 and falling
    _BOUND,  # the largest log of Chernoff's bound over the observed price
    _LOSS,  # the log of the largest term of the sum over the price
    _FREQUENCY,
    _REAL,  # of κ
    _IMAGINARY,
    _ENVELOPE,  # lies above the real part, and falls with the frequency
    _WEIGHT_REAL,
    _WEIGHT_IMAGINARY,
    _WAVE_REAL,
    _WAVE_IMAGINARY,
    _TURN_REAL,
    _TURN_IMAGINARY,
    _PRICE,
    _SLOPE,
    _CURVE,
    _PAD,
) = range(0, 19 * _RUNGS, _RUNGS)

# In logs: the relative error that is aimed at, a rough one, and how far the terms of the sum may exceed the price.
_ACCURACY, _ROUGH_ACCURACY, _FAIR_LOSS = 30.0, 16.0, 7.0
_MOST_NODES = 2**15
# Taylor's series in x² of cos(πx) and sin(πx) / x. Their errors are multiplied by the number of jumps to maturity.
_COS, _SIN = (tuple((-1) ** (n // 2) * math.pi**n / math.factorial(n) for n in range(odd, 21, 2)) for odd in (0, 1))


class Jumps(NamedTuple):
    """Normal jumps, or exponential ones up and down, on top of a diffusion. Rates are per year."""

    variance: float
    normal_rate: float
    mean: float
    jump_variance: float
    up_rate: float
    up_size: float
    down_rate: float
    down_size: float


@inline
def accuracy(work: ndarray) -> float:
    return _ROUGH_ACCURACY if work[w.FIDELITY, 0] == w.ROUGH else _ACCURACY


@inline
def compensator(jumps: Jumps) -> float:
    """The expected return a year from jumps."""
    up, down = jumps.up_size / (1.0 - jumps.up_size), jumps.down_size / (1.0 + jumps.down_size)
    return (
        jumps.normal_rate * math.expm1(jumps.mean + 0.5 * jumps.jump_variance)
        + jumps.up_rate * up
        - jumps.down_rate * down
    )


@inline
def _circle(angle: float) -> tuple[float, float]:
    """Cosine and sine."""
    turns = angle * (0.5 / math.pi)
    turns -= np.rint(turns)
    cosine, sine = polynomial(turns * turns, _COS), turns * polynomial(turns * turns, _SIN)
    return (cosine - sine) * (cosine + sine), 2.0 * cosine * sine


@routine
def _cumulants(pad: ndarray, jumps: Jumps, pull: float) -> None:
    """κ at _TILT + i _FREQUENCY. `pull` is the compensator."""
    half = 0.5 * jumps.variance
    total = jumps.normal_rate + jumps.up_rate + jumps.down_rate
    for j in range(_WIDTH):
        a, u = pad[_TILT + j], pad[_FREQUENCY + j]
        up_real, up_imaginary = 1.0 - a * jumps.up_size, u * jumps.up_size
        down_real, down_imaginary = 1.0 + a * jumps.down_size, u * jumps.down_size
        up = jumps.up_rate / (up_real * up_real + up_imaginary * up_imaginary)
        down = jumps.down_rate / (down_real * down_real + down_imaginary * down_imaginary)
        real = half * (a * (a - 1.0) - u * u) - a * pull + (up * up_real + down * down_real - total)
        pad[_REAL + j] = pad[_ENVELOPE + j] = real
        pad[_IMAGINARY + j] = u * (half * (2.0 * a - 1.0) - pull) + up * up_imaginary - down * down_imaginary
    if jumps.normal_rate > 0.0:
        for j in range(_WIDTH):
            a, u = pad[_TILT + j], pad[_FREQUENCY + j]
            exponent = a * jumps.mean + 0.5 * jumps.jump_variance * (a * a - u * u)
            size = jumps.normal_rate * exp_unchecked(clamp(exponent, -600.0, 600.0))
            cosine, sine = _circle(u * (jumps.mean + jumps.jump_variance * a))
            pad[_REAL + j] += size * cosine
            pad[_IMAGINARY + j] += size * sine
            pad[_ENVELOPE + j] += size


@inline
def _depth(log_price: float) -> float:
    """Roughly how many standard deviations out of the money a price is."""
    return math.sqrt(-2.0 * min(log_price, -2.0))


@routine
def _run_from(work: ndarray, start: int, count: int) -> tuple[int, float, float, float]:
    """Where a run of days that one tilt can serve stops; its shortest and longest maturity, and its depth."""
    shortest = longest = work[w.MATURITY, start]
    highest = lowest = work[w.LOG_PRICE, start]
    for i in range(start + 1, min(start + _WIDTH, count)):
        years, log_price = work[w.MATURITY, i], work[w.LOG_PRICE, i]
        short, long = min(shortest, years), max(longest, years)
        high, low = max(highest, log_price), min(lowest, log_price)
        depth = _depth(low)
        if (low < -2.0 and depth - _depth(high) > 3.0) or (long - short) * depth > 3.0 * short:
            return i, shortest, longest, _depth(lowest)
        shortest, longest, highest, lowest = short, long, high, low
    return min(start + _WIDTH, count), shortest, longest, _depth(lowest)


@routine
def _build_ladder(pad: ndarray, jumps: Jumps, pull: float, shortest: float, longest: float, depth: float) -> None:
    """Tilts in a geometric row, bent to stay short of the poles of exponential jumps."""
    square = jumps.mean**2 + jumps.jump_variance
    exponential = jumps.up_rate * jumps.up_size**2 + jumps.down_rate * jumps.down_size**2
    variance = jumps.variance + jumps.normal_rate * square + 2.0 * exponential
    up_pole, down_pole = 1.0 / max(jumps.up_size, 1e-30) - 1.0, 1.0 / max(jumps.down_size, 1e-30)
    first = min(0.5 / math.sqrt(max(variance * longest, square)), 0.5 * up_pole, 0.5 * down_pole)
    last = (depth + 12.0) / math.sqrt(jumps.variance * shortest)
    for side in range(2):
        pole, rungs = down_pole if side else up_pole, pad[side * _WIDTH :]
        growth, nearest = math.log(min(last, 8.0 * pole) / first) / (_WIDTH - 1), -first / pole
        for j in range(_WIDTH):
            reach = -pole * expm1(nearest * exp_unchecked(growth * j))
            rungs[_TILT + j] = -reach if side else 1.0 + reach
            rungs[_FREQUENCY + j], rungs[_BOUND + j] = 0.0, -math.inf
        pad[_TILT] = 0.5
        _cumulants(rungs, jumps, pull)
    spread = math.sqrt(variance * shortest)
    for j in range(_WIDTH):
        pad[_LOSS + j] = -log(pad[_TILT + j] * abs(pad[_TILT + j] - 1.0) * spread)


@routine
def _choose_contour(pad: ndarray, work: ndarray, start: int, stop: int) -> tuple[int, float]:
    """The first rung at which few digits are lost, and the period L; which is 0 if the debt is riskless."""
    digits = accuracy(work)
    for i in range(start, stop):
        cover, years, log_price = work[w.COVER, i], work[w.MATURITY, i], work[w.LOG_PRICE, i]
        for j in range(_RUNGS):
            bound = pad[_TILT + j] * cover + years * pad[_REAL + j] - log_price
            pad[_BOUND + j] = bound if bound > pad[_BOUND + j] else pad[_BOUND + j]
    least_loss = least_put = math.inf
    for j in range(_WIDTH):
        pad[_LOSS + j] += pad[_BOUND + j]
        least_loss, least_put = min(least_loss, pad[_LOSS + j]), min(least_put, pad[_BOUND + _WIDTH + j])
    if least_put < -digits:
        return 0, 0.0
    rung = 0
    while pad[_LOSS + rung] > max(least_loss + 0.5 * _FAIR_LOSS, _FAIR_LOSS):
        rung += 1
    tilt, right, left = pad[_TILT + rung], 0.0, 0.0
    for j in range(_WIDTH):
        right = max(right, (pad[_TILT + j] - tilt) / max(pad[_BOUND + j] + digits, 1.0))
        left = max(left, (tilt - pad[_TILT + _WIDTH + j]) / max(pad[_BOUND + _WIDTH + j] + digits, 1.0))
    return rung, 1.0 / min(left, right)


@routine
def _weigh_nodes(pad: ndarray, level: float, years: float) -> None:
    """e^(years (κ - level)) / (z (z - 1))."""
    for j in range(_WIDTH):
        a, u = pad[_TILT + j], pad[_FREQUENCY + j]
        real, imaginary = a * (a - 1.0) - u * u, u * (2.0 * a - 1.0)
        size = exp_unchecked(max(years * (pad[_REAL + j] - level), -300.0)) / (real * real + imaginary * imaginary)
        size = size if u > 0.0 else 0.5 * size
        cosine, sine = _circle(years * pad[_IMAGINARY + j])
        pad[_WEIGHT_REAL + j] = size * (cosine * real + sine * imaginary)
        pad[_WEIGHT_IMAGINARY + j] = size * (sine * real - cosine * imaginary)


@inline
def _node_weights(pad: ndarray, j: int) -> tuple[float, ...]:
    """The real and imaginary parts of a node's weight in the price, then in its slope and in its curve."""
    a, u, real, imaginary = pad[_TILT + j], pad[_FREQUENCY + j], pad[_WEIGHT_REAL + j], pad[_WEIGHT_IMAGINARY + j]
    slope = real * a - imaginary * u, real * u + imaginary * a
    return real, imaginary, slope[0], slope[1], slope[0] * a - slope[1] * u, slope[0] * u + slope[1] * a


@inline
def _add_wave(pad: ndarray, i: int, real: float, imaginary: float, weights: tuple[float, ...]) -> None:
    pad[_PRICE + i] = pad[_PRICE + i] + real * weights[0] - imaginary * weights[1]
    pad[_SLOPE + i] = pad[_SLOPE + i] + real * weights[2] - imaginary * weights[3]
    pad[_CURVE + i] = pad[_CURVE + i] + real * weights[4] - imaginary * weights[5]


@inline
def _add_node(pad: ndarray, j: int, level: float, one_maturity: bool) -> None:
    """With one maturity the weights hold all of κ, and each day's wave only turns."""
    weights = _node_weights(pad, j)
    if one_maturity:
        for i in range(_WIDTH):
            real, imaginary = pad[_WAVE_REAL + i], pad[_WAVE_IMAGINARY + i]
            _add_wave(pad, i, real, imaginary, weights)
            pad[_WAVE_REAL + i] = real * pad[_TURN_REAL + i] - imaginary * pad[_TURN_IMAGINARY + i]
            pad[_WAVE_IMAGINARY + i] = real * pad[_TURN_IMAGINARY + i] + imaginary * pad[_TURN_REAL + i]
    else:
        frequency, decay, spin = pad[_FREQUENCY + j], pad[_REAL + j] - level, pad[_IMAGINARY + j]
        for i in range(_WIDTH):
            size = exp_unchecked(max(pad[_MATURITY + i] * decay, -300.0))
            cosine, sine = _circle(frequency * pad[_COVER + i] + pad[_MATURITY + i] * spin)
            _add_wave(pad, i, size * cosine, size * sine, weights)


@routine
def _integrate(
    pad: ndarray, jumps: Jumps, pull: float, rung: int, period: float, shortest: float, longest: float, digits: float
) -> bool:
    tilt, level, spacing = pad[_TILT + rung], pad[_REAL + rung], 2.0 * math.pi / period
    negligible = level - (digits + clamp(pad[_BOUND + rung], 0.0, 2.0 * _FAIR_LOSS) - 3.0) / shortest
    for i in range(_WIDTH):
        pad[_TILT + i], pad[_WAVE_REAL + i], pad[_WAVE_IMAGINARY + i] = tilt, 1.0, 0.0
        pad[_TURN_REAL + i], pad[_TURN_IMAGINARY + i] = _circle(spacing * pad[_COVER + i])
        pad[_PRICE + i] = pad[_SLOPE + i] = pad[_CURVE + i] = 0.0
    for first in range(0, _MOST_NODES if spacing > 0.0 else 0, _WIDTH):
        for j in range(_WIDTH):
            pad[_FREQUENCY + j] = spacing * (first + j)
        _cumulants(pad, jumps, pull)
        _weigh_nodes(pad, level, shortest if shortest == longest else 0.0)
        for j in range(_WIDTH):
            if pad[_ENVELOPE + j] < negligible:
                return True
            _add_node(pad, j, level, shortest == longest)
    return False


@routine
def _finish(pad: ndarray, tilt: float, level: float, period: float) -> None:
    """Scale the sums, and take off the intrinsic values of the images."""
    asset_share, debt_share = -1.0 / math.expm1((tilt - 1.0) * period), 1.0 / math.expm1(tilt * period)
    for i in range(_WIDTH):
        size = exp(tilt * pad[_COVER + i] + pad[_MATURITY + i] * level) * (2.0 / period)
        assets = asset_share * exp(pad[_COVER + i])
        pad[_PRICE + i] = size * pad[_PRICE + i] + assets + debt_share
        pad[_SLOPE + i], pad[_CURVE + i] = size * pad[_SLOPE + i] + assets, size * pad[_CURVE + i] + assets


@routine
def price(work: ndarray, count: int, jumps: Jumps) -> bool:
    """False if the diffusion is so slight beside the jumps that the integral would take too many nodes."""
    pad, pull, stop = np.empty(_PAD), compensator(jumps), w.variable(0)
    while stop < count:
        start = stop
        stop, shortest, longest, depth = _run_from(work, start, count)
        for i in range(_WIDTH):
            day = min(start + i, stop - 1)
            pad[_COVER + i], pad[_MATURITY + i] = work[w.COVER, day], work[w.MATURITY, day]
        _build_ladder(pad, jumps, pull, shortest, longest, depth)
        rung, period = _choose_contour(pad, work, start, stop)
        if period == 0.0:
            for i in range(_WIDTH):
                pad[_PRICE + i] = expm1(pad[_COVER + i])
                pad[_SLOPE + i] = pad[_CURVE + i] = pad[_PRICE + i] + 1.0
        else:
            tilt, level = pad[_TILT + rung], pad[_REAL + rung]
            if not _integrate(pad, jumps, pull, rung, period, shortest, longest, accuracy(work)):
                return False
            _finish(pad, tilt, level, period)
        for i in range(stop - start):
            work[w.PRICE, start + i], work[w.SLOPE, start + i] = pad[_PRICE + i], pad[_SLOPE + i]
            work[w.CURVE, start + i] = pad[_CURVE + i]
    return True
