"""The compiled loops of `pricing`."""

import math

import numpy as np
from numpy import ndarray

from mcengine.estimators.inversion import clamp, price_terms, rough_density
from mcengine.kernels.compile import kernel
from mcengine.kernels.elementary import exp, log, log_unchecked

ORDER = 12
WIDTH = 0.25
REACH = 128
"""Squares from the origin along either axis."""


@kernel
def fill_merton(asset: ndarray, discounted: ndarray, spread: ndarray, equity: ndarray) -> None:
    for row in range(len(asset)):
        assets, debts, out = asset[row], discounted[row if len(discounted) > 1 else 0], equity[row]
        for day in range(len(out)):
            ratio = clamp(assets[day] / debts[day], 1e-300, 1e300)
            d2 = log_unchecked(ratio) / spread[day] - 0.5 * spread[day]
            out[day] = debts[day] * price_terms(ratio, rough_density(d2), d2 + spread[day], d2)[0]


@kernel
def locate(level: ndarray, variance: ndarray, square: ndarray, across: ndarray, up: ndarray) -> None:
    """Each point's square, 0 if it is out of reach, and its place in the square, from -1 to 1 on both axes."""
    for point in range(len(level)):
        ratio = abs(level[point]) / math.sqrt(variance[point])
        depth = log(ratio + math.sqrt(ratio * ratio + 1.0))
        x, y = (depth if level[point] > 0.0 else -depth) / WIDTH, log(variance[point]) / WIDTH
        inside = (abs(x) < REACH - 1) & (abs(y) < REACH - 1)
        square[point] = (np.floor(x) + REACH) * 2 * REACH + (np.floor(y) + REACH) if inside else 0.0
        across[point], up[point] = 2.0 * (x - np.floor(x)) - 1.0, 2.0 * (y - np.floor(y)) - 1.0


@kernel
def interpolate(tables: ndarray, which: ndarray, across: ndarray, up: ndarray, share: ndarray) -> None:
    """The exponential of each point's polynomial: Horner's rule across, for all powers of `up` at once, then up."""
    sums = np.empty(ORDER)
    for point in range(len(share)):
        table, x, y = tables[which[point]], across[point], up[point]
        for j in range(ORDER):
            total = 0.0
            for i in range(ORDER):
                total = total * x + table[(ORDER - 1 - i) * ORDER + j]
            sums[j] = total
        total = 0.0
        for j in range(ORDER):
            total = total * y + sums[ORDER - 1 - j]
        share[point] = total
    for point in range(len(share)):
        share[point] = exp(0.0 if share[point] > 0.0 else share[point])
