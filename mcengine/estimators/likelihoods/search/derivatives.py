"""Derivatives of the likelihood at the anchor, by differences."""

import math

import numpy as np
from numpy import ndarray

from mcengine.estimators.likelihoods import law as w
from mcengine.estimators.likelihoods.search import evaluation as e
from mcengine.estimators.likelihoods.search.evaluation import Problem, evaluate
from mcengine.kernels.compile import routine
from mcengine.kernels.lanes import padded, row_dot

_NUDGE = 1e-6
# A nudge moves the prices by far less than this, so one pass will do.
_NUDGED_TOLERANCE = 1e-4
# Second differences span this share of a standard error, and at most so much of a coordinate.
_SHARE, _WIDEST = 0.03, 3e-3
_CENTRAL_NUDGE = 5e-5
TOLERANCE = 2e-6


@routine
def differentiate(problem: Problem, point: ndarray, gradient: ndarray, outer: ndarray) -> None:
    """The gradient, and the sum of the outer products of the returns' scores, which is near the information."""
    work, space, count = problem.work, problem.space, padded(problem.days)
    for k in range(len(point)):
        here, nudge = point[k], _NUDGE if point[k] + _NUDGE <= space[e.TOP, k] else -_NUDGE
        point[k] = here + nudge
        known = point[k] >= space[e.BOTTOM, k] and evaluate(problem, point, _NUDGED_TOLERANCE) > -math.inf
        point[k], per_nudge = here, 1.0 / nudge
        for i in range(count):
            work[e.SCORES + k, i] = (work[e.TERM, i] - work[e.ANCHOR_TERM, i]) * per_nudge if known else 0.0
            work[e.COVER_SLOPES + k, i] = (work[w.COVER, i] - work[e.ANCHOR_COVER, i]) * per_nudge if known else 0.0
        e.share_row(problem, e.COVER_SLOPES + k)
        for j in range(k + 1):
            outer[k, j] = outer[j, k] = row_dot(work, e.SCORES + k, e.SCORES + j, count)
        # The second term takes most of the bias out of a one-sided difference.
        gradient[k] = row_dot(work, e.SCORES + k, w.COUNTED, count) + 0.5 * nudge * outer[k, k]


@routine
def sharpen_gradient(problem: Problem, point: ndarray, gradient: ndarray) -> None:
    """Wider, central differences carry less rounding, which is what limits the place of a peak. Not near a wall."""
    for k in range(len(point)):
        here = point[k]
        if problem.space[e.BOTTOM, k] + _CENTRAL_NUDGE < here < problem.space[e.TOP, k] - _CENTRAL_NUDGE:
            rise = 0.0
            for sign in (1.0, -1.0):
                point[k] = here + sign * _CENTRAL_NUDGE
                rise += sign * evaluate(problem, point, TOLERANCE)
            point[k] = here
            if math.isfinite(rise):
                gradient[k] = rise / (2.0 * _CENTRAL_NUDGE)


@routine
def _second_difference(problem: Problem, point: ndarray, height: float, shift: ndarray) -> float:
    moved, total = np.empty(len(point)), 0.0
    for sign in (1.0, -1.0):
        for k in range(len(point)):
            moved[k] = point[k] + sign * shift[k]
        total += height - evaluate(problem, moved, TOLERANCE)
    return total


@routine
def measure_information(problem: Problem, point: ndarray, height: float, metric: ndarray) -> None:
    """Turn the outer products in `metric` into minus the Hessian, except for coordinates on a wall."""
    space, size = problem.space, len(point)
    widths, shift = np.empty(size), np.zeros(size)
    for i in range(size):
        room = min(point[i] - space[e.BOTTOM, i], space[e.TOP, i] - point[i])
        widths[i] = min(_SHARE / math.sqrt(metric[i, i]), _WIDEST, room)
        for j in range(i, -1, -1):
            if widths[i] > 0.0 and widths[j] > 0.0:
                shift[i], shift[j] = widths[i], widths[j]
                bend = _second_difference(problem, point, height, shift)
                shift[i] = shift[j] = 0.0
                if j < i:
                    bend = 0.5 * (bend - metric[i, i] * widths[i] ** 2 - metric[j, j] * widths[j] ** 2)
                metric[i, j] = metric[j, i] = bend / (widths[i] * widths[j]) if math.isfinite(bend) else 0.0
            elif j < i:
                metric[i, j] = metric[j, i] = 0.0
