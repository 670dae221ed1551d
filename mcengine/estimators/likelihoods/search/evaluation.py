"""The likelihood of one window at one point: imply each day's assets, then weigh their moves."""

import math
from typing import NamedTuple

from numpy import ndarray

from mcengine.estimators.inversion import clamp
from mcengine.estimators.likelihoods import law as w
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
    law: int
    days: int
    work: ndarray
    space: ndarray


@routine
def decode(space: ndarray, point: ndarray) -> None:
    for k in range(len(point)):
        scale, root = space[SCALE, k], space[ROOT, k]
        value = (scale * math.sinh(point[k])) ** root if root else 0.5 + (0.5 + scale) * math.tanh(0.5 * point[k])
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
def _imply_assets(problem: Problem, point: ndarray, tolerance: float) -> bool:
    """The last step leaves errors of the tolerance squared."""
    law, days, work, space = problem
    count, values = padded(days), space[VALUES]
    _guess_covers(work, space, point, count)
    if not w.call_law(law, w.PREPARE, work, values, days):
        return False
    for i in range(count):
        inside = (work[w.LOW, i] < work[w.COVER, i]) & (work[w.COVER, i] < work[w.HIGH, i] - _SLACK)
        work[w.COVER, i] = work[w.COVER, i] if inside else work[w.HIGH, i] - _SLACK
    passes, far = 0, 1
    while far:
        passes += 1
        if passes > _MAX_PASSES or not w.call_law(law, w.PRICING, work, values, days):
            return False
        far = _step_covers(work, count, tolerance)
    work[w.COVER, count] = work[w.COVER, count - 1]
    for i in range(count):
        move = (work[w.COVER, i + 1] - work[w.COVER, i]) + (work[w.LOG_DEBT, i + 1] - work[w.LOG_DEBT, i])
        work[w.MOVE, i] = move * work[w.COUNTED, i]
    for i in range(count):
        work[LOG_ELASTICITY, i] = log(work[w.SLOPE, i + 1]) + work[BEND, i + 1]
    return True


@routine
def evaluate(problem: Problem, point: ndarray, tolerance: float) -> float:
    """The log density of the log changes in equity, or -inf."""
    law, days, work, space = problem
    count, values, stale = padded(days), space[VALUES], False
    decode(space, point)
    for k in range(DRIFT + 1, len(point)):
        stale |= point[k] != space[IMPLIED, k]
        space[IMPLIED, k] = point[k]
    if stale and not _imply_assets(problem, point, tolerance):
        space[IMPLIED, DRIFT + 1] = math.nan
        return -math.inf
    if not w.call_law(law, w.WEIGHING, work, values, days):
        return -math.inf
    for i in range(count):
        work[TERM, i] = work[w.DENSITY, i] - work[LOG_ELASTICITY, i] if work[w.COUNTED, i] else 0.0
    height = row_dot(work, TERM, w.COUNTED, count)
    return height if math.isfinite(height) else -math.inf


@routine
def drop_anchor(problem: Problem, point: ndarray) -> None:
    """Keep the last evaluation, which was at this point."""
    _, days, work, space = problem
    for k in range(len(point)):
        space[ANCHOR, k] = point[k]
    for i in range(padded(days)):
        work[ANCHOR_TERM, i], work[ANCHOR_COVER, i] = work[TERM, i], work[w.COVER, i]


@routine
def forget_slopes(problem: Problem) -> None:
    for row in range(SCORES, ROWS):
        for i in range(padded(problem.days)):
            problem.work[row, i] = 0.0


@routine
def load(problem: Problem, inputs: ndarray, start: int) -> None:
    """Take in the window that begins at this column, and start from riskless debt."""
    _, days, work, space = problem
    space[IMPLIED, DRIFT + 1] = math.nan
    for row in range(w.INPUTS):
        for i in range(padded(days) + 1):
            work[row, i] = inputs[row, start + min(i, days - 1)]
    for i in range(padded(days)):
        work[ANCHOR_COVER, i] = work[w.CEILING, i]
    forget_slopes(problem)
