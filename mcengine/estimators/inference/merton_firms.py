"""The compiled loops that simulate Merton's firms for a bootstrap. Each row is a resample of the fit that owns it."""

import numpy as np
from numpy import ndarray

from mcengine.estimators.inversion import clamp, price_terms, rough_density
from mcengine.kernels.compile import kernel
from mcengine.kernels.elementary import exp_unchecked
from mcengine.kernels.random import normal_quad, random_bits, uint64
from mcengine.kernels.random_purposes import Purpose

_RESAMPLE = int(Purpose.RESAMPLE)
# The rows of `terms`, for each fit and day. A step's mean and deviation sit at the day on which it ends.
MEAN, DEVIATION, LAST_COVER, SPREAD, DISCOUNTED, PAYOUTS = range(6)


@kernel
def fill_seeds(seed: np.uint64, streams: ndarray, seeds: ndarray) -> None:
    """A seed of its own for each fit, under which resample k is path k."""
    for fit in range(len(streams)):
        seeds[fit] = random_bits(seed, _RESAMPLE, streams[fit], 0)[0]


@kernel
def fill_shocks(seeds: ndarray, numbers: ndarray, shocks: ndarray) -> None:
    """Standard normals over (resample, day). A day's does not depend on the width."""
    days = shocks.shape[1]
    quads = np.empty((4, (days + 3) // 4))
    first, second, third, fourth = quads[0], quads[1], quads[2], quads[3]
    for row in range(len(shocks)):
        seed, path, out = seeds[row], uint64(numbers[row]), shocks[row]
        for k in range(len(first)):
            first[k], second[k], third[k], fourth[k] = normal_quad(seed, _RESAMPLE, path, k)
        for k in range(days // 4):
            out[4 * k], out[4 * k + 1], out[4 * k + 2], out[4 * k + 3] = first[k], second[k], third[k], fourth[k]
        for day in range(days // 4 * 4, days):
            out[day] = quads[day % 4, day // 4]


@kernel
def walk_back(terms: ndarray, owners: ndarray, values: ndarray) -> None:
    """Turn shocks into the log of each day's assets over the last day's."""
    for row in range(len(values)):
        mean, deviation, out = terms[owners[row], MEAN], terms[owners[row], DEVIATION], values[row]
        for day in range(len(out)):
            out[day] = mean[day] + deviation[day] * out[day]
        level = 0.0
        for back in range(len(out)):
            day = uint64(len(out) - 1 - back)  # unsigned, which spares the check for a negative index
            out[day], level = level, level - out[day]


@kernel
def price(terms: ndarray, owners: ndarray, values: ndarray) -> None:
    """Turn what `walk_back` gave into equity."""
    growths = np.empty(values.shape[1])
    for row in range(len(values)):
        own, out = terms[owners[row]], values[row]
        last_cover, spread, discounted, payouts = own[LAST_COVER], own[SPREAD], own[DISCOUNTED], own[PAYOUTS]
        for day in range(len(out)):
            cover = clamp(last_cover[day] + out[day], -600.0, 600.0)
            growths[day] = exp_unchecked(cover)
            out[day] = cover / spread[day] - 0.5 * spread[day]
        for day in range(len(out)):
            d2 = out[day]
            out[day] = price_terms(growths[day], rough_density(d2), d2 + spread[day], d2)[0]
        for day in range(len(out)):
            out[day] = discounted[day] * (out[day] + payouts[day] * growths[day])
