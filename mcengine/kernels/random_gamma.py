"""Gamma variates by Marsaglia and Tsang's (2000) rejection, arranged so that even the retries vectorise."""

import math

import numpy as np
from numba import uint64

from mcengine.kernels.compile import inline, kernel, routine
from mcengine.kernels.elementary import exp, log_unchecked, lowest_bit
from mcengine.kernels.lanes import flattened
from mcengine.kernels.random import normals_of, random_bits, uniform_of


@inline
def _propose(normal: float, uniform: float, level: float, slope: float) -> tuple[float, float]:
    """A candidate and its slack. It stands if the slack is positive, and the slack is then a fresh exponential."""
    root = 1.0 + slope * normal
    cube = root * root * root
    slack = 0.5 * normal * normal + level * (1.0 - cube + log_unchecked(cube)) - log_unchecked(uniform)
    return level * cube, slack if root > 1e-100 else -1.0


@routine
def _rejected(slack: np.ndarray, places: np.ndarray) -> int:
    """List the rejected entries as row << 32 | lane, and count them."""
    count = 0
    for row in range(len(slack)):
        entries = slack[row]
        for first in range(0, len(entries), 64):
            some, flags = entries[first : first + 64], uint64(0)
            for lane in range(len(some)):
                flags |= uint64(some[lane] <= 0.0) << uint64(lane)
            while flags:
                places[count] = (row << 32) | (first + lowest_bit(flags))
                count += 1
                flags &= flags - uint64(1)
    return count


@kernel
def to_gammas(
    seed: np.uint64,
    purpose: int,
    start: np.uint64,
    shape: float,
    values: np.ndarray,
    slack: np.ndarray,
    places: np.ndarray,
) -> None:
    """Turn normals over (step, path) into gamma variates of scale 1.

    `slack` arrives as uniforms. Retries draw from `purpose`. `places` is room for as many integers as values.
    """
    level = (shape if shape >= 1.0 else shape + 1.0) - 1.0 / 3.0
    slope = 1.0 / math.sqrt(9.0 * level)
    flat, flat_slack = flattened(values), flattened(slack)
    for index in range(len(flat)):
        flat[index], flat_slack[index] = _propose(flat[index], flat_slack[index], level, slope)
    count = _rejected(slack, places)
    again, again_slack = np.empty(count), np.empty(count)
    while count:
        for index in range(count):
            first, second = random_bits(seed, purpose, start + uint64(places[index] & 0xFFFFFFFF), places[index] >> 32)
            again[index], again_slack[index] = _propose(normals_of(first)[0], uniform_of(second), level, slope)
        tried, count = count, 0
        for index in range(tried):
            row, lane = places[index] >> 32, places[index] & 0xFFFFFFFF
            values[row, lane], slack[row, lane] = again[index], again_slack[index]
            places[count] = places[index]
            count += again_slack[index] <= 0.0
        purpose += 1 << 16  # each attempt has a stream of its own
    if shape < 1.0:
        power = -1.0 / shape
        for index in range(len(flat)):
            flat[index] *= exp(power * flat_slack[index])
