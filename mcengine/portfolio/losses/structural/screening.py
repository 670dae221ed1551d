"""The inner loop for log assets that are Brownian between jumps: which firms default on which paths, and when.

Every path is walked in strides. The steps within a stride are drawn from its bridge only if the barrier is in reach,
and their dips only if it is still in reach then. Out of reach is a chance below e^-30, or 1e-13, given both ends.
Every number has its address whether it is drawn or not, so a stress walks the very same path.

Normals and their sums over the factors are in single precision, and positions in double.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import float32, uint64

from mcengine.kernels.compile import inline, kernel, routine, separate
from mcengine.kernels.elementary import lowest_bit
from mcengine.kernels.random import int64
from mcengine.kernels.random_purposes import Purpose
from mcengine.portfolio.losses.intrinsics import WORD, aligned, borrowed, flag_bits
from mcengine.portfolio.losses.structural.draws import REACH, dips_to_barrier, draw_normals, fill_gammas, firm_seed
from mcengine.portfolio.losses.structural.jumps import sum_jumps, through_jumps
from mcengine.portfolio.losses.structural.strides import STEPS

_LEAST_PRECISION = 1e-200
_STRIDE, _STEP, _DIP = int(Purpose.DIFFUSION), int(Purpose.TRANSVERSE), int(Purpose.BRIDGE)
_BATCH = 512

# A firm's terms in the loadings run from `first` up to `last`.
FIRM = np.dtype(
    [(name, "i8") for name in ("index", "first", "last", "continuous")]
    + [(name, "f8") for name in ("volatility", "barrier", "debt", "barrier_growth", "noise")]
)
TERM = np.dtype([("factor", "u4"), ("loading", "f4")])


class Work(NamedTuple):
    """Room for one firm."""

    position: np.ndarray
    """Over (edge of a stride, lane): log assets less the barrier's growth."""
    flags: np.ndarray
    """Over (stride, lane): whether the barrier is in reach."""
    scale: np.ndarray
    """Each lane's multiple of the volatility, and a spare row."""
    rung: np.ndarray
    """Each lane's earliest default so far."""
    by_stride: np.ndarray
    """Each stride's rung, and where its part of the list ends."""
    listed: np.ndarray
    """The lanes, strides and paths that are in reach."""
    heights: np.ndarray
    """Over (listed, edge of a step), above the barrier and without the stride's jumps."""
    words: np.ndarray
    normals: np.ndarray
    steps: np.ndarray

    @classmethod
    def of(cls, strides: int, width: int) -> "Work":
        whole = -(-width // WORD) * WORD
        size = _BATCH + whole + 16
        lanes = aligned((strides + 1, width), "f8"), aligned((strides, whole), "u1"), np.ones((2, width))
        rungs = aligned((width,), "i4"), np.zeros((2, strides), np.int32)
        lists = aligned((3, size), "u8"), np.empty((size, STEPS + 1)), aligned((4, size), "u4")
        return cls(*lanes, *rungs, *lists, aligned((4, size), "f4"), np.zeros((3, STEPS)))


@kernel
def find_defaults(
    seed: np.uint64,
    paths: np.ndarray,
    shared: tuple,
    firms: tuple,
    shapes: Any,
    jumps: Any,
    work: Work,
    start: int,
    moves: np.ndarray,
) -> tuple[int, int]:
    """Fill the rows of `moves` with lane, firm and rung, from the row `start` on. Returns their count and the next row.

    `shared` is the table of strides and what `stride_factors` fills. `firms` is a table of FIRM, one of TERM, the
    drifts, their paths and the ends. `shapes` and `jumps` may be None, and their code is then not compiled.
    """
    strides, factors, inner = borrowed(shared)
    table, all_terms, drifts, drift_paths, all_ends = borrowed(firms)
    work, width, count = borrowed(work), len(paths), 0
    rung, listed, words, normals = work.rung, work.listed, work.words, work.normals
    for row in range(start, len(table)):
        if count + width > moves.shape[1]:
            return count, row
        firm, ends = table[row], all_ends[min(row, len(all_ends) - 1)]
        own_seed, terms, walked = firm_seed(seed, firm["index"]), all_terms[firm["first"] : firm["last"]], int64(0)
        for stride in range(len(strides)):
            walked += strides[stride]["period"] <= ends[-1]
        if shapes is not None:
            _draw_scales(own_seed, paths, shapes[row], work.scale)
        if jumps is not None:
            sum_jumps(own_seed, paths, row, strides, walked, jumps)
        for lane in range(width):
            rung[lane] = len(ends) if firm["barrier"] < 0.0 else 0
        now = 0
        for stride in range(walked):
            if stride % 4 == 0:
                for lane in range(width):
                    listed[1, lane] = stride // 4
                rows = normals[:2] if walked - stride <= 2 else normals
                draw_normals(own_seed, int64(_STRIDE), paths, listed[1], width, words, rows)
            period, drift = strides[stride]["period"], 0.0
            while ends[now] < period:
                now += 1
            for driver in range(len(drift_paths)):
                drift += drifts[row, driver] * drift_paths[driver, period]
            work.by_stride[0, stride], is_end = now, ends[now] == period
            _walk(firm, terms, drift, stride, strides[stride], is_end, factors[stride], shapes, jumps, work)
        first = int64(0)
        while first < walked:
            stop, near = _list_strides(first, walked, paths, work)
            draw_normals(own_seed, int64(_STEP), listed[2], listed[1], near + 15 & -16, words, normals)
            near = _refine(firm, terms, first, stop, strides, inner, jumps, work)
            draw_normals(own_seed, int64(_DIP), listed[2], listed[1], near + 15 & -16, words, normals)
            _settle(own_seed, row, firm, terms, near, strides, inner, jumps, work)
            first = stop
        for lane in range(width):
            if rung[lane] < len(ends):
                moves[0, count], moves[1, count], moves[2, count] = lane, firm["index"], rung[lane]
                count += 1
    return count, len(table)


@separate
def _draw_scales(seed: Any, paths: np.ndarray, shape: float, scale: np.ndarray) -> None:
    """The q-Gaussian's precision is a gamma variate of mean 1. A shape of 0 stands for a fixed one."""
    if shape:
        fill_gammas(seed, paths, int64(0), shape, scale[0], scale[1])
    for lane in range(len(paths)):
        scale[0, lane] = 1.0 / math.sqrt(max(scale[0, lane] / shape, _LEAST_PRECISION)) if shape else 1.0


@inline
def _first_terms(terms: np.ndarray) -> tuple:
    """Three factors and their loadings, padded with zeros."""
    none = uint64(0), float32(0.0)
    i, a = (uint64(terms[0]["factor"]), terms[0]["loading"]) if len(terms) > 0 else none
    j, b = (uint64(terms[1]["factor"]), terms[1]["loading"]) if len(terms) > 1 else none
    k, c = (uint64(terms[2]["factor"]), terms[2]["loading"]) if len(terms) > 2 else none
    return i, j, k, a, b, c


@separate
def _walk(
    firm: Any,
    terms: np.ndarray,
    drift: float,
    stride: int,
    grid: Any,
    is_end: bool,
    factors: np.ndarray,
    shapes: Any,
    jumps: Any,
    work: Work,
) -> None:
    """Take one stride on every path, note the defaults at its end, and flag the paths that are in reach."""
    time, steps, barrier, growth = grid["time"], grid["variance"], firm["barrier"], firm["barrier_growth"]
    variance, drift = steps[0] + steps[1] + steps[2] + steps[3], (drift - growth) * (time[STEPS] - time[0])
    level = barrier if firm["continuous"] or grid["monitored"][STEPS - 1] else -math.inf
    if is_end and grid["closes"]:
        level = max(firm["debt"] - growth * time[STEPS], barrier)
    before, after, flags, rung = work.position[stride], work.position[stride + 1], work.flags[stride], work.rung
    normal, own, now = work.normals[stride % 4], float32(firm["noise"] * math.sqrt(variance)), work.by_stride[0, stride]
    for term in range(3, len(terms)):
        loading, factor = terms[term]["loading"], factors[terms[term]["factor"]]
        for lane in range(len(rung)):
            normal[lane] = own * normal[lane] + loading * factor[lane]
        own = float32(1.0)
    i, j, k, a, b, c = _first_terms(terms)
    x, y, z, volatility, reach = factors[i], factors[j], factors[k], firm["volatility"], REACH * variance
    for lane in range(len(rung)):
        deviation, floor, start = volatility, barrier, before[lane]
        if shapes is not None:
            deviation *= work.scale[0, lane]
        end = start + drift + deviation * (own * normal[lane] + a * x[lane] + b * y[lane] + c * z[lane])
        if jumps is not None:  # at worst, all the falls come first
            floor += jumps.sums[1, stride, lane]
        flags[lane] = ((start - floor) * (end - floor) <= reach * deviation * deviation) | (start <= floor)
        if jumps is not None:
            end += jumps.sums[0, stride, lane] - jumps.sums[1, stride, lane]
        after[lane] = end
        if (end <= level) & (now < rung[lane]):
            rung[lane] = now


@routine
def _list_strides(stride: int, stop: int, paths: np.ndarray, work: Work) -> tuple[int, int]:
    """List a batch of flagged paths on which a default could come sooner. Returns the next stride and their count."""
    listed, flags, rung, count = work.listed, work.flags, work.rung, uint64(0)
    while stride < stop and count < _BATCH:
        now = work.by_stride[0, stride]
        for start in range(0, flags.shape[1], WORD):
            bits = flag_bits(flags, stride * flags.shape[1] + start)
            while bits:
                lane = uint64(start + lowest_bit(bits))
                listed[0, count], listed[1, count], listed[2, count] = lane, stride, paths[lane]
                count += uint64(now < rung[lane])
                bits &= bits - uint64(1)
        work.by_stride[1, stride] = count
        stride += 1
    return stride, int64(count)


@separate
def _refine(
    firm: Any, terms: np.ndarray, first: int, stop: int, strides: np.ndarray, inner: np.ndarray, jumps: Any, work: Work
) -> int:
    """Find the heights between the steps of the listed strides, and keep those still in reach. Returns their count."""
    listed, normals, heights, start, near = work.listed, work.normals, work.heights, uint64(0), uint64(0)
    i, j, k, a, b, c = _first_terms(terms)
    noise, barrier, volatility = float32(firm["noise"]), firm["barrier"], firm["volatility"]
    for stride in range(first, stop):
        grid, bends, end = strides[stride], inner[stride], uint64(work.by_stride[1, stride])
        spread, kept, share, variance = grid["spread"], grid["kept"], grid["share"], grid["variance"]
        before, after = work.position[stride], work.position[stride + 1]
        reach = REACH * max(variance[0], variance[1], variance[2], variance[3])
        for index in range(start, end):
            lane = listed[0, index]
            x = spread[0] * normals[0, index]
            y = kept[1] * x + spread[1] * normals[1, index]
            z = kept[2] * y + spread[2] * normals[2, index]
            p, q, r = bends[lane, i], bends[lane, j], bends[lane, k]
            x = noise * x + a * p[0] + b * q[0] + c * r[0]
            y = noise * y + a * p[1] + b * q[1] + c * r[1]
            z = noise * z + a * p[2] + b * q[2] + c * r[2]
            for term in range(3, len(terms)):
                loading, p = terms[term]["loading"], bends[lane, terms[term]["factor"]]
                x, y, z = x + loading * p[0], y + loading * p[1], z + loading * p[2]
            height, move = before[lane] - barrier, after[lane] - before[lane]
            deviation, falls = volatility * work.scale[0, lane], 0.0
            if jumps is not None:
                falls = jumps.sums[1, stride, lane]
                move += falls - jumps.sums[0, stride, lane]
            one = height + share[0] * move + deviation * x
            two = height + share[1] * move + deviation * y
            three = height + share[2] * move + deviation * z
            to, last = heights[near], height + move
            to[0], to[1], to[2], to[3], to[4] = height, one, two, three, last
            listed[0, near], listed[1, near], listed[2, near] = lane, stride, listed[2, index]
            lowest = min(height, one, two, three, last) - falls
            near += uint64(lowest * abs(lowest) <= reach * deviation * deviation)
        start = end
    return int64(near)


@routine
def _settle(
    seed: Any,
    row: int,
    firm: Any,
    terms: np.ndarray,
    count: int,
    strides: np.ndarray,
    inner: np.ndarray,
    jumps: Any,
    work: Work,
) -> None:
    """Note the defaults in the strides that are left."""
    listed, steps, continuous = work.listed, work.steps, firm["continuous"] != 0
    for index in range(count):
        lane, stride = listed[0, index], listed[1, index]
        grid, now, deviation = strides[stride], work.by_stride[0, stride], firm["volatility"] * work.scale[0, lane]
        if work.rung[lane] <= now:
            continue
        for step in range(STEPS):
            steps[0, step], steps[1, step] = work.heights[index, step], work.heights[index, step + 1]
            steps[2, step] = deviation * deviation * grid["variance"][step]
        crossed = False
        if jumps is not None:  # noqa: SIM102 - numba drops a branch only if its test is this simple
            if jumps.sums[0, stride, lane] + jumps.sums[1, stride, lane] > 0.0:
                place = row, stride, lane
                crossed = through_jumps(seed, listed[2, index], place, continuous, grid["time"], jumps, steps)
        for step in range(STEPS):
            start, end, variance = steps[0, step], steps[1, step], steps[2, step]
            if not continuous:
                crossed |= (end <= 0.0) & (grid["monitored"][step] != 0)
                continue
            normal = float32(firm["noise"]) * work.normals[step, index]
            for term in range(len(terms)):
                normal += terms[term]["loading"] * inner[stride, lane, terms[term]["factor"], STEPS + step]
            crossed = crossed or min(start, end) <= 0.0 or dips_to_barrier(start * end, variance, normal)
        if crossed:
            work.rung[lane] = now
