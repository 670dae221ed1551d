"""Arrays of random numbers, one row a step and one column a path.

An entry depends only on the seed, the purpose, its step and its path, whatever the shape asked for.
"""

import numpy as np
from numba import int64, uint64

from mcengine.kernels.compile import inline, kernel
from mcengine.kernels.elementary import bits_to_float, float_to_bits, log_unchecked
from mcengine.kernels.random import normals_at, random_bits, squared_radius_of, uniform_pair


def normals(seed: int, purpose: int, start: int, stop: int, steps: int) -> np.ndarray:
    """Standard normals over (step, path), for the paths from `start` up to `stop`."""
    out = np.empty((padded_rows(steps), stop - start))
    fill_normals(np.uint64(seed), int(purpose), np.uint64(start), steps, out)
    return out[:steps]


def uniforms(seed: int, purpose: int, start: int, stop: int, steps: int) -> np.ndarray:
    """Uniforms strictly between 0 and 1 over (step, path), for the paths from `start` up to `stop`."""
    out = np.empty((padded_rows(steps), stop - start))
    fill_uniforms(np.uint64(seed), int(purpose), np.uint64(start), steps, out)
    return out[:steps]


def padded_rows(rows: int) -> int:
    """The rows that a fill needs room for: one counter serves up to four."""
    return -(-rows // 4) * 4


@inline
def bits_to_normals(even: np.ndarray, odd: np.ndarray) -> None:
    """Fill two rows from the random bits in the first. Short loops keep the processor fuller than one long one."""
    for lane in range(len(even)):
        odd[lane] = squared_radius_of(uint64(float_to_bits(even[lane])))
    for lane in range(len(even)):
        even[lane], odd[lane] = normals_at(odd[lane], uint64(float_to_bits(even[lane])))


@kernel
def fill_normals(seed: np.uint64, purpose: int, start: np.uint64, rows: int, out: np.ndarray) -> None:
    """The stream of `normal_quad`."""
    for group in range(0, rows, 4):
        first, second = out[group], out[group + 2]
        for lane in range(len(first)):
            bits = random_bits(seed, purpose, start + uint64(lane), group // 4)
            first[lane], second[lane] = bits_to_float(int64(bits[0])), bits_to_float(int64(bits[1]))
        for row in range(group, min(group + 4, rows), 2):
            bits_to_normals(out[row], out[row + 1])


@kernel
def fill_uniforms(seed: np.uint64, purpose: int, start: np.uint64, rows: int, out: np.ndarray) -> None:
    """The stream of `uniform_pair`."""
    for row in range(0, rows, 2):
        even, odd = out[row], out[row + 1]
        for lane in range(len(even)):
            even[lane], odd[lane] = uniform_pair(seed, purpose, start + uint64(lane), row // 2)


@kernel
def to_exponentials(values: np.ndarray) -> None:
    """Turn a flat array of uniforms into standard exponentials."""
    for index in range(len(values)):
        values[index] = -log_unchecked(values[index])
