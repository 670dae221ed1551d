"""The inner loop for CEV firms. It takes the exact steps of their sampler, on the same random numbers.

A firm stands at ±√y of that sampler, signed so that higher is richer. A step moves it by a normal, and by a pull from
the step's other two draws, whose sum over the steps is bounded but for a chance of 1e-15. So every path draws its
normals, and only those that come within that bound and a bridge's reach of a default draw the rest.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import float32, uint64

from mcengine.kernels.compile import kernel, routine
from mcengine.kernels.elementary import exp, expm1, log_unchecked
from mcengine.kernels.random import int64, uniform_pair
from mcengine.kernels.random_purposes import Purpose
from mcengine.portfolio.losses.intrinsics import borrowed
from mcengine.portfolio.losses.structural.draws import REACH, dips_to_barrier, draw_normals, fill_gammas, firm_seed

_ALONG, _ACROSS, _DIP = int(Purpose.DIFFUSION), int(Purpose.TRANSVERSE), int(Purpose.BRIDGE)
_EXPONENTIAL = int(Purpose.GAMMA_TEST)
_LOG_ODDS = 35.0
_FLOOR_SCORE = 3.0
"""The pull grows as √y falls. Paths that may fall this many deviations are not vouched for."""

# `volatility` is today's local one. The barrier and the debt are logs of their ratios to the assets.
CEV_FIRM = np.dtype(
    [(name, "i8") for name in ("index", "first", "last", "continuous")]
    + [(name, "f8") for name in ("power", "volatility", "growth", "barrier", "debt", "barrier_growth", "noise")]
)
# The rows of `Work.plan`. At or below _LEVEL a firm defaults. Times _TREND, it faces a constant barrier, and a step
# has _VARIANCE. A path whose normals alone end each step above _SAFE survives.
_CLOCK, _TREND, _VARIANCE, _LEVEL, _SAFE, _RUNG = range(6)


class Work(NamedTuple):
    """Room for one firm."""

    plan: np.ndarray
    along: np.ndarray
    """Over (step, lane): the normals that load on the factors."""
    listed: np.ndarray
    """The lanes that could default, their paths, and the counter of their next draws."""
    rung: np.ndarray
    real: np.ndarray
    words: np.ndarray
    normals: np.ndarray

    @classmethod
    def of(cls, steps: int, width: int) -> "Work":
        size = width + 16
        by_step = np.empty((_RUNG + 1, steps)), np.empty((steps + 3, size), "f4")
        by_lane = np.zeros((3, size), "u8"), np.empty(size, "i8"), np.ones((5, size))
        return cls(*by_step, *by_lane, np.empty((4, size), "u4"), np.empty((8, size), "f4"))


@kernel
def find_cev_defaults(
    seed: np.uint64, paths: np.ndarray, shared: tuple, firms: tuple, work: Work, start: int, moves: np.ndarray
) -> tuple[int, int]:
    """As `find_defaults`.

    `shared` is the times, whether each step is monitored, and the factors' steps and dips over (factor, step, lane).
    `firms` is a table of CEV_FIRM, one of TERM, and the steps that end each firm's rungs.
    """
    times, monitored, factors, dips = borrowed(shared)
    table, all_terms, all_ends = borrowed(firms)
    work, count = borrowed(work), 0
    for row in range(start, len(table)):
        if count + len(paths) > moves.shape[1]:
            return count, row
        firm, ends = table[row], all_ends[row]
        own_seed, terms = firm_seed(seed, firm["index"]), all_terms[firm["first"] : firm["last"]]
        _plan_steps(firm, ends, times, monitored, work.plan)
        is_safe = _plan_screen(firm, ends[-1] + 1, work.plan)
        near = _screen(own_seed, paths, firm, terms, ends[-1] + 1, is_safe, factors, work)
        _walk(own_seed, firm, terms, ends, near, dips, work)
        for index in range(near):
            moves[0, count], moves[1, count], moves[2, count] = work.listed[0, index], firm["index"], work.rung[index]
            count += work.rung[index] < len(ends)
    return count, len(table)


@routine
def _plan_steps(firm: Any, ends: np.ndarray, times: np.ndarray, monitored: np.ndarray, plan: np.ndarray) -> None:
    power, growth, barrier_growth, now = firm["power"], firm["growth"], firm["barrier_growth"], 0
    pace = (power * firm["volatility"]) ** 2
    for step in range(ends[-1] + 1):
        while ends[now] < step:
            now += 1
        start, stop = times[step], times[step + 1]
        level = firm["barrier"] if firm["continuous"] or monitored[step] else -math.inf
        if ends[now] == step:
            level = max(firm["debt"] - barrier_growth * stop, firm["barrier"])
        plan[_CLOCK, step] = pace / 2 * _integral(-power * growth, start, stop)
        plan[_VARIANCE, step] = pace / 4 * _integral(-power * barrier_growth, start, stop)
        plan[_TREND, step], plan[_RUNG, step] = exp(power / 2 * (growth - barrier_growth) * stop), now
        plan[_LEVEL, step] = math.copysign(exp(power / 2 * level), power) / plan[_TREND, step]


@routine
def _integral(rate: float, start: float, stop: float) -> float:
    """Of exp(rate t)."""
    return exp(rate * start) * (expm1(rate * (stop - start)) / rate if abs(rate) > 1e-100 else stop - start)


@routine
def _plan_screen(firm: Any, steps: int, plan: np.ndarray) -> bool:
    """Fill in _SAFE, and return whether any path can be vouched for.

    While √y stays above a floor, a step pulls by at most its clock times a gamma variate over twice that floor. Below
    elasticity 1 the floor must allow for the variate itself, and the normal across only helps. Above 1, that normal
    adds 1/2 to the shape, and the normals alone bound √y from below.
    """
    power, clock, longest, variance, lowest = firm["power"], 0.0, 0.0, 0.0, math.inf
    for step in range(steps):
        clock, longest = clock + plan[_CLOCK, step], max(longest, plan[_CLOCK, step])
        variance, lowest = max(variance, plan[_VARIANCE, step]), min(lowest, plan[_LEVEL, step])
    shape, floor = 1 / abs(power) + 0.5 * (power < 0), max(_floor(clock), lowest)
    room = floor * floor - (power > 0) * _gamma_bound(shape, longest, longest * longest, longest)
    reach = math.sqrt(REACH * variance) if firm["continuous"] else 0.0
    if floor <= 0.0 or room <= 0.0 or (power > 0 and floor >= 1.0):
        return False
    clock, square = 0.0, 0.0
    for step in range(steps):
        clock, square = clock + plan[_CLOCK, step], square + plan[_CLOCK, step] ** 2
        level = max(plan[_LEVEL, step] + reach / plan[_TREND, step], floor if power > 0 else -math.inf)
        plan[_SAFE, step] = level + _gamma_bound(shape, clock, square, longest) / (2 * math.sqrt(room))
    return math.copysign(1.0, power) - math.copysign(exp(power / 2 * firm["barrier"]), power) > reach


@routine
def _floor(clock: float) -> float:
    return 1.0 - _FLOOR_SCORE * math.sqrt(clock / 2)


@routine
def _gamma_bound(shape: float, total: float, square: float, largest: float) -> float:
    """Bernstein's, on a weighted sum of gamma variates, from the sum of the weights and that of their squares."""
    return shape * total + math.sqrt(2 * _LOG_ODDS * shape * square) + _LOG_ODDS * largest


@routine
def _screen(
    seed: Any, paths: np.ndarray, firm: Any, terms: np.ndarray, steps: int, is_safe: bool, factors: Any, work: Work
) -> int:
    """Draw the normals along, and list the paths that could default. Returns their count."""
    width, plan, listed, noise, clock = len(paths), work.plan, work.listed, float32(firm["noise"]), 0.0
    position, margin, highest = work.real[0], work.real[1], work.real[2]
    for lane in range(width):
        position[lane] = highest[lane] = math.copysign(1.0, firm["power"])
        margin[lane] = 1.0 if is_safe else 0.0
    for step in range(steps):
        if step % 4 == 0:
            for lane in range(width):
                listed[2, lane] = step // 4
            draw_normals(seed, int64(_ALONG), paths, listed[2], width, work.words, work.along[step : step + 4])
        normal, own = work.along[step], noise
        for term in range(len(terms)):
            loading, factor = terms[term]["loading"], factors[terms[term]["factor"], step]
            for lane in range(width):
                normal[lane] = own * normal[lane] + loading * factor[lane]
            own = float32(1.0)
        for lane in range(0 if len(terms) else width):
            normal[lane] *= noise
        deviation, safe, clock = math.sqrt(plan[_CLOCK, step] / 2), plan[_SAFE, step], clock + plan[_CLOCK, step]
        for lane in range(width if is_safe else 0):
            position[lane] = here = position[lane] + deviation * normal[lane]
            margin[lane] = here - safe if here - safe < margin[lane] else margin[lane]
            highest[lane] = here if here > highest[lane] else highest[lane]
    count, ceiling = 0, math.inf if firm["power"] > 0 else -_floor(clock)
    for lane in range(width):
        listed[0, count], listed[1, count] = lane, paths[lane]
        count += (margin[lane] <= 0.0) | (highest[lane] >= ceiling)
    return count


@routine
def _walk(seed: Any, firm: Any, terms: np.ndarray, ends: np.ndarray, count: int, dips: np.ndarray, work: Work) -> None:
    """Take every step on the listed paths, and note the rungs of their defaults."""
    power, plan, rung, lanes, counter = firm["power"], work.plan, work.rung, work.listed[0], work.listed[2]
    state, height, slack, gammas, spare = work.real[0], work.real[1], work.real[2], work.real[3], work.real[4]
    whole, sign, shape, never = count + 15 & -16, math.copysign(1.0, power), 1 / abs(power), len(ends)
    paths, barrier = work.listed[1, :whole], sign * exp(power / 2 * firm["barrier"])
    for index in range(whole):
        state[index], height[index], rung[index] = 1.0, sign - barrier, never if firm["barrier"] < 0.0 else 0
    for step in range(ends[-1] + 1 if count else 0):
        if step % 4 == 0:
            for index in range(whole):
                counter[index] = step // 4
            draw_normals(seed, int64(_ACROSS), paths, counter, whole, work.words, work.normals[:4])
            draw_normals(seed, int64(_DIP), paths, counter, whole * firm["continuous"], work.words, work.normals[4:])
        if shape != 1.0:
            fill_gammas(seed, paths, step, shape, gammas, spare)
        elif step % 2 == 0:
            for index in range(whole):
                even, odd = uniform_pair(seed, _EXPONENTIAL, paths[index], step // 2)
                gammas[index], spare[index] = -log_unchecked(even), -log_unchecked(odd)
        gamma = spare if shape == 1.0 and step % 2 else gammas
        along, across, dip = work.along[step], work.normals[step % 4], work.normals[4 + step % 4]
        clock, trend, level, now = plan[_CLOCK, step], plan[_TREND, step], plan[_LEVEL, step], int(plan[_RUNG, step])
        deviation, before, after = sign * math.sqrt(clock / 2), clock * (power > 0), clock * (power < 0)
        for index in range(count):
            slack[index] = along[lanes[index]]
        for index in range(whole):
            rest = state[index] - before * gamma[index]
            forward, aside = math.sqrt(abs(rest)) + deviation * slack[index], deviation * across[index]
            state[index] = moved = forward * forward + aside * aside + after * gamma[index] if rest > 0.0 else 0.0
            position = sign * math.sqrt(moved)
            end = trend * position - barrier
            rung[index] = now if (position <= level) & (now < rung[index]) else rung[index]
            slack[index] = height[index] * end if now < rung[index] else math.inf
            height[index] = end
        variance = plan[_VARIANCE, step]
        for index in range(count * firm["continuous"]):
            if slack[index] <= REACH * variance:
                normal = float32(firm["noise"]) * dip[index]
                for term in range(len(terms)):
                    normal += terms[term]["loading"] * dips[terms[term]["factor"], uint64(step), lanes[index]]
                if dips_to_barrier(slack[index], variance, normal):
                    rung[index] = now
