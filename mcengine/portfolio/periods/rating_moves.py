"""The inner loop for rated firms, whose cutoffs differ from path to path as their ratings do.

It screens as the one-period copula does, by a bound in single precision that never changes a result. A firm's noise is
a uniform of which 12 bits are drawn for every period. They settle nearly every move; the rest draw more.
"""

import math
from functools import cache
from typing import Any

import numpy as np
from numba import float32, uint32, uint64
from scipy.special import ndtri

from mcengine.kernels.compile import inline, kernel, routine
from mcengine.kernels.elementary import lowest_bit
from mcengine.kernels.normal import normal_cdf
from mcengine.kernels.random import random_bits, random_words
from mcengine.portfolio.losses.intrinsics import WORD, bit_count, borrowed, flag_bits, rough_log

PERIODS_A_DRAW = 8
_CELLS = 4096
_DEFAULTS_A_CALL = 1 << 14

# ln Φ(t) ≤ -(0.61 max(1.18 - t, 0))², and the bits of a float32 u are at most 2^23 (127 + log2 u).
_VERTEX = 1.18
_SLOPE = 0.61 * math.sqrt(2**23 / math.log(2))
_CEILING = 2.0**23 * (127 + 12.001)
_LEAST_NOISE = 1e-4


@cache
def _cell_edges() -> np.ndarray:
    return np.clip(ndtri(np.arange(_CELLS + 1) / _CELLS), -40, 40)


def rating_workspace(factors: np.ndarray, states: int) -> tuple[tuple, np.ndarray]:
    """The `work` and `defaults` of `walk_ratings`, for factors over (period, factor, lane)."""
    width = factors.shape[2]
    by_lane = np.empty((3, width), "f4"), np.empty((4, width), "u4"), np.empty((2, width), "u1")
    work = factors, factors.astype("f4"), *by_lane, np.empty(width + 4, "u4"), np.empty((2, states), "f4")
    return (*work, _cell_edges()), np.empty((3, _DEFAULTS_A_CALL + width), np.int32)


@kernel
def walk_ratings(
    streams: tuple,
    paths: np.ndarray,
    law: tuple,
    ladders: tuple,
    reach: float,
    firm: int,
    work: tuple,
    changes: np.ndarray,
    defaults: np.ndarray,
) -> tuple[int, int]:
    """Fill the rows of `defaults` with lane, firm and period, from `firm` on. Returns their count and the next firm.

    `streams` holds a seed for each period, and two purposes. `law` is the loadings in compressed rows, and the noise.
    `ladders` is the cutoffs over (ladder, state, rung), which end in infinity; each firm's ladder; and its first
    state. `reach` bounds the factors. Moves are added to `changes`, over (period, state, lane).
    """
    law, ladders, work = borrowed(law), borrowed(ladders), borrowed(work)
    seeds, purpose, digits = streams
    starts, columns, loadings, noise = law
    cutoffs, ladder, start = ladders
    factors, _, bounds, words, marks, lanes, leads, edges = work
    count, radius = 0, uint64(factors.shape[1] - 1)
    while firm < len(start) and count < _DEFAULTS_A_CALL:
        own, first, last = uint64(ladder[firm]), uint64(starts[firm]), uint64(starts[firm + 1])
        slope, constant = _begin(firm, law, ladders, reach, work)
        for period in range(len(factors)):
            if period % PERIODS_A_DRAW == 0:
                _draw_words(seeds[period], purpose, paths, firm, words)
            row, shift, now = uint64((period % PERIODS_A_DRAW) >> 1), 4 + 16 * (period & 1), uint64(period)
            for index in range(_flagged(firm, now, row, shift, slope, constant, law, work)):
                lane, common = uint64(lanes[index]), 0.0
                old, cell = uint64(marks[1, lane]), uint64((words[row, lane] >> shift) & (_CELLS - 1))
                for term in range(first, last):
                    common += loadings[term] * factors[now, uint64(columns[term]), lane]
                size, lowest, new = factors[now, radius, lane], common + noise[firm] * edges[cell], uint64(0)
                for rung in range(cutoffs.shape[2]):
                    new += uint64(cutoffs[own, old, rung] * size <= lowest)
                if cutoffs[own, old, new] * size <= common + noise[firm] * edges[cell + uint64(1)]:
                    rest = _rest(seeds[period], digits, paths[lane], firm)
                    while _is_above(cutoffs[own, old, new] * size - common, noise[firm], cell, rest):
                        new += uint64(1)
                marks[1, lane], bounds[0, lane], bounds[1, lane] = new, leads[0, new], leads[1, new]
                changes[now, old, lane] -= 1
                changes[now, new, lane] += 1
                defaults[0, count], defaults[1, count], defaults[2, count] = lane, firm, period
                count += (new == 0) & (old != 0)
        firm += 1
    return count, firm


@routine
def _rest(seed: np.uint64, purpose: int, path: np.uint64, firm: int) -> float:
    high, low = random_bits(seed, purpose, path, firm)
    return min((float(high) + (float(low) + 0.5) * 2.0**-64) * 2.0**-64, 1.0 - 2.0**-53)


@routine
def _is_above(room: float, noise: float, cell: int, rest: float) -> bool:
    return rest >= _CELLS * normal_cdf(room / max(noise, 1e-300)) - cell


@routine
def _draw_words(seed: np.uint64, purpose: int, paths: np.ndarray, firm: int, words: np.ndarray) -> None:
    for lane in range(len(paths)):
        words[0, lane], words[1, lane], words[2, lane], words[3, lane] = random_words(seed, purpose, paths[lane], firm)


@inline
def _begin(firm: int, law: tuple, ladders: tuple, reach: float, work: tuple) -> tuple:
    """Put the firm in its first state on all lanes. Returns the slope and the constant of its bound."""
    starts, _, loadings, noise = law
    cutoffs, ladder, start = ladders
    bounds, marks, leads = work[2], work[4], work[6]
    size = 0.0
    for term in range(starts[firm], starts[firm + 1]):
        size += abs(loadings[term])
    rounding = (starts[firm + 1] - starts[firm] + 8) * 2.0**-23
    slack = rounding * size * reach + (0.0 if noise[firm] > _LEAST_NOISE else 20 * _LEAST_NOISE)
    slope = _SLOPE / max(noise[firm], _LEAST_NOISE)
    for state in range(cutoffs.shape[1]):
        low, high = cutoffs[ladder[firm], state, state - 1] if state else -math.inf, cutoffs[ladder[firm], state, state]
        leads[0, state] = min(-slope * low * (1.0 + math.copysign(rounding, low)), 1e30)
        leads[1, state] = min(slope * high * (1.0 - math.copysign(rounding, high)), 1e30)
    state = start[firm]
    down, up = leads[0, state], leads[1, state]
    for lane in range(bounds.shape[1]):
        marks[1, lane], bounds[0, lane], bounds[1, lane] = state, down, up
    return slope, float32(_SLOPE * _VERTEX - slope * slack)


@inline
def _flagged(
    firm: int, period: Any, row: Any, shift: int, slope: float, constant: float, law: tuple, work: tuple
) -> int:
    """List the lanes on which the firm may leave its state, and return their count."""
    starts, columns, loadings, _ = law
    _, rough, bounds, words, marks, lanes, _, _ = work
    width, radius, first, last = bounds.shape[1], uint64(rough.shape[1] - 1), starts[firm], starts[firm + 1]
    for lane in range(width):
        bounds[2, lane] = 0.0
    for term in range(first + 1, last):
        factor, loading = uint64(columns[term]), float32(slope * loadings[term])
        for lane in range(width):
            bounds[2, lane] += loading * rough[period, factor, lane]
    factor, loading = (
        (uint64(columns[first]), float32(slope * loadings[first])) if last > first else (radius, float32(0))
    )
    mask, ceiling = uint32((_CELLS - 1) << shift), float32(_CEILING + shift * 2.0**23)
    for lane in range(width):
        common, size = bounds[2, lane] + loading * rough[period, factor, lane], rough[period, radius, lane]
        down, up = constant + bounds[0, lane] * size + common, constant + bounds[1, lane] * size - common
        falls = rough_log(words[row, lane], uint32(0), mask) + down * abs(down) <= ceiling
        rises = rough_log(words[row, lane], uint32(0xFFFFFFFF), mask) + up * abs(up) <= ceiling
        marks[0, lane] = falls | rises
    count = 0
    for start in range(0, width, WORD):
        bits = flag_bits(marks, start)
        place, count = count, count + bit_count(bits)
        while True:
            for step in range(4):
                lanes[uint64(place + step)] = start + lowest_bit(bits)
                bits &= bits - uint64(1)
            place += 4
            if not bits:
                break
    return count
