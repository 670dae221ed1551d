"""The inner loop for log assets that are Brownian between jumps: which firms default on which paths, and when.

Every path is walked in strides. The steps within a stride are drawn from its bridge only if the barrier is in reach,
and a step's dip only if it is still in reach then. Out of reach is a chance below e^-36, or 2.3e-16, given both ends.
Every number has its address whether it is drawn or not, so a stress walks the very same path.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import uint64

from mcengine.kernels.compile import inline, kernel, routine
from mcengine.kernels.elementary import bits_to_float, lowest_bit
from mcengine.kernels.normal import log_normal_tail
from mcengine.kernels.random import int64, random_bits
from mcengine.kernels.random_purposes import Purpose
from mcengine.portfolio.losses.intrinsics import WORD, borrowed, flag_bits
from mcengine.portfolio.losses.structural.draws import fill_gammas, fill_normals, firm_seed, to_normals
from mcengine.portfolio.losses.structural.jumps import sum_jumps, through_jumps
from mcengine.portfolio.losses.structural.strides import STEPS, Strides

_REACH = 36.0 / 2
"""A bridge between the heights a and b touches 0 with the chance exp(-2 a b / variance)."""
_LEAST_PRECISION = 1e-200
_STRIDE, _STEP, _DIP = int(Purpose.DIFFUSION), int(Purpose.TRANSVERSE), int(Purpose.BRIDGE)
_BATCH = 512
_VECTOR = 8

FIRM = np.dtype(
    [("index", "i8"), ("continuous", "i8")]
    + [(name, "f8") for name in ("volatility", "barrier", "debt", "barrier_growth", "noise")]
)


class Work(NamedTuple):
    """Room for one firm."""

    position: np.ndarray
    """Over (edge of a stride, lane): log assets less the barrier's growth."""
    flags: np.ndarray
    """For each stride and lane, whether the barrier is in reach."""
    scale: np.ndarray
    """Each lane's multiple of the volatility, and a spare row."""
    rung: np.ndarray
    """Each lane's earliest default so far."""
    stride_rung: np.ndarray
    whole: np.ndarray
    real: np.ndarray
    """Lists of strides and of steps in reach, one column each."""
    steps: np.ndarray

    @classmethod
    def of(cls, strides: int, width: int) -> "Work":
        size = STEPS * (_BATCH + WORD) + _VECTOR
        lanes = np.zeros((strides + 4, width)), np.zeros(strides * width + WORD, np.uint8), np.ones((2, width))
        lists = np.zeros((6, size), np.uint64), np.zeros((5, size)), np.zeros((3, STEPS))
        return cls(*lanes, np.zeros(width, np.int64), np.zeros(strides, np.int64), *lists)


@kernel
def find_defaults(
    seed: np.uint64,
    paths: np.ndarray,
    strides: Strides,
    factors: tuple,
    loadings: tuple,
    firms: tuple,
    shapes: Any,
    jumps: Any,
    work: Work,
    start: int,
    moves: np.ndarray,
) -> tuple[int, int]:
    """Fill the rows of `moves` with lane, firm and rung, from the row `start` on. Returns their count and the next row.

    `factors` is their moves, bends and dips; `loadings` is in compressed rows; `firms` is a table of FIRM, the drifts,
    their paths and the ends. `shapes` and `jumps` may be None, and their code is then not compiled.
    """
    strides, factors, loadings, work = borrowed(strides), borrowed(factors), borrowed(loadings), borrowed(work)
    table, _, _, ends = firms = borrowed(firms)
    count, rung = 0, work.rung
    for row in range(start, len(table)):
        if count + len(paths) > moves.shape[1]:
            return count, row
        firm, own_ends = table[row], ends[min(row, len(ends) - 1)]
        own_seed, walked = firm_seed(seed, firm["index"]), int64(0)
        for stride in range(len(strides.period)):
            walked += strides.period[stride] <= own_ends[-1]
        if shapes is not None:
            _draw_scales(own_seed, paths, shapes[row], work.scale)
        if jumps is not None:
            sum_jumps(own_seed, paths, row, strides, walked, jumps)
        fill_normals(own_seed, int64(_STRIDE), paths, walked, work.position[1:])
        _walk(row, walked, strides, factors[0], loadings, firms, jumps, work)
        cell = int64(0)
        while cell < walked * len(paths):
            cell, listed = _list_strides(cell, walked * len(paths), paths, work)
            near = _refine(own_seed, row, firm, listed, strides, factors[1], loadings, jumps, work)
            _dip(own_seed, firm, near, factors[2], loadings, work)
        for lane in range(len(paths)):
            place = uint64(count)
            moves[0, place], moves[1, place], moves[2, place] = lane, firm["index"], rung[lane]
            count += rung[lane] < len(own_ends)
    return count, len(table)


@routine
def _draw_scales(seed: Any, paths: np.ndarray, shape: float, scale: np.ndarray) -> None:
    """The q-Gaussian's precision is a gamma variate of mean 1. A shape of 0 stands for a fixed one."""
    if shape:
        fill_gammas(seed, paths, int64(0), shape, scale[0], scale[1])
    for lane in range(len(paths)):
        scale[0, lane] = 1.0 / math.sqrt(max(scale[0, lane] / shape, _LEAST_PRECISION)) if shape else 1.0


@inline
def _term(loadings: tuple, term: int, last: int) -> tuple[Any, float]:
    """A factor and its loading, or past the last one, zeros."""
    return (uint64(loadings[1][term]), loadings[2][term]) if term < last else (uint64(0), 0.0)


@routine
def _walk(
    row: int, count: int, strides: Strides, moves: np.ndarray, loadings: tuple, firms: tuple, jumps: Any, work: Work
) -> None:
    """Turn the normals into positions, note the defaults at the ends of strides, and flag the strides in reach."""
    table, drifts, drift_paths, all_ends = firms
    firm, ends, position, rung, scale = (
        table[row],
        all_ends[min(row, len(all_ends) - 1)],
        work.position,
        work.rung,
        work.scale[0],
    )
    volatility, barrier, width = firm["volatility"], firm["barrier"], len(rung)
    first, last = loadings[0][firm["index"]], loadings[0][firm["index"] + 1]
    (i, a), (j, b), (k, c) = (
        _term(loadings, first, last),
        _term(loadings, first + 1, last),
        _term(loadings, first + 2, last),
    )
    for lane in range(width):
        rung[lane] = len(ends) if barrier < 0.0 else 0
    now = 0
    for stride in range(count):
        period, time = strides.period[stride], strides.time[stride, STEPS]
        while ends[now] < period:
            now += 1
        work.stride_rung[stride] = now
        drift, variance = -firm["barrier_growth"], 0.0
        for driver in range(len(drift_paths)):
            drift += drifts[row, driver] * drift_paths[driver, period]
        for step in range(STEPS):
            variance += strides.variance[stride, step]
        drift, own = drift * (time - strides.time[stride, 0]), firm["noise"] * math.sqrt(variance)
        before, after, flags = position[stride], position[stride + 1], work.flags[stride * width :]
        for term in range(first + 3, last):
            loading, factor = loadings[2][term], moves[loadings[1][term], stride]
            for lane in range(width):
                after[lane] = own * after[lane] + loading * factor[lane]
            own = 1.0
        x, y, z = moves[i, stride], moves[j, stride], moves[k, stride]
        for lane in range(width):
            shock = own * after[lane] + a * x[lane] + b * y[lane] + c * z[lane]
            after[lane] = before[lane] + drift + volatility * scale[lane] * shock
        level = barrier if firm["continuous"] or strides.monitored[stride, STEPS - 1] else -math.inf
        if strides.closes[stride] and ends[now] == period:
            level = max(firm["debt"] - firm["barrier_growth"] * time, barrier)
        reach = _REACH * volatility * volatility * variance
        for lane in range(width):
            floor, end = barrier, after[lane]
            if jumps is not None:  # at worst, all the falls come first
                floor += jumps.sums[1, stride, lane]
            flags[lane] = _in_reach(before[lane] - floor, end - floor, reach * scale[lane] * scale[lane])
        if jumps is not None:
            rises, falls = jumps.sums[0, stride], jumps.sums[1, stride]
            for lane in range(width):
                after[lane] += rises[lane] - falls[lane]
        for lane in range(width):
            rung[lane] = min(rung[lane], now if after[lane] <= level else rung[lane])


@inline
def _in_reach(start: float, end: float, reach: float) -> bool:
    return (start * end <= reach) | (start <= 0.0)


@routine
def _list_strides(cell: int, stop: int, paths: np.ndarray, work: Work) -> tuple[int, int]:
    """List a batch of the flagged strides that could bring a default forward. Returns the next cell and their count."""
    whole, width, count = work.whole, len(paths), 0
    stride = cell // width
    while cell < stop and count < _BATCH:
        bits = flag_bits(work.flags, cell)
        if stop - cell < WORD:
            bits &= (uint64(1) << uint64(stop - cell)) - uint64(1)
        while bits:
            found = cell + lowest_bit(bits)
            while found >= (stride + 1) * width:
                stride += 1
            lane, place = uint64(found - stride * width), uint64(count)
            whole[0, place], whole[1, place], whole[2, place] = lane, stride, paths[lane]
            count += work.stride_rung[uint64(stride)] < work.rung[lane]
            bits &= bits - uint64(1)
        cell += WORD
    return cell, count


@routine
def _draw_listed(seed: Any, purpose: int, paths: np.ndarray, indices: np.ndarray, count: int, real: np.ndarray) -> int:
    """Random bits in rows 0 and 2. Returns the count, raised to fill whole vectors."""
    count, first, second = (count + _VECTOR - 1) & -_VECTOR, real[0], real[2]
    for index in range(count):
        one, other = random_bits(seed, purpose, paths[index], indices[index])
        first[index], second[index] = bits_to_float(int64(one)), bits_to_float(int64(other))
    return count


@routine
def _refine(
    seed: Any,
    row: int,
    firm: Any,
    count: int,
    strides: Strides,
    bends: np.ndarray,
    loadings: tuple,
    jumps: Any,
    work: Work,
) -> int:
    """Draw the steps of the listed strides, and list those that are in reach. Returns their count."""
    whole, real, steps, rung = work.whole, work.real, work.steps, work.rung
    drawn = _draw_listed(seed, int64(_STEP), whole[2], whole[1], count, real)
    to_normals(real[0, :drawn], real[1])
    to_normals(real[2, :drawn], real[3])
    first, last = uint64(loadings[0][firm["index"]]), uint64(loadings[0][firm["index"] + 1])
    noise, barrier, continuous, near = firm["noise"], firm["barrier"], firm["continuous"] != 0, 0
    spread, kept, share = strides.spread, strides.kept, strides.share
    for index in range(count):
        lane, stride, path = whole[0, index], whole[1, index], whole[2, index]
        x = noise * spread[stride, 0] * real[0, index]
        y = kept[stride, 1] * x + noise * spread[stride, 1] * real[1, index]
        z = kept[stride, 2] * y + noise * spread[stride, 2] * real[2, index]
        for term in range(first, last):
            factor, loading = uint64(loadings[1][term]), loadings[2][term]
            x += loading * bends[stride, lane, factor, 0]
            y += loading * bends[stride, lane, factor, 1]
            z += loading * bends[stride, lane, factor, 2]
        start, now = work.position[stride, lane] - barrier, work.stride_rung[stride]
        move = work.position[stride + uint64(1), lane] - work.position[stride, lane]
        if jumps is not None:
            move -= jumps.sums[0, stride, lane] - jumps.sums[1, stride, lane]
        volatility = firm["volatility"] * work.scale[0, lane]
        steps[0, 0], steps[1, 3] = start, start + move
        steps[0, 1] = steps[1, 0] = start + share[stride, 0] * move + volatility * x
        steps[0, 2] = steps[1, 1] = start + share[stride, 1] * move + volatility * y
        steps[0, 3] = steps[1, 2] = start + share[stride, 2] * move + volatility * z
        for step in range(STEPS):
            steps[2, step] = volatility * volatility * strides.variance[stride, step]
        crossed = False
        if jumps is not None:  # noqa: SIM102 - numba drops a branch only if its test is this simple
            if now < rung[lane] and jumps.sums[0, stride, lane] + jumps.sums[1, stride, lane] > 0.0:
                crossed = through_jumps(seed, path, (row, stride, lane), continuous, strides, jumps, steps)
        for step in range(STEPS):
            below = steps[1, step] <= 0.0
            crossed |= below | (steps[0, step] <= 0.0) if continuous else below & strides.monitored[stride, step]
        rung[lane] = min(rung[lane], now if crossed else rung[lane])
        undecided = continuous & (now < rung[lane])
        for step in range(STEPS):
            place, product = uint64(near), steps[0, step] * steps[1, step]
            whole[3, place], whole[4, place], whole[5, place] = index, strides.step[stride, step], path
            real[4, place] = product / steps[2, step]
            near += undecided & (product < _REACH * steps[2, step])
    return near


@routine
def _dip(seed: Any, firm: Any, count: int, dips: np.ndarray, loadings: tuple, work: Work) -> None:
    """How deep a step dips is an exponential draw. Its normal score loads on the factors as the firm does."""
    whole, real = work.whole, work.real
    drawn, normal = _draw_listed(seed, int64(_DIP), whole[5], whole[4], count, real), real[0]
    to_normals(real[0, :drawn], real[1])
    first, last, noise = uint64(loadings[0][firm["index"]]), uint64(loadings[0][firm["index"] + 1]), firm["noise"]
    for index in range(count):
        lane, step, total = whole[0, whole[3, index]], whole[4, index], noise * normal[index]
        for term in range(first, last):
            total += loadings[2][term] * dips[uint64(loadings[1][term]), step, lane]
        normal[index] = total
    for index in range(drawn):
        normal[index] = -log_normal_tail(-normal[index])
    for index in range(count):
        if 2.0 * real[4, index] <= normal[index]:
            listed = whole[3, index]
            lane = whole[0, listed]
            work.rung[lane] = min(work.rung[lane], work.stride_rung[whole[1, listed]])
