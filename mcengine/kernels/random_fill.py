"""Arrays of random numbers, one row a step and one column a path.

An entry depends only on the seed, the purpose, its step and its path, whatever the shape asked for.
"""

import numpy as np
from numba import uint64

from mcengine.kernels.compile import kernel
from mcengine.kernels.random import normal_quad, uniform_pair

ROW_GROUP = 4
"""The fills write whole groups of this many rows."""


def normals(seed: int, purpose: int, start: int, stop: int, steps: int) -> np.ndarray:
    """Standard normals over (step, path), for the paths from `start` up to `stop`."""
    out = np.empty((whole_groups(steps), stop - start))
    fill_normals(np.uint64(seed), int(purpose), np.uint64(start), 0, out)
    return out[:steps]


def uniforms(seed: int, purpose: int, start: int, stop: int, steps: int) -> np.ndarray:
    """Uniforms strictly between 0 and 1 over (step, path), for the paths from `start` up to `stop`."""
    out = np.empty((whole_groups(steps), stop - start))
    fill_uniforms(np.uint64(seed), int(purpose), np.uint64(start), 0, out)
    return out[:steps]


def whole_groups(rows: int) -> int:
    return -(-rows // ROW_GROUP) * ROW_GROUP


@kernel
def fill_normals(seed: np.uint64, purpose: int, start: np.uint64, first_row: int, out: np.ndarray) -> None:
    """`first_row` and the rows of `out` are multiples of 4."""
    for group in range(len(out) // 4):
        a, b, c, d = out[4 * group], out[4 * group + 1], out[4 * group + 2], out[4 * group + 3]
        index = first_row // 4 + group
        for lane in range(len(a)):
            a[lane], b[lane], c[lane], d[lane] = normal_quad(uint64(seed), purpose, start + uint64(lane), index)


@kernel
def fill_uniforms(seed: np.uint64, purpose: int, start: np.uint64, first_row: int, out: np.ndarray) -> None:
    """`first_row` and the rows of `out` are multiples of 2."""
    for group in range(len(out) // 2):
        a, b = out[2 * group], out[2 * group + 1]
        index = first_row // 2 + group
        for lane in range(len(a)):
            a[lane], b[lane] = uniform_pair(uint64(seed), purpose, start + uint64(lane), index)
