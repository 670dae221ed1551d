"""The copula's inner loop: which firms leave their usual state on which paths.

A firm's noise on a path is a uniform whose first 8 bits are drawn for everyone. A cheap single-precision bound on the
conditional probability then rules out nearly all survivors. The rest draw 128 more bits and are settled in double
precision. The bound never changes a result; it only saves work.
"""

import math
from typing import Any

import numpy as np
from numba import float32, int64, uint32, uint64

from mcengine.kernels.compile import inline, kernel, routine
from mcengine.kernels.elementary import fma, lowest_bit
from mcengine.kernels.normal import normal_cdf
from mcengine.kernels.random import random_bits, random_words
from mcengine.portfolio.losses.intrinsics import WORD, bit_count, borrowed, flag_bits, rough_log

_FIRMS_A_DRAW = 32
"""Two counters at a time keep the processor fuller than one."""
_BATCH = 2048
_MOVES_A_CALL = 1 << 15

# sqrt(-ln Φ(t)) is convex, so it lies above its tangent at -2, and ln Φ(t) ≤ -(0.61 max(1.18 - t, 0))².
# The bits of a float32 u, as an integer, are at most 2^23 (127 + log2 u).
_VERTEX = 1.18
_SLOPE = 0.61 * math.sqrt(2**23 / math.log(2))
_CEILING = 2.0**23 * (127 + 8.001)
_LEAST_NOISE = 1e-4


def workspace(rows: int, width: int) -> tuple[tuple, tuple, np.ndarray]:
    """The `screen`, `batch` and `moves` of `find_moves`, for factors of this shape. The width is a multiple of WORD."""
    size = _BATCH + width + 4
    screen = _aligned((rows + 1, width), "f4"), _aligned((8, width), "u4"), _aligned((2, width), "u1")
    batch = _aligned((3, size), "u4"), _aligned((4, size), "f8"), _aligned((size,), "u8"), np.empty((width, rows))
    return screen, batch, np.empty((3, _MOVES_A_CALL + size + _FIRMS_A_DRAW * width), np.int32)


def _aligned(shape: tuple[int, ...], kind: str) -> np.ndarray:
    size = math.prod(shape) * np.dtype(kind).itemsize
    raw = np.zeros(size + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:size].view(kind).reshape(shape)


@kernel
def find_moves(
    streams: tuple[np.uint64, int, int],
    paths: np.ndarray,
    factors: np.ndarray,
    law: tuple,
    ladder: tuple,
    firm: int,
    screen: tuple,
    batch: tuple,
    moves: np.ndarray,
) -> tuple[int, int]:
    """Fill the rows of `moves` with lane, firm and state, from `firm` on. Returns their count and the next firm.

    `factors` is over (factor, lane), and its last row is the radius. `law` is the loadings in compressed rows, and
    the noise. `ladder` is the cutoffs and the usual states.
    """
    law, ladder, screen, batch = borrowed(law), borrowed(ladder), borrowed(screen), borrowed(batch)
    cutoffs, usual = ladder
    reach = _copy_factors(factors, screen[0], batch[3])
    rungs, count, waiting = cutoffs.shape[1], 0, 0
    while firm < len(usual):
        if firm % _FIRMS_A_DRAW == 0:
            if count >= _MOVES_A_CALL:
                break
            _draw_words(streams[0], streams[1], paths, firm // 16, screen[1])
        home = usual[firm]
        sides = 2 if home < rungs else 1
        for side in range(sides):
            cutoff = -cutoffs[firm, home] if side else cutoffs[firm, home - 1] if 0 < home <= rungs else math.inf
            _flag(firm, cutoff, side, law, screen, reach)
        waiting = _gather(firm, waiting, _list_flagged(screen[2], sides, batch[0], waiting), law, screen[1], batch)
        firm += 1
        if waiting >= _BATCH:
            count, waiting = _settle(streams, paths, law[3], ladder, batch, waiting, moves, count), 0
    return _settle(streams, paths, law[3], ladder, batch, waiting, moves, count), firm


@routine
def _copy_factors(factors: np.ndarray, rough: np.ndarray, by_lane: np.ndarray) -> float:
    """Copy to single precision and to rows by lane. Returns a bound on every size."""
    reach = 8.0
    for row in range(len(factors)):
        for lane in range(factors.shape[1]):
            rough[row, lane] = by_lane[lane, row] = factors[row, lane]
            if abs(factors[row, lane]) > reach:
                reach = abs(factors[row, lane])
    return reach


@routine
def _draw_words(seed: Any, purpose: int, paths: np.ndarray, index: int, words: np.ndarray) -> None:
    for lane in range(len(paths)):
        first = random_words(seed, purpose, paths[lane], index)
        second = random_words(seed, purpose, paths[lane], index + 1)
        words[0, lane], words[1, lane], words[2, lane], words[3, lane] = first
        words[4, lane], words[5, lane], words[6, lane], words[7, lane] = second


@inline
def _three_terms(columns: np.ndarray, loadings: np.ndarray, term: int, last: int) -> tuple:
    """The next three factors and loadings, padded with zeros."""
    i, x = (columns[term], loadings[term]) if term < last else (0, 0.0)
    j, y = (columns[term + 1], loadings[term + 1]) if term + 1 < last else (0, 0.0)
    k, z = (columns[term + 2], loadings[term + 2]) if term + 2 < last else (0, 0.0)
    return uint64(i), uint64(j), uint64(k), x, y, z


@inline
def _flag(firm: int, cutoff: float, side: int, law: tuple, screen: tuple, reach: float) -> None:
    """Mark the lanes on which the firm may lie below a cutoff, or on side 1 above minus the cutoff.

    The last two rows of `rough` are the radius and room for a partial sum.
    """
    starts, columns, loadings, noise = law
    rough, words, flags = screen
    first, last = starts[firm], starts[firm + 1]
    size = 0.0
    for term in range(first, last):
        size += abs(loadings[term])
    rounding = (last - first + 8) * 2.0**-23
    slack = rounding * size * reach + (0.0 if noise[firm] > _LEAST_NOISE else 20 * _LEAST_NOISE)
    slope = _SLOPE / max(noise[firm], _LEAST_NOISE)
    widened = cutoff * (1.0 + math.copysign(rounding, cutoff))
    constant, lead = float32(_SLOPE * _VERTEX - slope * slack), float32(min(-slope * widened, 1e30))
    head, partial = uint64(len(rough) - 2), uint64(len(rough) - 1)
    slope *= 1 - 2 * side
    row, shift = uint64((firm % _FIRMS_A_DRAW) >> 2), 8 * (firm & 3)
    mask, flip = uint32(0xFF << shift), uint32(0xFFFFFFFF if side else 0)
    ceiling = float32(_CEILING + shift * 2.0**23)
    for term in range(first, max(last, first + 1), 3):
        i, j, k, x, y, z = _three_terms(columns, loadings, term, last)
        a, b, c = float32(slope * x), float32(slope * y), float32(slope * z)
        if term + 3 >= last:
            for lane in range(rough.shape[1]):
                start = constant + lead * rough[head, lane]
                depth = start + a * rough[i, lane] + b * rough[j, lane] + c * rough[k, lane]
                flags[uint64(side), lane] = rough_log(words[row, lane], flip, mask) + depth * abs(depth) <= ceiling
            break
        if term == first:
            for lane in range(rough.shape[1]):
                rough[partial, lane] = lead * rough[head, lane]
            head, lead = partial, float32(1.0)
        for lane in range(rough.shape[1]):
            rough[partial, lane] += a * rough[i, lane] + b * rough[j, lane] + c * rough[k, lane]


@inline
def _list_flagged(flags: np.ndarray, sides: int, whole: np.ndarray, count: int) -> int:
    """Append to the first row. Writing a few entries whether or not they count saves an unpredictable branch."""
    other = (sides - 1) * flags.shape[1]
    for start in range(0, flags.shape[1], WORD):
        bits = flag_bits(flags, start) | flag_bits(flags, other + start)
        place, count = count, count + bit_count(bits)
        while True:
            for step in range(4):
                whole[0, uint64(place + step)] = start + lowest_bit(bits)
                bits &= bits - uint64(1)
            place += 4
            if not bits:
                break
    return count


@inline
def _gather(firm: int, start: int, stop: int, law: tuple, words: np.ndarray, batch: tuple) -> int:
    """For the lanes just listed, note the firm, its 8 bits and its sum over the factors."""
    starts, columns, loadings, _ = law
    whole, real, _, by_lane = batch
    row, shift = uint64((firm % _FIRMS_A_DRAW) >> 2), 8 * (firm & 3)
    first, last = starts[firm], starts[firm + 1]
    i, j, k, x, y, z = _three_terms(columns, loadings, first, last)
    for index in range(uint64(start), uint64(stop)):
        lane = uint64(whole[0, index])
        whole[1, index], whole[2, index] = firm, (words[row, lane] >> shift) & 0xFF
        real[0, index] = fma(x, by_lane[lane, i], fma(y, by_lane[lane, j], z * by_lane[lane, k]))
    for term in range(first + 3, last):
        factor, loading = uint64(columns[term]), loadings[term]
        for index in range(uint64(start), uint64(stop)):
            real[0, index] = fma(loading, by_lane[whole[0, index], factor], real[0, index])
    return stop


@routine
def _settle(
    streams: tuple[np.uint64, int, int],
    paths: np.ndarray,
    noise: np.ndarray,
    ladder: tuple,
    batch: tuple,
    waiting: int,
    moves: np.ndarray,
    count: int,
) -> int:
    """Find the states of a batch, and append those that are not the usual ones."""
    cutoffs, usual = ladder
    whole, real, path, by_lane = batch
    lanes, firms, cells = whole[0], whole[1], whole[2]
    common, rest, gap, state = real[0], real[1], real[2], real[3]
    radius = uint64(by_lane.shape[1] - 1)
    for index in range(waiting):
        path[index] = paths[lanes[index]]
    for index in range(waiting):
        high, low = random_bits(streams[0], streams[2], path[index], firms[index])
        rest[index], state[index] = min((float(high) + (float(low) + 0.5) * 2.0**-64) * 2.0**-64, 1.0 - 2.0**-53), 0.0
    for rung in range(cutoffs.shape[1]):
        for index in range(waiting):
            room = cutoffs[firms[index], rung] * by_lane[lanes[index], radius] - common[index]
            gap[index] = room / max(noise[firms[index]], 1e-300)
        for index in range(waiting):
            state[index] += 1.0 if rest[index] >= 256.0 * normal_cdf(gap[index]) - cells[index] else 0.0
    for index in range(waiting):
        place, found = uint64(count), int64(state[index])
        moves[0, place], moves[1, place], moves[2, place] = lanes[index], firms[index], found
        count += found != usual[firms[index]]
    return count
