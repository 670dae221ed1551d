"""The likelihood of one window at one point: imply each day's assets, then weigh their moves."""

import math
from typing import Any, NamedTuple

from numpy import ndarray

from mcengine.estimators.inversion import clamp
from mcengine.estimators.likelihoods import law as w
from mcengine.estimators.likelihoods.search import sketch
from mcengine.estimators.likelihoods.search.calling import call_law
from mcengine.kernels.compile import routine
from mcengine.kernels.elementary import expm1, log, log_unchecked
from mcengine.kernels.lanes import padded, row_dot

MOST_PARAMETERS = 6
# The search's rows: the log-likelihood of each return, and both it and the covers at the anchor, with their slopes.
MISS, BEND, LOG_ELASTICITY, TERM, ANCHOR_TERM, ANCHOR_COVER, SCORES = range(w.OWN + w.OWN_ROWS, w.OWN + w.OWN_ROWS + 7)
COVER_SLOPES = SCORES + MOST_PARAMETERS
ROWS = COVER_SLOPES + MOST_PARAMETERS

# The rows of `space`, with a column for each parameter. A coordinate u stands for (SCALE sinh u)^ROOT,
# or for a share, where ROOT is 0, ½ + (½ + SCALE) tanh(u / 2). IMPLIED is the point to which the covers belong.
BOTTOM, TOP, LEAST, MOST, SCALE, ROOT, ANCHOR, IMPLIED, VALUES, SPACE_ROWS = range(10)
DRIFT = 0  # every family's first parameter; it moves no price

_SLACK = 1e-3
_MAX_PASSES = 80


class Problem(NamedTuple):
    law: Any
    days: int
    work: ndarray
    space: ndarray
    few: ndarray
    """As `work`, for the days of the sketch."""
    sketch_size: int
    chosen: ndarray
    weights: ndarray


@routine
def decode(space: ndarray, point: ndarray) -> None:
    for k in range(len(point)):
        scale, root = space[SCALE, k], space[ROOT, k]
        value = scale * math.sinh(point[k]) if root else 0.5 + (0.5 + scale) * math.tanh(0.5 * point[k])
        if root and root != 1.0:
            value **= root
        value = space[LEAST, k] if point[k] <= space[BOTTOM, k] else value
        space[VALUES, k] = space[MOST, k] if point[k] >= space[TOP, k] else value


@routine
def _guess_covers(work: ndarray, space: ndarray, point: ndarray, count: int) -> None:
    """Follow the slopes from the anchor, and bracket the result between riskless and worthless debt."""
    for i in range(count):
        work[w.COVER, i] = work[ANCHOR_COVER, i]
        work[w.LOW, i] = work[w.LOG_PRICE, i] - work[w.PAYOUT, i] * work[w.MATURITY, i] - _SLACK
        work[w.HIGH, i] = work[w.CEILING, i] + _SLACK
    for k in range(DRIFT + 1, len(point)):
        shift = point[k] - space[ANCHOR, k]
        if shift != 0.0:
            for i in range(count):
                work[w.COVER, i] += shift * work[COVER_SLOPES + k, i]


@routine
def _step_covers(work: ndarray, count: int, tolerance: float) -> int:
    """Move each cover to where a power of the assets, matched to the price's two derivatives, meets the equity.

    Leaves equity's elasticity in SLOPE, and returns how many prices were further off than the tolerance.
    """
    for i in range(count):
        price, slope = work[w.PRICE, i], work[w.SLOPE, i]
        work[MISS, i] = log_unchecked(price if price > 1e-300 else 1e-300) - work[w.LOG_PRICE, i]
        work[w.SLOPE, i] = elasticity = slope / price
        work[BEND, i] = (1.0 - work[w.CURVE, i] / (slope * elasticity)) * work[MISS, i]
    for i in range(count):
        bend = clamp(-work[BEND, i], -40.0, 1.0) - 1e-300
        work[TERM, i] = -work[MISS, i] * expm1(bend) / (bend * work[w.SLOPE, i])
    far = 0
    for i in range(count):
        cover, miss = work[w.COVER, i], work[MISS, i]
        work[w.LOW, i] = low = cover if miss < -tolerance else work[w.LOW, i]
        work[w.HIGH, i] = high = cover if miss > tolerance else work[w.HIGH, i]
        moved, near = cover + work[TERM, i], abs(miss) <= tolerance
        work[w.COVER, i] = moved if near | ((low < moved) & (moved < high)) else 0.5 * (low + high)
        far += not near
    return far


@routine
def solve_covers(law: Any, work: ndarray, values: ndarray, days: int, tolerance: float) -> bool:
    """From the guess in COVER. The last step leaves errors of the tolerance squared."""
    count = padded(days)
    if not call_law(law, w.PREPARE, work, values, days):
        return False
    for i in range(count):
        inside = (work[w.LOW, i] < work[w.COVER, i]) & (work[w.COVER, i] < work[w.HIGH, i] - _SLACK)
        work[w.COVER, i] = work[w.COVER, i] if inside else work[w.HIGH, i] - _SLACK
    passes, far = 0, 1
    while far:
        passes += 1
        if passes > _MAX_PASSES or not call_law(law, w.PRICING, work, values, days):
            return False
        far = _step_covers(work, count, tolerance)
    for i in range(count):
        work[LOG_ELASTICITY, i] = log(work[w.SLOPE, i]) + work[BEND, i]
    return True


@routine
def _imply_assets(problem: Problem, point: ndarray, tolerance: float) -> bool:
    law, days, work, space, few, size, _, weights = problem
    count, sketched = padded(days), work[w.FIDELITY, 0] != w.EXACT
    priced, priced_days = (few, sketch.DAYS) if sketched else (work, days)
    _guess_covers(priced, space, point, padded(priced_days))
    if not solve_covers(law, priced, space[VALUES], priced_days, tolerance):
        return False
    if sketched:
        sketch.interpolate(few, weights, size, work, count, (w.COVER, LOG_ELASTICITY))
        work[w.KEPT, 0] = few[w.KEPT, 0]
    work[w.COVER, count] = work[w.COVER, count - 1]
    for i in range(count):
        move = (work[w.COVER, i + 1] - work[w.COVER, i]) + (work[w.LOG_DEBT, i + 1] - work[w.LOG_DEBT, i])
        work[w.MOVE, i] = move * work[w.COUNTED, i]
    return True


@routine
def evaluate(problem: Problem, point: ndarray, tolerance: float) -> float:
    """The log density of the log changes in equity, or -inf."""
    work, space = problem.work, problem.space
    count, stale = padded(problem.days), False
    decode(space, point)
    for k in range(DRIFT + 1, len(point)):
        stale |= point[k] != space[IMPLIED, k]
        space[IMPLIED, k] = point[k]
    if stale and not _imply_assets(problem, point, tolerance):
        space[IMPLIED, DRIFT + 1] = math.nan
        return -math.inf
    if not call_law(problem.law, w.WEIGHING, work, space[VALUES], problem.days):
        return -math.inf
    for i in range(count):
        work[TERM, i] = work[w.DENSITY, i] - work[LOG_ELASTICITY, i + 1] if work[w.COUNTED, i] else 0.0
    height = row_dot(work, TERM, w.COUNTED, count)
    return height if math.isfinite(height) else -math.inf


@routine
def share_row(problem: Problem, row: int) -> None:
    """Copy a row to the sketch."""
    for k in range(sketch.DAYS if problem.sketch_size else 0):
        problem.few[row, k] = problem.work[row, problem.chosen[k]]


@routine
def drop_anchor(problem: Problem, point: ndarray) -> None:
    """Keep the last evaluation, which was at this point."""
    work, space = problem.work, problem.space
    for k in range(len(point)):
        space[ANCHOR, k] = point[k]
    for i in range(padded(problem.days)):
        work[ANCHOR_TERM, i], work[ANCHOR_COVER, i] = work[TERM, i], work[w.COVER, i]
    share_row(problem, w.variable(ANCHOR_COVER))


@routine
def forget_slopes(problem: Problem) -> None:
    for row in range(COVER_SLOPES, ROWS):
        for i in range(padded(problem.days)):
            problem.work[row, i] = 0.0
        share_row(problem, row)


@routine
def set_fidelity(problem: Problem, fidelity: float) -> None:
    """A window without a sketch is always exact."""
    if problem.sketch_size and fidelity != problem.work[w.FIDELITY, 0]:
        problem.work[w.FIDELITY, 0] = problem.few[w.FIDELITY, 0] = fidelity
        problem.space[IMPLIED, DRIFT + 1] = math.nan


@routine
def load(problem: Problem, inputs: ndarray, start: int) -> None:
    """Take in the window that begins at this column, and start from riskless debt."""
    work, days = problem.work, problem.days
    problem.space[IMPLIED, DRIFT + 1] = math.nan
    for row in range(w.INPUTS):
        for i in range(padded(days) + 1):
            work[row, i] = inputs[row, start + min(i, days - 1)]
    for i in range(padded(days)):
        work[ANCHOR_COVER, i] = work[w.CEILING, i]
    work[w.FIDELITY, 0] = w.EXACT
    for row in range(ANCHOR_COVER + 1):
        share_row(problem, row)
    forget_slopes(problem)
