"""Brownian motion with jumps on a fine grid, drawn in strides of eight dates.

A stride's eight normals are a rotation of eight others, of which the first is their scaled sum. That one alone carries
a path across the stride. The other seven are drawn only where the dates inside are wanted, or could lie below a level.
They belong to the path and the stride, so a path is the same whichever of its dates are filled in.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import int64, types, uint64
from numpy import ndarray

from mcengine.kernels.compile import inline, kernel
from mcengine.kernels.draws import Draws
from mcengine.kernels.elementary import bits_to_float, intrinsic, lowest_bit
from mcengine.kernels.random import Word, random_bits
from mcengine.kernels.random_fill import bits_to_normals
from mcengine.kernels.random_purposes import Purpose
from mcengine.simulation.sampler import Dates
from mcengine.simulation.walk import Jumps, Touches

STRIDE = 8

# A bridge is passed over if its chance of reaching the level is below e^-32 = 1e-14, which is as far as normals reach.
_LOG_ODDS = 32.0
_LANES = 512
_PITCH = _LANES + 8  # keeps rows out of each other's cache sets
_INNER_DATES = int(Purpose.INNER_DATES)

# The rows of `table`, by date. Those from _IS_EVEN on hold a stride's own figures at its first date.
_TIME, _MEAN, _DEVIATION, _IS_MONITORED, _KEPT_AS, _IS_EVEN, _IS_WANTED, _STRIDE_MEAN = range(8)
# The rows of `state`, by path: where the stride starts and ends, what comes next, and how far the level is.
_START, _END, _NEXT_JUMP, _NEXT_LEVEL, _SLACK = range(5)
# The rows of `marks`: by path, and then two lists of paths.
_JUMPS_MADE, _JUMPS_BEFORE, _LEVELS_PASSED, _PLACE, _JUMPERS, _CHOSEN = range(6)
# The rows of `inner`, by chosen path, after the stride's dates.
_FROM, _TO, _SUM, _SIGN = range(STRIDE, STRIDE + 4)


class Strides:
    """A law of steps on some dates, of which the `kept` ones, counted from the first after 0, are returned."""

    def __init__(self, dates: Dates, drift: float, volatility: float, kept: ndarray) -> None:
        steps = np.diff(dates.times)
        self.count, self._kept = -(-len(steps) // STRIDE), len(kept)
        self._table = table = np.zeros((_STRIDE_MEAN + 1, self.count * STRIDE))
        table[_TIME], table[_KEPT_AS] = dates.times[-1], -1
        table[:_KEPT_AS, : len(steps)] = dates.times[1:], drift * steps, volatility * np.sqrt(steps), dates.monitored
        table[_KEPT_AS, kept] = np.arange(len(kept))
        mean, deviation, kept_as = (table[row].reshape(-1, STRIDE) for row in (_MEAN, _DEVIATION, _KEPT_AS))
        is_even = np.ptp(deviation, axis=1) <= 1e-10 * deviation[:, 0]
        table[_IS_EVEN:, ::STRIDE] = is_even, ~is_even | (kept_as[:, :-1] >= 0).any(axis=1), mean.sum(axis=1)

    def walk(self, draws: Draws, jumps: Jumps, touches: Touches | None = None) -> ndarray:
        """Over (kept date, path). It also fills the touches."""
        levels, time, value = touches or (np.empty(0), *[draws.scratch("no touches", 0)] * 2)
        sums, out = draws.normals(Purpose.DIFFUSION, self.count), draws.scratch("kept dates", self._kept)
        address = draws.seed, np.uint64(draws.start), np.uint64(draws.mirrored)
        _walk(address, self._table, sums, *jumps, np.append(levels, -np.inf), time, value, out)
        return out


@intrinsic
def _flags_up_to(typing: Any, values: Any, first: Any, limit: Any) -> Any:
    """A bit for each of 64 values from a flat position on: whether it is at most the limit."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = ir.VectorType(ir.DoubleType(), 64)
        place = builder.gep(context.make_array(signature.args[0])(context, builder, args[0]).data, [args[1]])
        loaded = builder.load(builder.bitcast(place, vector.as_pointer()), align=8)
        limits = builder.insert_element(ir.Constant(vector, None), args[2], ir.IntType(32)(0))
        limits = builder.shuffle_vector(limits, limits, ir.Constant(ir.VectorType(ir.IntType(32), 64), None))
        return builder.bitcast(builder.fcmp_ordered("<=", loaded, limits), ir.IntType(64))

    return types.uint64(values, types.intp, types.float64), generate


@inline
def _list_up_to(state: ndarray, row: int, limit: float, width: int, marks: ndarray, into: int) -> int:
    """List the paths whose entry is at most the limit, and count them."""
    count = 0
    for first in range(0, width, 64):
        flags = _flags_up_to(state, row * _PITCH + first, limit) & ~uint64(0) >> uint64(max(first + 64 - width, 0))
        while flags:
            marks[into, uint64(count)] = first + lowest_bit(flags)
            count += 1
            flags &= flags - uint64(1)
    return count


@inline
def _slack(above: float, move: float) -> float:
    """A bridge of variance v that starts this far above a level reaches it with the probability exp(-2 slack / v)."""
    return above * (above + move) if above > 0.0 else 0.0


@inline
def _butterflies(a: float, b: float, c: float, d: float) -> tuple[float, float, float, float]:
    return (a + b) + (c + d), (a - b) + (c - d), (a + b) - (c + d), (a - b) - (c - d)


@inline
def _fill_in(seed: Word, table: ndarray, date: int, inner: ndarray, paths: ndarray, count: int) -> None:
    """The diffusion of the chosen paths on a stride's dates. Hadamard's matrix is the rotation."""
    for half in range(2):
        first, second = inner[4 * half], inner[4 * half + 2]
        for k in range(count):
            bits = random_bits(seed, _INNER_DATES, paths[k], date // 4 + half)
            first[k], second[k] = bits_to_float(int64(bits[0])), bits_to_float(int64(bits[1]))
    for row in range(0, STRIDE, 2):
        bits_to_normals(inner[row, :count], inner[row + 1, :count])
    for k in range(count):
        a, b, c, d = _butterflies(inner[_SUM, k] * inner[_SIGN, k], inner[1, k], inner[2, k], inner[3, k])
        e, f, g, h = _butterflies(inner[4, k], inner[5, k], inner[6, k], inner[7, k])
        inner[0, k], inner[1, k], inner[2, k], inner[3, k] = a + e, b + f, c + g, d + h
        inner[4, k], inner[5, k], inner[6, k], inner[7, k] = a - e, b - f, c - g, d - h
    for row in range(STRIDE):
        mean, deviation = table[_MEAN, date + row], table[_DEVIATION, date + row] / math.sqrt(STRIDE)
        before, here = inner[row - 1 if row else _FROM], inner[row]
        for k in range(count):
            here[k] = before[k] + (mean + deviation * (inner[_SIGN, k] * here[k]))


@kernel
def _walk(
    address: tuple[Word, Word, Word],
    table: ndarray,
    sums: ndarray,
    jump_time: ndarray,
    jump_size: ndarray,
    levels: ndarray,
    time: ndarray,
    value: ndarray,
    out: ndarray,
) -> None:
    """`address` is the seed, the first path, and 1 if odd paths are mirror images. `levels` ends in minus infinity."""
    seed, start, mirrored = address
    state, inner = np.zeros((_SLACK + 1, _PITCH)), np.zeros((_SIGN + 1, _PITCH))
    marks, paths = np.zeros((_CHOSEN + 1, _PITCH), np.uint64), np.zeros(_PITCH, np.uint64)
    one = uint64(1)
    for first in range(0, sums.shape[1], _LANES):
        width, offset = min(_LANES, sums.shape[1] - first), uint64(first)
        for i in range(width):
            state[_END, i], state[_NEXT_JUMP, i], state[_NEXT_LEVEL, i] = 0.0, jump_time[0, first + i], levels[0]
            marks[_JUMPS_MADE, i] = marks[_LEVELS_PASSED, i] = 0
        for stride in range(len(sums)):
            date, summed = stride * STRIDE, sums[stride, first:]
            times = table[_TIME, date:]
            last = times[STRIDE - 1]

            mean, deviation = table[_STRIDE_MEAN, date], table[_DEVIATION, date] * math.sqrt(STRIDE)
            reach = math.inf if table[_IS_WANTED, date] else 0.5 * _LOG_ODDS * deviation * deviation
            for i in range(width):
                begin, move = state[_END, i], mean + deviation * summed[i]
                state[_START, i], state[_END, i] = begin, begin + move
                state[_SLACK, i] = _slack(begin - state[_NEXT_LEVEL, i], move)

            jumpers = 0
            for k in range(_list_up_to(state, _NEXT_JUMP, last, width, marks, _JUMPERS)):
                lane = marks[_JUMPERS, uint64(jumpers)] = marks[_JUMPERS, k]
                jump = marks[_JUMPS_BEFORE, lane] = marks[_JUMPS_MADE, lane]
                above = state[_START, lane] - state[_NEXT_LEVEL, lane]
                while jump_time[jump, offset + lane] <= last:
                    size = jump_size[jump, offset + lane]
                    state[_END, lane] += size
                    above += 0.5 * (size - abs(size))  # as if all falls came first, and no rise
                    jump += one
                marks[_JUMPS_MADE, lane], state[_NEXT_JUMP, lane] = jump, jump_time[jump, offset + lane]
                state[_SLACK, lane] = slack = _slack(above, mean + deviation * summed[lane])
                jumpers += slack <= reach  # those that stay on the list will be filled in

            count = _list_up_to(state, _SLACK, reach, width, marks, _CHOSEN)
            for k in range(count):
                lane = marks[_CHOSEN, k]
                path, marks[_PLACE, lane] = start + offset + lane, k
                paths[k], inner[_SIGN, k] = path >> mirrored, 1.0 - 2.0 * int64(path & mirrored)
                inner[_FROM, k], inner[_TO, k], inner[_SUM, k] = state[_START, lane], state[_END, lane], summed[lane]
            _fill_in(seed, table, date, inner, paths, (count + 7) & -8)
            for k in range(jumpers):
                lane = marks[_JUMPERS, k]
                place = marks[_PLACE, lane]
                for made in range(marks[_JUMPS_BEFORE, lane], marks[_JUMPS_MADE, lane]):
                    when, size = jump_time[made, offset + lane], jump_size[made, offset + lane]
                    for row in range(STRIDE):
                        inner[row, place] += size * (when <= times[row])

            # The end of an even stride has the same bits whether or not it is filled in. Others always are.
            source, target = (
                (inner[_TO], inner[STRIDE - 1]) if table[_IS_EVEN, date] else (inner[STRIDE - 1], state[_END])
            )
            for k in range(count):
                target[k] = source[k]
            for row in range(STRIDE):
                if table[_KEPT_AS, date + row] >= 0:
                    source = inner[row] if row < STRIDE - 1 else state[_END]
                    target = out[int(table[_KEPT_AS, date + row]), first:]
                    for i in range(width):
                        target[i] = source[i]

            for k in range(count if len(time) else 0):
                lowest = inner[0, k]
                for row in range(1, STRIDE):
                    lowest = inner[row, k] if inner[row, k] < lowest else lowest
                inner[_TO, k] = lowest
            for k in range(count if len(time) else 0):
                lane = marks[_CHOSEN, k]
                if inner[_TO, k] <= state[_NEXT_LEVEL, lane]:
                    level = marks[_LEVELS_PASSED, lane]
                    for row in range(STRIDE):
                        while inner[row, k] <= levels[level] and table[_IS_MONITORED, date + row]:
                            time[level, offset + lane] = times[row]
                            value[level, offset + lane] = inner[row, k]
                            level += one
                    marks[_LEVELS_PASSED, lane], state[_NEXT_LEVEL, lane] = level, levels[level]
