"""Random numbers for any list of paths, so that the tail's paths can be drawn again without the rest."""

import numpy as np
from numba import uint64

from mcengine.kernels.compile import kernel
from mcengine.kernels.random import normal_pair, random_bits, uniform_pair


@kernel
def path_normals(seed: np.uint64, purpose: int, paths: np.ndarray, rows: int) -> np.ndarray:
    """Standard normals over (row, path)."""
    out = np.empty((rows + 1, len(paths)))
    for row in range(0, rows, 2):
        even, odd = out[row], out[row + 1]
        for lane in range(len(paths)):
            even[lane], odd[lane] = normal_pair(seed, purpose, paths[lane], row // 2)
    return out[:rows]


@kernel
def path_uniforms(seed: np.uint64, purpose: int, paths: np.ndarray) -> np.ndarray:
    """One uniform a path."""
    out = np.empty(len(paths))
    for lane in range(len(paths)):
        out[lane] = uniform_pair(seed, purpose, paths[lane], 0)[0]
    return out


@kernel
def derived_seed(seed: np.uint64, purpose: int, index: int) -> int:
    """The seed of a family of streams of its own."""
    return random_bits(seed, purpose, uint64(index), 0)[0]
