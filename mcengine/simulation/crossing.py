"""When walks first reach given levels: on their dates, or at any time in between."""

import math

import numpy as np

from mcengine.kernels.compile import inline, kernel, routine
from mcengine.kernels.draws import Draws
from mcengine.kernels.random_purposes import Purpose
from mcengine.simulation.walk import Bridge, Jumps

_LANES = 64


@kernel
def first_dates_below(
    log_asset: np.ndarray,
    times: np.ndarray,
    monitored: np.ndarray,
    levels: np.ndarray,
    time: np.ndarray,
    value: np.ndarray,
) -> None:
    """Fill (level, path) with the first monitored date at or below the level and its value. `time` starts infinite."""
    for row in range(len(log_asset)):
        now, here = times[row + 1], log_asset[row]
        for index in range(len(levels) if monitored[row] else 0):
            level, first_time, first_value = levels[index], time[index], value[index]
            for first in range(0, len(here), _LANES):
                # Touches are rare, and AVX2's masked stores are slow on AMD's CPUs even when they store nothing.
                start, count, touches = np.uint64(first), np.uint64(min(_LANES, len(here) - first)), 0
                for lane in range(start, start + count):
                    touches += (here[lane] <= level) & (first_time[lane] > now)
                for lane in range(start, start + count if touches else start):
                    if (here[lane] <= level) & (first_time[lane] > now):
                        first_time[lane], first_value[lane] = now, here[lane]


def first_passages(
    draws: Draws,
    log_asset: np.ndarray,
    times: np.ndarray,
    bridge: Bridge,
    levels: np.ndarray,
    time: np.ndarray,
    value: np.ndarray,
) -> None:
    """As `first_dates_below`, in continuous time. The levels are negative and fall."""
    dips = draws.exponentials(Purpose.BRIDGE, len(log_asset))
    timing = (draws.normals(Purpose.PASSAGE_TIME, 1)[0], draws.uniforms(Purpose.PASSAGE_ROOT, 1)[0])
    jumps = bridge.jumps or Jumps(np.full((1, draws.width), np.inf), np.empty((0, draws.width)))
    count = len(jumps.size)
    at_jumps = (*jumps, draws.normals(Purpose.JUMP_POSITION, count), draws.exponentials(Purpose.JUMP_BRIDGE, count))
    position, barriers = bridge.position(log_asset), np.append(bridge.position(levels), -np.inf)
    if bridge.correct is not None:
        bridge.correct(barriers[:-1], position, dips)
    value.fill(0.0)
    _cross(position, times, bridge.variance, bridge.scale, dips, at_jumps, barriers, timing, time, value)
    value += levels[:, None]


@inline
def _dips_to(level: float, start: float, end: float, reach: float) -> bool:
    """Whether a bridge reaches a level below its start. `reach` is its variance times an exponential draw."""
    return 2.0 * (start - level) * (end - level) <= reach


@routine
def _share_of_step(above: float, beyond: float, variance: float, normal: float, uniform: float) -> float:
    """The share s of a bridge that passes before it touches a level, given that it does.

    It starts `above` the level and ends `beyond` away from it. Then s / (1 - s) is inverse Gaussian, which is drawn
    by the method of Michael, Schucany and Haas (1976).
    """
    noise = 0.5 * normal * normal * variance / above
    root = beyond + noise + math.sqrt(noise) * math.sqrt(noise + 2.0 * beyond)
    if uniform * (root + beyond) <= root:
        return above / (above + root)
    return above / (above + beyond * (beyond / root))


@kernel
def _cross(
    position: np.ndarray,
    times: np.ndarray,
    variance: np.ndarray,
    scale: np.ndarray,
    dips: np.ndarray,
    at_jumps: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    barriers: np.ndarray,
    timing: tuple[np.ndarray, np.ndarray],
    time: np.ndarray,
    overshoot: np.ndarray,
) -> None:
    """Bridge each step from jump to jump. `barriers` ends in minus infinity, which is never reached."""
    jump_time, jump_size, jump_normal, jump_dip = at_jumps
    width = len(scale)
    passed, jumped = np.zeros(width, np.int64), np.zeros(width, np.int64)
    previous, next_jump, next_barrier = np.zeros(width), jump_time[0].copy(), np.full(width, barriers[0])
    busy = np.empty(width, np.bool_)
    for row in range(len(position)):
        last, here, dip, step_variance = times[row + 1], position[row], dips[row], variance[row]
        for lane in range(width):
            reach = step_variance * scale[lane] * scale[lane] * dip[lane]
            busy[lane] = (next_jump[lane] <= last) | _dips_to(next_barrier[lane], previous[lane], here[lane], reach)
        for lane in range(width):
            if not busy[lane]:
                continue
            now, start, level, jump = times[row], previous[lane], passed[lane], jumped[lane]
            rate = step_variance * scale[lane] * scale[lane] / (last - now)
            diffusion, stop = here[lane] - start, jump
            while jump_time[stop, lane] <= last:
                diffusion -= jump_size[stop, lane]
                stop += 1
            while level < len(time):
                if jump < stop:
                    until, depth = jump_time[jump, lane], jump_dip[jump, lane]
                    share = (until - now) / (last - now) if until < last else 1.0
                    move = share * diffusion + math.sqrt(rate * share * (last - until)) * jump_normal[jump, lane]
                    end = start + move
                else:
                    until, depth, move, end = last, dip[lane], diffusion, here[lane]
                spread = rate * (until - now)
                while _dips_to(barriers[level], start, end, spread * depth) and level < len(time):
                    gaps = start - barriers[level], abs(end - barriers[level])
                    share = _share_of_step(gaps[0], gaps[1], spread, timing[0][lane], timing[1][lane])
                    time[level, lane] = min(max(now + share * (until - now), now * (1 + 1e-15)), until)
                    level += 1
                if jump == stop:
                    break
                now, start, diffusion = until, end + jump_size[jump, lane], diffusion - move
                jump += 1
                while start <= barriers[level] and level < len(time):
                    time[level, lane], overshoot[level, lane] = now, start - barriers[level]
                    level += 1
            passed[lane], jumped[lane], next_barrier[lane] = level, stop, barriers[level]
            next_jump[lane] = jump_time[stop, lane] if level < len(time) else np.inf
        previous = here
