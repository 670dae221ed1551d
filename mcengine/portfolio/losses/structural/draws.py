"""A firm's random numbers for any list of paths."""

import math
from typing import Any

import numpy as np
from numba import uint64

from mcengine.kernels.compile import inline, routine
from mcengine.kernels.elementary import bits_to_float, exp, float_to_bits
from mcengine.kernels.random import int64, normals_of, random_bits, uniform_of
from mcengine.kernels.random_gamma import _propose
from mcengine.kernels.random_purposes import Purpose

_FIRM, _GAMMA = int(Purpose.PORTFOLIO_FIRM), int(Purpose.GAMMA)


@inline
def firm_seed(seed: Any, firm: int) -> Any:
    """As `derived_seed` gives it."""
    return random_bits(seed, _FIRM, uint64(firm + 1), 0)[0]


@routine
def to_normals(even: np.ndarray, odd: np.ndarray) -> None:
    """Turn the random bits in `even` into two rows of normals. A loop of its own keeps the processor fuller."""
    for lane in range(len(even)):
        even[lane], odd[lane] = normals_of(uint64(float_to_bits(even[lane])))


@routine
def fill_normals(seed: Any, purpose: int, paths: np.ndarray, rows: int, out: np.ndarray) -> None:
    """Over (row, path). `out` needs room for three more rows."""
    for row in range(0, rows, 4):
        first, second = out[row], out[row + 2]
        for lane in range(len(paths)):
            one, other = random_bits(seed, purpose, paths[lane], row // 4)
            first[lane], second[lane] = bits_to_float(int64(one)), bits_to_float(int64(other))
        for pair in range(row, min(row + 4, rows), 2):
            to_normals(out[pair], out[pair + 1])


@routine
def fill_gammas(seed: Any, paths: np.ndarray, index: int, shape: float, values: np.ndarray, slack: np.ndarray) -> None:
    """One gamma variate of scale 1 for each path."""
    level = (shape if shape >= 1.0 else shape + 1.0) - 1.0 / 3.0
    slope = 1.0 / math.sqrt(9.0 * level)
    for lane in range(len(paths)):
        first, second = random_bits(seed, _GAMMA, paths[lane], index)
        values[lane], slack[lane] = _propose(normals_of(first)[0], uniform_of(second), level, slope)
    for lane in range(len(paths)):
        purpose = _GAMMA
        while slack[lane] <= 0.0:
            purpose += 1 << 16
            first, second = random_bits(seed, purpose, paths[lane], index)
            values[lane], slack[lane] = _propose(normals_of(first)[0], uniform_of(second), level, slope)
    for lane in range(len(paths) if shape < 1.0 else 0):
        values[lane] *= exp(-slack[lane] / shape)
