"""The compiled search for the volatility and the trading noise of each window: Newton's method within bounds."""

import math

import numpy as np
from numpy import ndarray

from mcengine.estimators.financing import issue_factors
from mcengine.estimators.inversion import clamp
from mcengine.estimators.merton import window as w
from mcengine.estimators.merton.solver import Problem
from mcengine.estimators.noise import likelihood as n
from mcengine.estimators.sample import Sample, frozen
from mcengine.kernels.compile import inline, kernel, routine
from mcengine.kernels.lanes import padded, row_dot, workspace

# `rise` is what one more step would gain. `error` is the last day's, in log equity; `doubt` is its variance over q.
_OUTPUTS = ("u", "t", "scale", "rise", "wall_u", "wall_t", "error", "doubt", "mean_variance", "slope", "pass_through")
_U, _T, _SCALE, _RISE, _WALL_U, _WALL_T, _ERROR, _DOUBT, _MEAN_VARIANCE, _SLOPE, _PASS_THROUGH = range(len(_OUTPUTS))
_MAX_PASSES, _LONGEST_STEP, _LEAST_BEND = 200, 0.7, 1e-6
# In log-likelihood.
_DONE, _ROUNDING = 1e-9, 1e-4

Box = tuple[float, float, float, float]


@inline
def _is_walled(value: float, slope: float, low: float, high: float) -> bool:
    return (value <= low and slope <= 0.0) or (value >= high and slope >= 0.0)


@routine
def _newton_step(height: ndarray, holds_u: bool, holds_t: bool) -> tuple[float, float, float]:
    """The step in u and t, and the rise that it promises. Where the surface is no cap, it is bent into one."""
    by_u, by_t = 0.0 if holds_u else height[n.BY_U], 0.0 if holds_t else height[n.BY_T]
    uu, tt = max(abs(height[n.BY_UU]), _LEAST_BEND), max(abs(height[n.BY_TT]), _LEAST_BEND)
    ut = 0.0 if holds_u or holds_t else -height[n.BY_UT]
    if ut * ut > 0.9999 * uu * tt:
        ut = math.copysign(0.95 * math.sqrt(uu * tt), ut)
    du, dt = (tt * by_u - ut * by_t) / (uu * tt - ut * ut), (uu * by_t - ut * by_u) / (uu * tt - ut * ut)
    share = _LONGEST_STEP / max(abs(du), abs(dt), _LONGEST_STEP)
    return share * du, share * dt, 0.5 * (du * by_u + dt * by_t)


@routine
def _climb(work: ndarray, problem: Problem, box: Box, state: ndarray, found: ndarray, out: ndarray) -> None:
    """From the point in `out`, which ends as the peak."""
    u, t, height = out[_U], out[_T], found[n.HEIGHT]
    best, out[_RISE] = -math.inf, math.inf
    w.start_riskless(work, problem.days, problem.payout)
    for _ in range(_MAX_PASSES):
        height[n.VALUE] = math.nan
        if n.imply(work, problem, u):
            n.weigh(work, problem, u, t, out[_SCALE], state, found)
        if height[n.VALUE] + 0.0 * height[n.BY_UT] > best - _ROUNDING:
            best, out[_U], out[_T] = height[n.VALUE], u, t
            holds_u, holds_t = _is_walled(u, height[n.BY_U], *box[:2]), _is_walled(t, height[n.BY_T], *box[2:])
            du, dt, out[_RISE] = _newton_step(height, holds_u, holds_t)
            out[_WALL_U], out[_WALL_T] = holds_u, holds_t
            if out[_RISE] < _DONE:
                return
            blocks_u, blocks_t = _is_walled(u, du, *box[:2]), _is_walled(t, dt, *box[2:])
            if blocks_u != holds_u or blocks_t != holds_t:
                du, dt, _ = _newton_step(height, holds_u or blocks_u, holds_t or blocks_t)
            target, t = clamp(u + du, *box[:2]), clamp(t + dt, *box[2:])
        else:
            target, t = out[_U] + 0.3 * (u - out[_U]), out[_T] + 0.3 * (t - out[_T])
        w.advance(work, problem.days, target - u)
        u = target


@routine
def _moments(work: ndarray, financed: ndarray, problem: Problem) -> tuple[float, float]:
    """The variance of a step in log equity, and the share of it that the returns' reversals put down to noise."""
    days = problem.days
    squares = w.squared_shocks(work, days, w.mean_return(work, days, problem.years, financed))[0]
    for i in range(padded(days)):
        work[w.TERM, i], work[w.TERM_SLOPE, i] = work[w.SHOCK, i + 1] * (i < days - 1), work[n.PASS_THROUGH, i] ** 2
    passed = row_dot(work, w.TERM_SLOPE, w.ENDS_RETURN, padded(days))
    reversal = -row_dot(work, w.SHOCK, w.TERM, padded(days)) / squares
    return squares * problem.years / (problem.returns * passed), clamp(reversal, 0.0, 0.45)


@routine
def _fit(
    work: ndarray, financed: ndarray, problem: Problem, settings: ndarray, state: ndarray, found: ndarray, out: ndarray
) -> None:
    plain_u, plain_height, least, most = settings[2], settings[3], settings[4], settings[5]
    w.start_riskless(work, problem.days, problem.payout)
    n.imply(work, problem, plain_u)
    scale, share = _moments(work, financed, problem)
    box = least, most, math.log1p(settings[6] / scale), math.log1p(settings[7] / scale)
    for start in (share, 0.0):
        out[_U], out[_T] = clamp(plain_u + 0.5 * math.log1p(-2.0 * start), least, most), clamp(start, *box[2:])
        out[_SCALE] = scale
        _climb(work, problem, box, state, found, out)
        if found[n.HEIGHT, n.VALUE] > plain_height - _ROUNDING or box[2] > 0.0:
            break
    last = problem.days - 1
    out[_ERROR], out[_SLOPE] = n.filtered_error(work, state, found, last), work[w.COVER_SLOPE, last]
    out[_DOUBT], out[_MEAN_VARIANCE] = n.variances(state)
    out[_PASS_THROUGH] = work[n.PASS_THROUGH, last]


@kernel
def _fit_windows(
    inputs: tuple[ndarray, ...],
    issued: ndarray,
    windows: ndarray,
    financing: bool,
    settings: ndarray,
    work: ndarray,
    found: ndarray,
    out: ndarray,
    errors: ndarray,
) -> None:
    filled, room, state = 0, np.empty(work.shape[1], np.int64), np.empty(n.STATE_SIZE)
    for k in range(len(windows)):
        row, start, days = windows[k, 0], windows[k, 1], windows[k, 2] - windows[k, 1]
        financed = room[: w.find_financing(inputs[w.DEBT], issued, row, start, days, room) if financing else 0]
        for term in range(len(inputs)):
            w.load_with_openings(work, term, inputs[term], row, start, days, financed)
        w.issue(work, issued, row, start, financed)
        growth, payout, columns = settings[k, 0], settings[k, 1], days + len(financed)
        problem = Problem(columns, days - 1, w.prepare_terms(work, columns, payout), 0, growth, payout)
        _fit(work, financed, problem, settings[k], state, found[k], out[k])
        for i in range(columns if len(errors) else 0):
            if i == 0 or work[w.ENDS_RETURN, i]:
                errors[filled] = n.filtered_error(work, state, found[k], i)
                filled += 1


def search(
    sample: Sample,
    plain: tuple[ndarray, ndarray],
    volatilities: tuple[ndarray | float, ndarray | float],
    noises: tuple[ndarray | float, ndarray | float],
    drift: ndarray | float,
    keep_errors: bool = False,
) -> dict[str, ndarray]:
    """The peak of each window within these bounds. `plain` is the volatility and the log-likelihood without noise.

    `height` and `mean` are over (term, window). `keep_errors` adds the filtered `errors` on the days of `Sample.flat`.
    """
    columns = drift - sample.payout, sample.payout, np.log(plain[0]), plain[1]
    settings = np.column_stack(np.broadcast_arrays(*columns, *map(np.log, volatilities), *map(np.square, noises)))
    found, out = np.zeros((len(sample), 2, n.TERMS)), np.zeros((len(sample), len(_OUTPUTS)))
    errors = np.empty(sample.observations.sum() if keep_errors else 0)
    work = workspace(n.ROWS, sample.observations.max(initial=1) * (1 + sample.financing))
    inputs = sample.equity, sample.debt, sample.rate, sample.maturity, sample.step
    issued = frozen(issue_factors(sample))
    _fit_windows(inputs, issued, sample.windows, sample.financing, frozen(settings), work, found, out, errors)
    terms = {"height": found[:, n.HEIGHT].T, "mean": found[:, n.MEAN].T, "errors": errors}
    return dict(zip(_OUTPUTS, out.T.copy(), strict=True)) | terms
