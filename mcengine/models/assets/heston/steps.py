"""Compiled steps of Heston's model, by Andersen's quadratic-exponential scheme.

The next variance has its exact mean and variance. It is the square of a normal, or near zero an exponential with an
atom at zero. Its `shock` is its distance from that mean over the volatility of variance, which stays finite as that
vanishes. Given both ends, log assets are normal. A tilt weighs each step's law by an exponential.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray
from scipy.special import exprel

from mcengine.kernels.compile import inline, kernel
from mcengine.kernels.elementary import log_unchecked, lowest_bit
from mcengine.kernels.normal import mills_ratio_unchecked, normal_density

_SWITCH = 1.5
"""The dispersion, or variance over squared mean, above which the next variance is exponential."""
_TINY = 1e-140


class _Step(NamedTuple):
    """A step's moments are linear in its first variance: a field is the slope, and its floor the value at 0."""

    trend: float
    decay: float
    inflow: float
    spread: float
    spread_floor: float
    end_weight: float
    area_floor: float
    exposure: float
    rest: float
    rest_floor: float
    pull: float


STEP = np.dtype([(name, "f8") for name in _Step._fields])


@inline
def _unpacked(row: Any) -> _Step:
    """In registers: a record would be read again for every path, as any store might have changed it."""
    moments = row.decay, row.inflow, row.spread, row.spread_floor
    return _Step(row.trend, *moments, row.end_weight, row.area_floor, row.exposure, row.rest, row.rest_floor, row.pull)


def step_table(steps: ndarray, growth: float, long_run: float, reversion: float, correlation: float) -> ndarray:
    table = np.zeros(len(steps), STEP)
    decay, span = np.exp(-reversion * steps), steps * exprel(-reversion * steps)
    table["trend"], table["decay"], table["inflow"] = growth * steps, decay, long_run * reversion * span
    table["spread"], table["spread_floor"] = decay * span, table["inflow"] * span / 2
    # The integral of the variance, given its two ends: a trapezoid, bent towards the long run.
    table["end_weight"] = end_weight = span / (1 + decay)
    table["area_floor"] = long_run * np.maximum(steps - 2 * end_weight, 0)
    table["exposure"] = exposure = correlation * (1 + reversion * end_weight)
    # The correlated part of the assets' variance that the shock does not carry.
    table["rest"] = correlation**2 * span - exposure**2 * table["spread"]
    table["rest_floor"] = correlation**2 * long_run * (steps - span) - exposure**2 * table["spread_floor"]
    return table


@inline
def _square_terms(mean: float, spread: float, noise: float) -> tuple[float, float, float]:
    """The next variance's dispersion; and the shock's multiples of Z and of Z² - 1.

    A polynomial saves one of Andersen's roots. It lies just above that root, which keeps the variance positive.
    """
    per_mean = noise / mean
    dispersion = per_mean * per_mean * spread
    capped = min(dispersion, _SWITCH)
    square = 0.25 * per_mean * spread * (1.0 + capped * (0.125 + 0.065 * capped))
    return dispersion, math.sqrt(max(spread - 2.0 * square * square, 0.0)), square


@inline
def _next_moments(step: _Step, variance: float) -> tuple[float, float]:
    """The next variance's mean, and its shock's variance."""
    return step.decay * variance + step.inflow + _TINY, step.spread * variance + step.spread_floor


@inline
def _exponential(chance: float, normal: float) -> float:
    """0, or with this chance a standard exponential. It rises with the normal."""
    beyond = normal_density(normal) * mills_ratio_unchecked(abs(normal))
    return max(log_unchecked(chance / (1.0 - beyond if normal < 0.0 else beyond) + _TINY), 0.0)


@inline
def _finish(step: _Step, noise: float, own_share: float, before: float, shock: float) -> tuple[float, float, float]:
    """The next variance, and given that, the mean and the deviation of the move of log assets."""
    after = max(step.decay * before + step.inflow + noise * shock, 0.0)
    area = step.end_weight * (before + after) + step.area_floor
    deviation = math.sqrt(max(own_share * area + step.rest * before + step.rest_floor, 0.0))
    return after, step.trend - 0.5 * area + step.exposure * shock, deviation


@kernel
def advance(table: ndarray, start: float, noise: float, correlation: float, moves: ndarray, variances: ndarray) -> None:
    """Turn the assets' normals into log assets, and the variance's own normals into variances, over (step, path)."""
    width, apart = moves.shape[1], math.sqrt(1.0 - correlation * correlation)
    variance, position, shock = np.full(width, start), np.zeros(width), np.empty(width)
    is_low, low = np.zeros(width + 8, np.uint8), np.empty(width + 8, np.uint32)
    low_variance, low_normal, eight_low = np.empty(width), np.empty(width), is_low[: (width + 7) & -8].view(np.uint64)
    for row in range(len(moves)):
        step, here, own, per_noise = _unpacked(table[row]), moves[row], variances[row], 1.0 / (noise + _TINY)
        for lane in range(width):
            normal = correlation * here[lane] + apart * own[lane]
            mean, spread = _next_moments(step, variance[lane])
            dispersion, linear, square = _square_terms(mean, spread, noise)
            near_zero = dispersion > _SWITCH
            shock[lane] = -mean * per_noise if near_zero else linear * normal + square * (normal * normal - 1.0)
            # A tangent to the normal tail shows that most such paths fall on the atom.
            is_low[lane] = near_zero & ((1.0 + dispersion) * (0.5 - 0.4 * max(normal, 0.0)) < 2.0)
        found = np.uint64(0)
        for group in range(len(eight_low)):
            flags = eight_low[group]
            while flags:
                low[found] = 8 * group + (lowest_bit(flags) >> 3)
                found, flags = found + np.uint64(1), flags & (flags - np.uint64(1))
        for index in range(found):
            place = low[index]
            low_variance[index], low_normal[index] = variance[place], correlation * here[place] + apart * own[place]
        for index in range(found):
            mean, spread = _next_moments(step, low_variance[index])
            size = 0.5 * (mean + noise * noise * spread / mean)
            low_normal[index] = (size * _exponential(mean / size, low_normal[index]) - mean) * per_noise
        for index in range(found):
            shock[low[index]] = low_normal[index]
        for lane in range(width):
            normal = apart * here[lane] - correlation * own[lane]
            variance[lane], move, deviation = _finish(step, noise, apart * apart, variance[lane], shock[lane])
            position[lane] += move + deviation * normal
        for lane in range(width):  # apart, as writing these rows in the loop above doubles the time
            here[lane], own[lane] = position[lane], variance[lane]


@kernel
def advance_tilted(
    table: ndarray,
    start: float,
    noise: float,
    correlation: float,
    strength: float,
    moves: ndarray,
    variances: ndarray,
    log_weights: ndarray,
) -> None:
    """As `advance`, with each move x weighted by exp(-strength x) and each shock by its pull, so far as is safe."""
    width, apart = moves.shape[1], math.sqrt(1.0 - correlation * correlation)
    variance, position, log_weight, shock = np.full(width, start), np.zeros(width), np.zeros(width), np.empty(width)
    for row in range(len(moves)):
        step, here, own, weight = _unpacked(table[row]), moves[row], variances[row], log_weights[row]
        pull, count = step.pull, 0
        for lane in range(width):
            normal = correlation * here[lane] + apart * own[lane]
            mean, spread = _next_moments(step, variance[lane])
            dispersion, linear, square = _square_terms(mean, spread, noise)
            stretch = 1.0 / max(1.0 - 2.0 * pull * square, 0.5)
            tilted = pull * linear * stretch + math.sqrt(stretch) * normal
            shock[lane] = linear * tilted + square * (tilted * tilted - 1.0)
            weight[lane] = 0.5 * ((normal - tilted) * (normal + tilted) + log_unchecked(stretch))
            count += dispersion > _SWITCH
        for lane in range(width if count else 0):
            mean, spread = _next_moments(step, variance[lane])
            if _square_terms(mean, spread, noise)[0] > _SWITCH:
                size = 0.5 * (mean + noise * noise * spread / mean)
                chance, lift = mean / size, min(pull * size / noise, 0.5)
                stretch, normal = 1.0 / (1.0 - lift), correlation * here[lane] + apart * own[lane]
                total = 1.0 + chance * lift * stretch
                multiple = stretch * _exponential(chance * stretch / total, normal)
                shock[lane], weight[lane] = (size * multiple - mean) / noise, log_unchecked(total) - lift * multiple
        for lane in range(width):
            normal = apart * here[lane] - correlation * own[lane]
            variance[lane], move, deviation = _finish(step, noise, apart * apart, variance[lane], shock[lane])
            shift = strength * deviation
            position[lane] += move + deviation * (normal - shift)
            log_weight[lane] += weight[lane] + shift * (normal - 0.5 * shift)
        for lane in range(width):
            here[lane], own[lane], weight[lane] = position[lane], variance[lane], log_weight[lane]


@kernel
def scale_dips(
    table: ndarray, start: float, skew: float, usual: ndarray, variances: ndarray, log_asset: ndarray, dips: ndarray
) -> None:
    """Make a bridge of the `usual` variance dip as deep as each path's own step does.

    The variance on the way down is not that of the ends: it changes by `skew` for each unit of log assets.
    """
    before, first = np.full(dips.shape[1], start), np.zeros(dips.shape[1])
    for row in range(len(dips)):
        end_weight, area_floor, per_usual = table[row]["end_weight"], table[row]["area_floor"], 1.0 / usual[row]
        after, last, dip = variances[row], log_asset[row], dips[row]
        for lane in range(len(dip)):
            area, move = end_weight * (before[lane] + after[lane]) + area_floor, last[lane] - first[lane]
            lean = dip[lane] * skew * end_weight
            depth = 0.25 * (math.sqrt(lean * lean + 8.0 * dip[lane] * area + 4.0 * move * move) - lean)
            dip[lane] = max(dip[lane] * area - lean * depth, 0.0) * per_usual
        before, first = after, last
