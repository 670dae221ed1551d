"""Jumps within a stride. A firm's own are addressed by path, stride and number, so none has to be kept."""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import uint64

from mcengine.kernels.compile import inline, routine
from mcengine.kernels.elementary import log_unchecked
from mcengine.kernels.random import normals_of, random_bits, uniform_of, uniform_pair
from mcengine.kernels.random_purposes import Purpose
from mcengine.portfolio.losses.structural.strides import STEPS, Strides

_TIME, _SIZE, _POSITION = int(Purpose.JUMP_TIME), int(Purpose.JUMP_SIZE), int(Purpose.JUMP_POSITION)
_A_JUMP = 1 << 10
"""Added to a purpose for each earlier jump in the stride."""

LAW = np.dtype([(name, "f8") for name in ("rate", "mean", "deviation", "down", "down_mean", "up_mean", "loading")])
"""A firm's log jumps are normal, or where `up_mean` is not 0 double exponential. `loading` is on the common ones."""


class SharedJumps(NamedTuple):
    """The common jumps on a tile of paths."""

    time: np.ndarray
    """Over (lane, jump), rising, and the last is beyond the horizon."""
    size: np.ndarray
    first: np.ndarray
    """Over (stride, lane): the first jump that is in the stride or after it."""
    sums: np.ndarray
    """Over (side, stride, lane): the rises and the falls, both positive."""

    @classmethod
    def of(cls, time: np.ndarray, size: np.ndarray, strides: Strides) -> "SharedJumps":
        """From times and sizes over (jump, lane)."""
        count, width = len(strides.table), time.shape[1]
        cell = np.searchsorted(strides.table["time"][:, -1], time) * width + np.arange(width)
        within = cell < count * width
        cell, amount = cell[within], size[within]
        number = np.bincount(cell, minlength=count * width).reshape(count, width)
        sums = np.bincount(cell + (amount < 0) * number.size, abs(amount), 2 * number.size).astype(float)
        return cls(time.T.copy(), size.T.copy(), np.cumsum(number, 0) - number, sums.reshape(2, count, width))


class Jumping(NamedTuple):
    law: np.ndarray
    shared: SharedJumps
    sums: np.ndarray
    """Over (row, stride, lane): the current firm's rises and falls, and the uniform that times its first own jump."""
    whole: np.ndarray
    real: np.ndarray
    """Room for lists of the strides that have another jump."""

    @classmethod
    def of(cls, law: np.ndarray, shared: SharedJumps) -> "Jumping":
        count, width = shared.first.shape
        lists = np.empty((3, count * width), np.uint64), np.empty((2, count * width))
        return cls(law, shared, np.empty((3, count + 1, width)), *lists)


@inline
def _wait(uniform: float, rate: float) -> float:
    return -log_unchecked(uniform) / rate


@inline
def _normal_size(bits: Any, mean: float, deviation: float) -> float:
    return mean + deviation * normals_of(bits)[0]


@inline
def _exponential_size(bits: Any, down: float, down_mean: float, up_mean: float) -> float:
    uniform = uniform_of(bits)
    falls = uniform < down
    tail = (uniform if falls else 1.0 - uniform) / (down if falls else 1.0 - down)
    return log_unchecked(tail) * (down_mean if falls else -up_mean)


@routine
def sum_jumps(seed: Any, paths: np.ndarray, row: int, strides: np.ndarray, count: int, jumps: Jumping) -> None:
    """Fill in a firm's rises and falls over the first `count` strides."""
    law, sums, common, width = jumps.law[row], jumps.sums, jumps.shared.sums, len(paths)
    rate, loading, side = law["rate"], abs(law["loading"]), int(law["loading"] < 0)
    for stride in range(count):
        for lane in range(width):
            sums[0, stride, lane] = loading * common[uint64(side), stride, lane]
            sums[1, stride, lane] = loading * common[uint64(1 - side), stride, lane]
    if rate == 0.0:
        return
    lanes, places, path, left, size = jumps.whole[0], jumps.whole[1], jumps.whole[2], jumps.real[0], jumps.real[1]
    waiting, number = 0, 0
    for stride in range(count):
        if stride % 2 == 0:
            even, odd = sums[2, stride], sums[2, stride + 1]
            for lane in range(width):
                even[lane], odd[lane] = uniform_pair(seed, _TIME, paths[lane], stride // 2)
        length = strides[stride]["time"][STEPS] - strides[stride]["time"][0]
        none = math.exp(-rate * (length))
        start = waiting
        for lane in range(width):
            lanes[uint64(waiting)] = lane
            waiting += sums[2, stride, lane] > none
        for index in range(uint64(start), uint64(waiting)):
            path[index], size[index] = paths[lanes[index]], sums[2, stride, lanes[index]]
            places[index], left[index] = stride, length
    for index in range(waiting):
        left[index] -= _wait(size[index], rate)
    mean, deviation = law["mean"], law["deviation"]
    down, down_mean, up_mean = law["down"], law["down_mean"], law["up_mean"]
    while waiting:
        if up_mean:
            for index in range(waiting):
                first, second = random_bits(seed, _SIZE + number * _A_JUMP, path[index], places[index])
                size[index] = _exponential_size(first, down, down_mean, up_mean)
                left[index] -= _wait(uniform_of(second), rate)
        else:
            for index in range(waiting):
                first, second = random_bits(seed, _SIZE + number * _A_JUMP, path[index], places[index])
                size[index] = _normal_size(first, mean, deviation)
                left[index] -= _wait(uniform_of(second), rate)
        drawn, waiting, number = waiting, 0, number + 1
        for index in range(drawn):
            sums[uint64(size[index] < 0.0), places[index], lanes[index]] += abs(size[index])
            to = uint64(waiting)
            lanes[to], places[to], path[to], left[to] = lanes[index], places[index], path[index], left[index]
            waiting += left[index] >= 0.0


@routine
def through_jumps(
    seed: Any, path: Any, place: tuple, continuous: bool, time: np.ndarray, jumps: Jumping, steps: np.ndarray
) -> bool:
    """Add a stride's jumps to its steps. Returns whether the firm is below its barrier by the last jump of one.

    The rows of `steps` are the heights over the barrier at their starts and their ends, and their variances. Each step
    is cut down to its part after its last jump. `place` is the firm's row, the stride and the lane.
    """
    row, stride, lane = place
    law, shared = jumps.law[row], jumps.shared
    rate, uniform = law["rate"], jumps.sums[2, stride, lane]
    own = time[0] + _wait(uniform, rate) if rate else math.inf
    common = shared.first[stride, lane] if law["loading"] else shared.time.shape[1] - 1
    jumped, number, count = 0.0, 0, 0
    for step in range(STEPS):
        now, last = time[step], time[step + 1]
        start, diffusion = steps[0, step] + jumped, steps[1, step] - steps[0, step]
        pace = steps[2, step] / (last - now) if last > now else 0.0
        while True:
            until = min(own, shared.time[lane, common])
            if until > last:
                break
            if continuous:
                first, second = random_bits(seed, _POSITION + count * _A_JUMP, path, stride)
                share = (until - now) / (last - now) if until < last else 1.0
                move = _normal_size(first, share * diffusion, math.sqrt(pace * share * (last - until)))
                end = start + move
                if min(start, end) <= 0.0 or 2.0 * start * end <= pace * (until - now) * _wait(uniform_of(second), 1.0):
                    return True
                start, diffusion, now, count = end, diffusion - move, until, count + 1
            if until == own:
                first, second = random_bits(seed, _SIZE + number * _A_JUMP, path, stride)
                if law["up_mean"]:
                    size = _exponential_size(first, law["down"], law["down_mean"], law["up_mean"])
                else:
                    size = _normal_size(first, law["mean"], law["deviation"])
                own, number = own + _wait(uniform_of(second), rate), number + 1
            else:
                size, common = law["loading"] * shared.size[lane, common], common + 1
            start, jumped = start + size, jumped + size
        steps[0, step], steps[1, step], steps[2, step] = start, start + diffusion, pace * (last - now)
    return False
