"""The compiled search for Merton's asset volatility on each window of a sample.

KMV's fixed point, the maximum of Duan's likelihood and the fixed point of Shih's algorithm are each the root of one
equation in u = ln σ. Every pass takes one step on each day's assets and one on u, carrying the assets along.
"""

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from numpy.typing import ArrayLike

from mcengine.estimators.financing import issue_factors
from mcengine.estimators.inversion import clamp
from mcengine.estimators.merton import window as w
from mcengine.estimators.sample import Sample, frozen
from mcengine.estimators.status import Status
from mcengine.kernels.compile import inline, kernel, routine
from mcengine.kernels.lanes import workspace
from mcengine.kernels.normal import LOG_ROOT_TWO_PI
from mcengine.kernels.roots import narrowed, safe_step


class Method(IntEnum):
    RISKLESS = 0
    """No search: the assets are equity plus discounted debt."""
    KMV = 1
    FROZEN = 2
    LIKELIHOOD = 3


RISKLESS, KMV, FROZEN, LIKELIHOOD = map(int, Method)
OK, AT_BOUND, NOT_CONVERGED = int(Status.OK), int(Status.AT_BOUND), int(Status.NOT_CONVERGED)

# A volatility that ends on one of these is a failure, not an estimate. Below the first, rounding swamps the price.
LIMITS = (1e-11, 50.0)
# The last step is taken, which leaves an error near its square, or for Halley's its cube.
_NEWTON_TOLERANCE, _HALLEY_TOLERANCE = 2e-5, 1e-3
_MAX_PASSES = 200
# In 40,000 simulated distressed firms, none had two peaks with equity's volatility times √maturity below 2.8.
_WIDE_SPREAD = 1.5

# `mean` is the log assets' change per year. `height` is the log-likelihood and `bend` its curvature; that and the
# slopes are in u. `echo` is the slope of the log of the implied assets' own volatility.
_OUTPUTS = ("status", "volatility", "mean", "asset", "years", "mean_slope", "asset_slope", "height", "bend")
_STATUS, _VOLATILITY, _MEAN, _ASSET, _YEARS, _MEAN_SLOPE, _ASSET_SLOPE, _HEIGHT, _BEND, _JACOBIAN, _ECHO = range(11)
_WITH_RETURNS = ("jacobian", "echo")


class Problem(NamedTuple):
    days: int  # with the openings
    returns: int
    years: float
    method: int
    growth: float  # the drift less the payout, or NaN unless it is fixed
    payout: float


@inline
def _mean(work: ndarray, financed: ndarray, problem: Problem, variance: float) -> tuple[float, float, float]:
    if math.isnan(problem.growth):
        return w.mean_return(work, problem.days, problem.years, financed)
    return problem.growth - 0.5 * variance, -variance, -2 * variance


@routine
def _equation(work: ndarray, financed: ndarray, problem: Problem, volatility: float) -> tuple[float, float, float]:
    """A function of u that falls through zero at the estimate; its slope; and the likelihood's curvature there."""
    days, returns, method = problem.days, problem.returns, problem.method
    variance = volatility * volatility
    squares, slope, curve = w.squared_shocks(work, days, _mean(work, financed, problem, variance))
    if method == KMV:
        value, rise = math.log(squares / (variance * returns)), slope / squares
        # With this slope, Newton's step is Halley's.
        halley = 1.0 - 0.5 * value * (curve / squares - rise * rise) / (rise - 2.0) ** 2
        return value, (rise - 2.0) * clamp(halley, 0.5, 2.0), math.nan
    if method == LIKELIHOOD:
        squares, slope = squares - 0.5 * slope, slope - 0.5 * curve
    pull, pull_slope = w.jacobian_pull(work, days, volatility, method == FROZEN)
    # The score is gain - cost. The log of their ratio has the same root, and is nearly linear in u.
    gain, gain_slope, cost = squares / variance, (slope - 2.0 * squares) / variance, returns - pull
    if gain > 0.0 and cost > 0.0:
        return math.log(gain / cost), gain_slope / gain + pull_slope / cost, gain_slope + pull_slope
    return (gain - cost) / (returns + 1), (gain_slope + pull_slope) / (returns + 1), gain_slope + pull_slope


@routine
def _solve(
    work: ndarray, financed: ndarray, problem: Problem, u: float, least: float, most: float
) -> tuple[float, int]:
    """The root that lies in the direction in which the equation points from u, and its status."""
    days, tolerance = problem.days, _HALLEY_TOLERANCE if problem.method == KMV else _NEWTON_TOLERANCE
    low, high = -math.inf, math.inf
    for _ in range(_MAX_PASSES):
        volatility = math.exp(u)
        error = w.sweep(work, days, volatility, problem.payout)
        if not error < 0.7:
            continue
        value, slope, _ = _equation(work, financed, problem, volatility)
        if error < 0.01 and abs(value) > 20.0 * error * error:  # the assets are close enough to trust the sign
            low, high = narrowed(u, value, low, high)
        if high - low < _NEWTON_TOLERANCE:  # closed on no root, so a sign was wrong after all
            low, high = -math.inf, math.inf
        found = error < tolerance and abs(value) < -slope * tolerance
        wanted = u + (-value / slope if found else safe_step(u, value, slope, low, high, 0.7))
        target = clamp(wanted, least, most)
        w.advance(work, days, target - u)
        if found or (target == u and wanted != u and error < tolerance):
            return target, OK if target == wanted else AT_BOUND
        u = target
    return u, NOT_CONVERGED


@routine
def _log_likelihood(work: ndarray, financed: ndarray, problem: Problem, u: float) -> float:
    """Duan's, as the density of the log changes in equity. The assets must be close to those that u implies."""
    days, volatility = problem.days, math.exp(u)
    w.sweep(work, days, volatility, problem.payout)
    squares = w.squared_shocks(work, days, _mean(work, financed, problem, volatility**2))[0]
    return -problem.returns * (LOG_ROOT_TWO_PI + u) - 0.5 * squares / volatility**2 - w.log_jacobian(work, days)


@routine
def _log_volatility(work: ndarray, financed: ndarray, problem: Problem) -> float:
    """Of the assets as they stand."""
    mean = w.mean_return(work, problem.days, problem.years, financed)
    return 0.5 * math.log(w.squared_shocks(work, problem.days, mean)[0] / problem.returns)


@routine
def _choose_start(work: ndarray, financed: ndarray, problem: Problem, start: float, least: float, most: float) -> float:
    """A start under the likelihood's highest peak.

    When equity's own spread is wide, a second peak can rise near equity's volatility, where the debt is nearly
    worthless. Then the search is run from below, from the usual start and from above.
    """
    days = problem.days
    w.start_worthless(work, days)
    top = _log_volatility(work, financed, problem)
    best, highest = start, -math.inf
    if math.exp(top) * max(work[w.ROOT_MATURITY, 0], work[w.ROOT_MATURITY, days - 1]) > _WIDE_SPREAD:
        for trial in (start, start - 1.5, start - 3.0, top + 0.3):
            w.start_riskless(work, days, problem.payout)
            u, status = _solve(work, financed, problem, clamp(trial, least, most), least, most)
            height = _log_likelihood(work, financed, problem, u)
            if status != NOT_CONVERGED and height > highest + 1e-6:
                best, highest = u, height
    w.start_riskless(work, days, problem.payout)
    return best


@routine
def _fit(work: ndarray, financed: ndarray, problem: Problem, least: float, most: float, out: ndarray) -> None:
    days, years, method = problem.days, problem.years, problem.method
    w.start_riskless(work, days, problem.payout)
    u, status = clamp(_log_volatility(work, financed, problem), least, most), OK
    if method == LIKELIHOOD and least < most:
        u = _choose_start(work, financed, problem, u, least, most)
    if method != RISKLESS:
        u, status = _solve(work, financed, problem, u, least, most)
    volatility, last = math.exp(u), days - 1
    if method == LIKELIHOOD:
        out[_HEIGHT] = _log_likelihood(work, financed, problem, u)
        out[_BEND] = _equation(work, financed, problem, volatility)[2]
    out[_STATUS], out[_VOLATILITY], out[_YEARS] = status, volatility, years
    out[_MEAN], out[_MEAN_SLOPE], _ = _mean(work, financed, problem, volatility**2)
    riskless = work[w.EQUITY, last] + work[w.DEBT, last]
    out[_ASSET] = riskless * math.exp(min(work[w.COVER, last] - work[w.CEILING, last], 0.0))
    out[_ASSET_SLOPE] = work[w.COVER_SLOPE, last]


@routine
def _keep_returns(work: ndarray, financed: ndarray, problem: Problem, out: ndarray, returns: ndarray) -> None:
    days, filled = problem.days, 0
    if problem.method != RISKLESS:
        w.sweep(work, days, out[_VOLATILITY], problem.payout)
        squares, slope, _ = w.squared_shocks(work, days, w.mean_return(work, days, problem.years, financed))
        out[_ECHO] = 0.5 * slope / squares
    out[_JACOBIAN] = w.log_jacobian(work, days)
    for i in range(days - 1):
        if work[w.ENDS_RETURN, i + 1]:
            returns[filled] = w.asset_return(work, i) * work[w.INVERSE_ROOT_STEP, i]
            filled += 1


@kernel
def _fit_windows(
    inputs: tuple[ndarray, ...],
    issued: ndarray,
    windows: ndarray,
    method: int,
    financing: bool,
    settings: ndarray,
    work: ndarray,
    out: ndarray,
    returns: ndarray,
) -> None:
    """`inputs` are in the order of their rows. `settings` has each window's growth, payout and limits of u."""
    shared = max(len(inputs[1]), len(inputs[2]), len(inputs[3]), len(inputs[4]), len(issued)) == 1
    years, filled, links, room = 0.0, 0, 0, np.empty(work.shape[1], np.int64)
    for k in range(len(windows)):
        row, start, days = windows[k, 0], windows[k, 1], windows[k, 2] - windows[k, 1]
        growth, payout, least, most = settings[0, k], settings[1, k], settings[2, k], settings[3, k]
        fresh = k == 0 or not shared or start != windows[k - 1, 1] or windows[k, 2] != windows[k - 1, 2]
        fresh = fresh or payout != settings[1, k - 1]
        if fresh and financing:
            links = w.find_financing(inputs[w.DEBT], issued, row, start, days, room)
        financed = room[:links]
        for term in range(len(inputs) if fresh else 1):
            if links:
                w.load_with_openings(work, term, inputs[term], row, start, days, financed)
            else:
                w.load(work, term, inputs[term], row, start, days)
        if issued.size > 1:
            w.issue(work, issued, row, start, financed)
        if fresh:
            years = w.prepare_terms(work, days + links, payout)
        problem = Problem(days + links, days - 1, years, method, growth, payout)
        _fit(work, financed, problem, least, most, out[k])
        if len(returns):
            _keep_returns(work, financed, problem, out[k], returns[filled:])
            filled += days - 1


def solve(
    sample: Sample,
    method: Method,
    bounds: tuple[ArrayLike, ArrayLike] = LIMITS,
    drift: float | ndarray = math.nan,
    keep_returns: bool = False,
) -> dict[str, ndarray]:
    """Fit each window of a screened sample. The bounds and a fixed drift may have a value for each.

    `keep_returns` adds the log asset `returns`, each over the root of its step, end to end; the `jacobian` to take
    from their log density to give that of the log changes in equity; and the `echo`.
    """
    settings, payout = np.empty((4, len(sample))), sample.payout
    settings[0], settings[1] = drift - payout, payout
    settings[2], settings[3] = (np.log(np.clip(end, *LIMITS)) for end in bounds)
    names = _OUTPUTS + _WITH_RETURNS * keep_returns
    out = np.zeros((len(sample), len(names)))
    returns = np.empty(sample.returns.sum() if keep_returns else 0)
    work = workspace(w.ROWS, sample.observations.max(initial=1) * (1 + sample.financing))
    inputs, issued = (
        (sample.equity, sample.debt, sample.rate, sample.maturity, sample.step),
        frozen(issue_factors(sample)),
    )
    _fit_windows(inputs, issued, sample.windows, int(method), sample.financing, settings, work, out, returns)
    found = dict(zip(names, out.T.copy(), strict=True))
    inside = (found["volatility"] > 1.001 * LIMITS[0]) & (found["volatility"] < 0.999 * LIMITS[1])
    found["status"] = np.where(inside, found["status"], Status.NOT_CONVERGED).astype(np.int8)
    return found | {"returns": returns} if keep_returns else found
