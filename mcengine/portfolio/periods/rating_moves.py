"""The inner loop for rated firms, whose cutoffs differ from path to path as their ratings do.

Few firms move in a short period, so a bound in single precision first rules out those that stay. It never changes a
result. A firm's noise is a uniform, of which 12 bits settle nearly every move; the rest draw more.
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
from mcengine.portfolio.losses.intrinsics import WORD, bit_count, borrowed
from mcengine.portfolio.losses.packs import as_bits, load, repeated, rotated, viewed, where

RUNGS_AT_ONCE = 8
PERIODS_A_DRAW = 8
_CELLS = 4096
_DEFAULTS_A_CALL = 1 << 14

# ln Φ(t) ≤ -(0.61 max(1.18 - t, 0))², and the top 24 bits of a float32 u are at most 2^15 (127 + log2 u).
_RAISE = 2.0**23
_VERTEX = 1.18
_SLOPE = 0.61 * math.sqrt(2**15 / math.log(2))
_CEILING = _RAISE + 2.0**15 * (127 + 12.001)
_LEAST_NOISE = 1e-4


@cache
def _cell_edges() -> np.ndarray:
    return np.clip(ndtri(np.arange(_CELLS + 1) / _CELLS), -40, 40)


def rating_workspace(factors: np.ndarray, states: int) -> tuple[tuple, np.ndarray]:
    """The `work` and `defaults` of `walk_ratings`, for factors over (period, factor, lane)."""
    width = factors.shape[2]
    by_lane = np.empty((2, width), "f4"), np.empty((4, width), "u4"), np.empty(width, "u1")
    work = factors, factors.astype("f4"), *by_lane, np.empty(width + 6, "u4"), np.empty((2, states), "f4")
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
    `ladders` is the cutoffs over (ladder, state, rung), filled up with infinity to a multiple of `RUNGS_AT_ONCE`; each
    firm's ladder; and its first state. `reach` bounds the factors. Moves are added to `changes`, over (period, state,
    lane).
    """
    law, ladders, work = borrowed(law), borrowed(ladders), borrowed(work)
    seeds, purpose, digits = streams
    starts, columns, loadings, noise = law
    cutoffs, ladder, start = ladders
    factors, _, bounds, words, states, lanes, leads, edges = work
    count, one = uint64(0), uint64(1)
    while firm < len(start) and count < _DEFAULTS_A_CALL:
        rungs, own = cutoffs[ladder[firm]], noise[firm]
        first, last = uint64(starts[firm]), uint64(starts[firm + 1])
        factor, loading = (uint64(columns[first]), loadings[first]) if last > first else (uint64(0), 0.0)
        slope, constant = _begin(firm, law, ladders, reach, work)
        for period in range(len(factors)):
            if period % PERIODS_A_DRAW == 0:
                _draw_words(seeds[period], purpose, paths, firm, words)
            row, shift = _place_in_draw(period)
            drawn, values, radii, moved = words[row], factors[period], factors[period, -1], changes[period]
            for index in range(uint64(_flagged(firm, period, slope, constant, law, work))):
                lane = uint64(lanes[index])
                old, cell = uint64(states[lane]), uint64((drawn[lane] >> shift) & (_CELLS - 1))
                common, size, term = loading * values[factor, lane], radii[lane], first + one
                while term < last:
                    common, term = common + loadings[term] * values[uint64(columns[term]), lane], term + one
                lowest = common + own * edges[cell]
                new = _passed(rungs, old * uint64(rungs.shape[1]), size, lowest, 0)
                if rungs.shape[1] > RUNGS_AT_ONCE:
                    for rung in range(RUNGS_AT_ONCE, rungs.shape[1], RUNGS_AT_ONCE):
                        new += _passed(rungs, old * uint64(rungs.shape[1]), size, lowest, rung)
                if rungs[old, new] * size <= common + own * edges[cell + one]:
                    rest = _rest(seeds[period], digits, paths[lane], firm)
                    while _is_above(rungs[old, new] * size - common, own, cell, rest):
                        new += one
                states[lane], bounds[0, lane], bounds[1, lane] = new, leads[0, new], leads[1, new]
                moved[old, lane] -= 1
                moved[new, lane] += 1
                defaults[0, count], defaults[1, count], defaults[2, count] = lane, firm, period
                count += uint64((new == 0) & (old != 0))
        firm += 1
    return int(count), firm


@inline
def _passed(rungs: np.ndarray, ladder: Any, radius: float, value: float, rung: int) -> Any:
    """How many of some cutoffs lie at or below a value."""
    above = load(rungs, ladder + uint64(rung), RUNGS_AT_ONCE) * radius > value
    return uint64(RUNGS_AT_ONCE - bit_count(as_bits(above)))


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
    bounds, states, leads = work[2], work[4], work[6]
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
        states[lane], bounds[0, lane], bounds[1, lane] = state, down, up
    return slope, float32(_SLOPE * _VERTEX - slope * slack)


@inline
def _raised(numbers: Any) -> Any:
    """Whole numbers below `_RAISE`, as floats that are greater by it."""
    return viewed(numbers | 0x4B000000, float32)


@inline
def _may_pass(cells: Any, depth: Any) -> Any:
    """As bits: whether a uniform with so many cells below it may lie below Φ at this depth."""
    depth = where(depth < 0, 0, depth)
    return as_bits(_raised(rotated(viewed(cells, uint32), 32 - 8)) + depth * depth < float32(_CEILING))


@inline
def _flagged(firm: int, period: int, slope: float, constant: float, law: tuple, work: tuple) -> int:
    """List the lanes on which the firm may leave its state, and return their count."""
    starts, columns, loadings, _ = law
    _, rough, bounds, words, _, lanes, _, _ = work
    (_, rows, width), count = rough.shape, 0
    row, shift = _place_in_draw(period)
    for start in range(0, width, WORD):
        size = load(rough, (period * rows + rows - 1) * width + start, WORD)
        common = repeated(0.0, size)
        for term in range(uint64(starts[firm]), uint64(starts[firm + 1])):
            common = common + slope * loadings[term] * load(
                rough, (period * rows + columns[term]) * width + start, WORD
            )
        cells = _raised(rotated(load(words, row * width + start, WORD), 32 - shift) & _CELLS - 1) - _RAISE
        bits = _may_pass(cells, load(bounds, start, WORD) * size + constant + common)
        bits |= _may_pass(_CELLS - 1 - cells, load(bounds, width + start, WORD) * size + constant - common)
        place, count = count, count + bit_count(bits)
        while True:  # writing entries whether or not they count saves an unpredictable branch
            for step in range(6):
                lanes[uint64(place + step)] = start + lowest_bit(bits)
                bits &= bits - uint64(1)
            place += 6
            if not bits:
                break
    return count


@inline
def _place_in_draw(period: int) -> tuple[int, int]:
    """The word, and the shift within it."""
    return (period & PERIODS_A_DRAW - 1) >> 1, 4 + 16 * (period & 1)
