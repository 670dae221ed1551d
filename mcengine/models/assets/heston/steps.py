"""Compiled steps of Heston's model, by Andersen's quadratic-exponential scheme.

The next variance has its exact mean and variance. It is the square of a normal, or near zero an exponential with an
atom at zero. Its `shock` is its distance from that mean over the volatility of variance, which stays finite as that
vanishes. Given both ends, log assets are normal. A tilt weighs each step's law by an exponential.
"""

import math

import numpy as np
from numpy import ndarray
from scipy.special import exprel

from mcengine.kernels.compile import inline, kernel
from mcengine.kernels.elementary import log_unchecked
from mcengine.kernels.normal import mills_ratio_unchecked, normal_density

_SWITCH = 1.5
"""The squared coefficient of variation above which the next variance is exponential."""
_TINY = 1e-140
_FIELDS = "trend decay inflow spread spread_floor end_weight area_floor exposure rest rest_floor pull"
STEP = np.dtype([(name, "f8") for name in _FIELDS.split()])


def step_table(steps: ndarray, growth: float, long_run: float, reversion: float, correlation: float) -> ndarray:
    """Moments of each step are linear in its first variance: a field is the slope, and its floor the value at 0."""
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
def _square_terms(mean: float, spread: float, noise: float) -> tuple[float, float]:
    """The shock is the first times Z plus the second times Z² - 1."""
    centre = math.sqrt(abs(mean * mean - 0.5 * noise * noise * spread))
    width = 0.5 * spread / (mean + centre)
    return 2.0 * math.sqrt(width * centre), noise * width


@inline
def _near_zero(mean: float, spread: float, noise: float) -> bool:
    return noise * noise * spread > _SWITCH * mean * mean


@inline
def _exponential(mean: float, spread: float, noise: float, pull: float, normal: float) -> tuple[float, float]:
    """The next variance, and its likelihood ratio's log, when its law is weighted by exp(pull times the shock)."""
    size = 0.5 * (mean + noise * noise * spread / mean)
    chance, lift = mean / size, min(pull * size / noise, 0.5)
    stretch = 1.0 / (1.0 - lift)
    total = 1.0 + chance * lift * stretch
    beyond = normal_density(normal) * mills_ratio_unchecked(abs(normal))
    tail = 1.0 - beyond if normal < 0.0 else beyond
    multiple = stretch * max(log_unchecked(chance * stretch / (total * tail) + _TINY), 0.0)
    return size * multiple, (log_unchecked(total) - lift * multiple if pull else 0.0)


@kernel
def advance(
    table: ndarray,
    start: float,
    noise: float,
    correlation: float,
    strength: float,
    moves: ndarray,
    variances: ndarray,
    log_weights: ndarray,
) -> None:
    """Turn the assets' normals into log assets, and the variance's own normals into variances, over (step, path).

    `log_weights` is filled only under a tilt, which weighs log assets by exp(-strength x) and shocks by their pull.
    """
    width, apart = moves.shape[1], math.sqrt(1.0 - correlation * correlation)
    variance, position, log_weight = np.full(width, start), np.zeros(width), np.zeros(width)
    shock, normal, low = np.empty(width), np.empty(width), np.empty(width + 1, np.uint32)
    low_variance, low_normal = np.empty(width), np.empty(width)
    for row in range(len(moves)):
        step, here, own = table[row], moves[row], variances[row]
        decay, inflow, pull = step["decay"], step["inflow"] + _TINY, step["pull"]
        slope, floor = step["spread"], step["spread_floor"]
        for lane in range(width):
            normal[lane] = correlation * here[lane] + apart * own[lane]
            here[lane] = apart * here[lane] - correlation * own[lane]
        for lane in range(width if strength else 0):
            mean, spread = decay * variance[lane] + inflow, slope * variance[lane] + floor
            linear, square = _square_terms(mean, spread, noise)
            tilt = 0.0 if _near_zero(mean, spread, noise) else pull
            stretch = 1.0 / max(1.0 - 2.0 * tilt * square, 0.5)
            plain, tilted = normal[lane], tilt * linear * stretch + math.sqrt(stretch) * normal[lane]
            log_weight[lane] += 0.5 * ((plain - tilted) * (plain + tilted) + log_unchecked(stretch))
            normal[lane] = tilted
        count = 0
        for lane in range(width):
            mean, spread = decay * variance[lane] + inflow, slope * variance[lane] + floor
            linear, square = _square_terms(mean, spread, noise)
            shock[lane] = linear * normal[lane] + square * (normal[lane] * normal[lane] - 1.0)
            count += _near_zero(mean, spread, noise)
        if count:  # these paths are few, so they are gathered for the costlier law
            found = np.uint64(0)
            for lane in range(width):
                low[found] = lane
                found += np.uint64(_near_zero(decay * variance[lane] + inflow, slope * variance[lane] + floor, noise))
            for index in range(found):
                low_variance[index], low_normal[index] = variance[low[index]], normal[low[index]]
            for index in range(found):
                mean, spread = decay * low_variance[index] + inflow, slope * low_variance[index] + floor
                after, log_ratio = _exponential(mean, spread, noise, pull, low_normal[index])
                low_variance[index], low_normal[index] = (after - mean) / noise, log_ratio
            for index in range(found):
                shock[low[index]] = low_variance[index]
                log_weight[low[index]] += low_normal[index]
        trend, exposure, rest, rest_floor = step["trend"], step["exposure"], step["rest"], step["rest_floor"]
        end_weight, area_floor = step["end_weight"], step["area_floor"]
        for lane in range(width):
            before = variance[lane]
            after = max(decay * before + inflow + noise * shock[lane], 0.0)
            area = end_weight * (before + after) + area_floor
            deviation = math.sqrt(max(apart * apart * area + rest * before + rest_floor, 0.0))
            shift = strength * deviation
            log_weight[lane] += shift * (here[lane] - 0.5 * shift)
            position[lane] += trend - 0.5 * area + exposure * shock[lane] + deviation * (here[lane] - shift)
            variance[lane] = after
        for lane in range(width):
            here[lane], own[lane] = position[lane], variance[lane]
        for lane in range(width if strength else 0):
            log_weights[row, lane] = log_weight[lane]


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
