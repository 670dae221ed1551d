"""The compiled search for the highest point of a likelihood inside a box: climb from many starts, polish the best."""

import math
from typing import Any

import numpy as np
from numpy import ndarray

from mcengine.estimators.likelihoods import law as w
from mcengine.estimators.likelihoods.search import evaluation as e
from mcengine.estimators.likelihoods.search.derivatives import (
    TOLERANCE,
    differentiate,
    measure_information,
    sharpen_gradient,
)
from mcengine.estimators.likelihoods.search.evaluation import Problem, drop_anchor, evaluate, forget_slopes
from mcengine.estimators.likelihoods.search.newton import propose, update
from mcengine.kernels.compile import kernel, routine
from mcengine.kernels.lanes import padded

# Heights are log-likelihoods, and a promise is the rise that the gradient foresees along a step.
_ROUGH, _FINE, _SETTLED = 2e-3, 1e-8, 1e-5
_REACH = 1.0
_MAX_STEPS, _MAX_POLISHES = 200, 200
# After a rise above this the old curvature says little, and the scores' outer products take its place.
_LARGE_RISE = 2.0
_NEAR_WALL = 1e-5
# A peak this far below the highest still matters; and the squared distance, in standard errors, within one peak.
_RIVAL, _SAME_PEAK = 2.0, 0.1
# Errors of a sketch, in log-likelihood: up to which its curvature serves, its peak does, and its path was worth taking.
_FAITHFUL, _FAIR, _ASTRAY = 1e-4, 2e-3, 0.1


@routine
def _copy(source: ndarray, target: ndarray) -> None:
    for k in range(source.size):
        target.flat[k] = source.flat[k]


@routine
def _promise(space: ndarray, point: ndarray, metric: ndarray, gradient: ndarray, step: ndarray) -> float:
    room = np.empty((2, len(point)))
    for k in range(len(point)):
        room[0, k], room[1, k] = space[e.BOTTOM, k] - point[k], space[e.TOP, k] - point[k]
    return propose(metric, gradient, room[0], room[1], _REACH, step)


@routine
def _advance(problem: Problem, point: ndarray, height: float, step: ndarray, promise: float) -> float:
    """Move the point and the anchor along the step, shortened or stretched, if that rises. Returns the height."""
    space, origin, trial = problem.space, point.copy(), point.copy()
    share, best = 1.0, height
    for _ in range(12):
        for k in range(len(point)):
            place, bottom, top = origin[k] + share * step[k], space[e.BOTTOM, k], space[e.TOP, k]
            place = bottom if step[k] < 0.0 and place < bottom + _NEAR_WALL else place
            trial[k] = top if step[k] > 0.0 and place > top - _NEAR_WALL else place
        found = evaluate(problem, trial, TOLERANCE)
        kept = (found - height) / (share * promise)
        if found > best:
            best = found
            _copy(trial, point)
            drop_anchor(problem, point)
            if kept < 0.75 or not 1.0 <= share < 4.0:
                break
            share *= 2.0
        elif best > height or share * promise < _FINE:
            break
        else:
            share *= max(0.5 / (1.0 - kept), 0.1)  # the peak of a parabola
    return best


@routine
def _is_futile(point: ndarray, step: ndarray, metric: ndarray, height: float, hope: float, ends: ndarray) -> bool:
    """Whether a climb heads for where an earlier one ended, or cannot hope to rival it."""
    size = len(point)
    for end in ends:
        distance = 0.0
        for i in range(size):
            for j in range(size):
                distance += metric[i, j] * (point[i] + step[i] - end[i]) * (point[j] + step[j] - end[j])
        if height + hope + _RIVAL < end[size] or (distance < _SAME_PEAK and height < end[size]):
            return True
    return False


@routine
def _climb(problem: Problem, point: ndarray, height: float, metric: ndarray, enough: float, ends: ndarray) -> float:
    """Climb from the anchor until a step promises less than `enough`, or earlier climbs' `ends` make it futile.

    A metric that starts with NaN is still unknown.
    """
    size = len(point)
    spare, outer = np.zeros((4, size)), np.empty((size, size))
    gradient, fall, step, moved = spare[0], spare[1], spare[2], spare[3]
    afresh = math.isnan(metric[0, 0])
    for count in range(_MAX_STEPS):
        differentiate(problem, point, gradient, outer)
        for k in range(size):
            fall[k], moved[k] = fall[k] - gradient[k], point[k] - moved[k]
        if afresh:
            _copy(outer, metric)
        elif count:
            update(metric, moved, fall)
        promise = _promise(problem.space, point, metric, gradient, step)
        hope = 10.0 * promise if count > 2 else math.inf
        if promise < enough or _is_futile(point, step, metric, height, hope, ends):
            break
        _copy(gradient, fall)
        _copy(point, moved)
        before, height = height, _advance(problem, point, height, step, promise)
        if height == before and afresh:
            break
        afresh = height == before or height - before > _LARGE_RISE
    return height


@routine
def _settle_at(problem: Problem, point: ndarray) -> float:
    forget_slopes(problem)
    height = evaluate(problem, point, TOLERANCE)
    if height > -math.inf:
        drop_anchor(problem, point)
    return height


@routine
def _leave_sketch(problem: Problem, point: ndarray) -> tuple[float, float]:
    """The exact height at the anchor, and the sketch's error there: in the sum of the terms, or in their norm."""
    e.set_fidelity(problem, w.EXACT)
    height, total, square = evaluate(problem, point, TOLERANCE), 0.0, 0.0
    if height == -math.inf:
        return height, math.inf
    for i in range(padded(problem.days)):
        error = problem.work[e.TERM, i] - problem.work[e.ANCHOR_TERM, i]
        total, square = total + error, square + error * error
    drop_anchor(problem, point)
    return height, max(abs(total), math.sqrt(square))


@routine
def _best_start(problem: Problem, starts: ndarray, point: ndarray) -> float:
    """Settle at the highest of these starts. NaN marks no start."""
    height, chosen, last = -math.inf, 0, 0
    for member in range(len(starts)):
        if not math.isnan(starts[member, 0]):
            found, last = _settle_at(problem, starts[member]), member
            if found > height:
                height, chosen = found, member
    _copy(starts[chosen], point)
    return height if chosen == last or height == -math.inf else _settle_at(problem, point)


@routine
def _explore(problem: Problem, starts: ndarray, ends: ndarray, best: ndarray) -> tuple[float, bool]:
    """Climb from each group of starts, and leave the highest end in `best`.

    Returns its height, and whether the sketch is fair there. Each group's row of `ends` gets the point that it reached,
    then the height. A climb on the sketch is checked where it ends; if the sketch is poor there, the climb is carried
    on or done again with every day priced.
    """
    size = len(best)
    point, metric, record, by_sketch = np.empty(size), np.empty((size, size)), -math.inf, False
    for group in range(len(starts)):
        sketched, error, height = problem.sketch_size > 0, math.inf, -math.inf
        e.set_fidelity(problem, w.ROUGH)
        while True:
            if not error < _ASTRAY:
                height = _best_start(problem, starts[group], point)
            if height > -math.inf:
                metric[0, 0] = math.nan
                height = _climb(problem, point, height, metric, _ROUGH, ends[:group])
                if sketched:
                    height, error = _leave_sketch(problem, point)
            if not sketched or error < _FAIR:
                break
            sketched = False
            e.set_fidelity(problem, w.EXACT)
        if height > -math.inf:
            _copy(point, ends[group])
            ends[group, size] = height
        if height > record:
            record, by_sketch = height, sketched
            _copy(point, best)
    return record, by_sketch


@routine
def _last_step(problem: Problem, point: ndarray, height: float, step: ndarray) -> float:
    """So near the peak, rounding can hide a rise. The gradient is the better guide, so only a real fall is refused."""
    trial = point.copy()
    for k in range(len(point)):
        trial[k] = min(max(point[k] + step[k], problem.space[e.BOTTOM, k]), problem.space[e.TOP, k])
    found = evaluate(problem, trial, TOLERANCE)
    if not found > height - _FINE:
        return height
    _copy(trial, point)
    drop_anchor(problem, point)
    return found


@routine
def _polish(problem: Problem, point: ndarray, information: ndarray, sketched: bool) -> tuple[float, float]:
    """Newton's method with the true curvature. Returns the height, and the rise of the last round.

    It may begin on the sketch, but the last round has the exact gradient. It keeps a faithful sketch's curvature.
    """
    size, origin = len(point), point.copy()
    gradient, step, metric = np.empty(size), np.empty(size), np.empty((size, size))
    if sketched:  # cheap steps first, so that the curvature is seldom measured twice
        e.set_fidelity(problem, w.ROUGH)
        metric[0, 0] = math.nan
        _climb(problem, point, _settle_at(problem, point), metric, 0.1 * _SETTLED, metric[:0])
        e.set_fidelity(problem, w.SKETCHED)
        sketched = _settle_at(problem, point) > -math.inf
    if not sketched:
        _copy(origin, point)
        e.set_fidelity(problem, w.EXACT)
    height, rise, measured = _settle_at(problem, point), math.inf, False
    for rounds in range(_MAX_POLISHES if height > -math.inf else 0):
        before = height
        if not measured:
            differentiate(problem, point, gradient, information)
            measure_information(problem, point, height, information)
        if not sketched:
            sharpen_gradient(problem, point, gradient)
        promise = _promise(problem.space, point, information, gradient, step)
        if promise > _FINE:
            height = _advance(problem, point, height, step, promise)
        elif promise > 0.0:
            height = _last_step(problem, point, height, step)
        if height - before > _SETTLED:
            _copy(information, metric)
            height = _climb(problem, point, height, metric, _FINE, metric[:0])
        rise, measured = height - before, False
        if sketched and (rise <= _SETTLED or rounds == _MAX_POLISHES - 2):
            height, error = _leave_sketch(problem, point)
            sketched, measured = False, error < _FAITHFUL
            if not error < _ASTRAY:
                _copy(origin, point)
                height = _settle_at(problem, point)
        elif rise <= _SETTLED:
            break
    return height, rise


@kernel
def search_windows(
    law: Any,
    inputs: ndarray,
    offsets: ndarray,
    sizes: ndarray,
    chosen: ndarray,
    weights: ndarray,
    spaces: ndarray,
    starts: ndarray,
    scratch: tuple[ndarray, ...],
    polish: bool,
    found: tuple[ndarray, ...],
) -> None:
    """Fit each window, whose days lie between two offsets. Its space is left with the best point and its values."""
    heights, rises, information, asset_slopes, ends, log_assets = found
    work, few = scratch
    for index in range(len(spaces)):
        start, days = offsets[index], offsets[index + 1] - offsets[index]
        problem = Problem(law, days, work, spaces[index], few, sizes[index], chosen[index], weights[index])
        point = np.empty(spaces.shape[2])
        e.load(problem, inputs, start)
        heights[index], by_sketch = _explore(problem, starts[index], ends[index], point)
        if heights[index] > -math.inf:
            if polish:
                heights[index], rises[index] = _polish(problem, point, information[index], by_sketch)
            else:
                e.set_fidelity(problem, w.EXACT)
                _settle_at(problem, point)
            e.decode(problem.space, point)
            for k in range(len(point)):
                asset_slopes[index, k] = work[e.COVER_SLOPES + k, days - 1]
            for i in range(days):
                log_assets[start + i] = work[e.ANCHOR_COVER, i] + work[w.LOG_DEBT, i]
