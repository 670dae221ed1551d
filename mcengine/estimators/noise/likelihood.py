"""The likelihood of one window whose log equity carries independent normal errors of variance q.

An error moves the implied log assets by a times as much, where a is one over equity's elasticity. So the implied
returns are a moving average of order one, which a Kalman filter on each day's error weighs in one pass.

The coordinates are u = ln σ and t = ln(1 + q / scale). A pass filters a stencil of nearby points side by side, which
costs little more than one, because each day must wait for the day before.
"""

import math

from numpy import ndarray

from mcengine.estimators.merton import window as w
from mcengine.estimators.merton.solver import Problem
from mcengine.kernels.compile import inline, routine
from mcengine.kernels.lanes import padded
from mcengine.kernels.normal import LOG_ROOT_TWO_PI

# Rows beyond Merton's: a; and the filtered error over q, as its part from the returns and its part per unit of mean.
PASS_THROUGH, FROM_RETURNS, PER_MEAN, ROWS = range(w.ROWS, w.ROWS + 4)
# What a pass finds: the log-likelihood and the mean log return per year, each with its derivatives.
VALUE, BY_U, BY_T, BY_UU, BY_UT, BY_TT, TERMS = range(7)
HEIGHT, MEAN = range(2)

_NUDGE = 1e-4
_ALONG_U, _ALONG_T = (0.0, 1.0, -1.0, 0.0, 0.0, 1.0, -1.0, 0.0), (0.0, 0.0, 0.0, 1.0, -1.0, 1.0, -1.0, 0.0)
POINTS = len(_ALONG_U)
# Where each quantity's values for the stencil begin in the filter's state.
(
    _SHIFT,  # of u
    _VARIANCE,  # σ²
    _PER_VARIANCE,
    _NOISE,  # q
    _ERROR,
    _ERROR_PER_MEAN,
    _DOUBT,  # the variance of the last error, over q
    _SQUARES,
    _PRODUCTS,
    _PRECISION,  # of the mean
    _GROWTH,  # the product of the latest innovations' variances, each over σ² step
    _LOG_GROWTH,
    STATE_SIZE,
) = range(0, 13 * POINTS, POINTS)
_DAYS_A_PRODUCT = 16


@inline
def _along(value: float, slope: float, curve: float, shift: float) -> float:
    return value + shift * (slope + 0.5 * shift * curve)


@inline
def _pass_through(work: ndarray, day: int) -> tuple[float, float, float]:
    """a and its derivatives in u. `jacobian_pull` has left those of ln a."""
    a, slope = work[PASS_THROUGH, day], work[w.TERM, day]
    return a, a * slope, a * (work[w.TERM_SLOPE, day] + slope * slope)


@routine
def imply(work: ndarray, problem: Problem, u: float) -> bool:
    """Each day's assets as if its equity had no error, and its a. Returns whether it could."""
    for _ in range(100):
        if w.sweep(work, problem.days, math.exp(u), problem.payout) < 1e-7:
            for i in range(padded(problem.days)):
                work[PASS_THROUGH, i] = 1.0 / (work[w.FIRST_TERM, i] * work[w.LEVERAGE, i])
            return True
    return False


@routine
def _filter(work: ndarray, days: int, state: ndarray, points: int) -> None:
    """`points` is no constant, or the loop over them would be unrolled and not vectorised."""
    for i in range(days - 1):
        if work[w.ENDS_RETURN, i + 1]:  # an opening has the error of the day before
            move, step = w.asset_return(work, i), work[w.STEP, i + 1]
            slope = work[w.COVER_SLOPE, i + 1] - work[w.COVER_SLOPE, i]
            curve = work[w.COVER_CURVE, i + 1] - work[w.COVER_CURVE, i]
            first, last, per_step = (
                _pass_through(work, i),
                _pass_through(work, i + 1),
                work[w.INVERSE_ROOT_STEP, i] ** 2,
            )
            for k in range(points):
                shift, noise = state[_SHIFT + k], state[_NOISE + k]
                before, now = _along(*first, shift), _along(*last, shift)
                carried, fresh = noise * before, noise * now * now
                variance = state[_VARIANCE + k] * step + fresh + carried * before * state[_DOUBT + k]
                surprise = _along(move, slope, curve, shift) + carried * state[_ERROR + k]
                per_mean, weight = step + carried * state[_ERROR_PER_MEAN + k], 1.0 / variance
                state[_DOUBT + k] = 1.0 - fresh * weight
                state[_ERROR + k], state[_ERROR_PER_MEAN + k] = now * surprise * weight, now * per_mean * weight
                state[_SQUARES + k] += surprise * surprise * weight
                state[_PRODUCTS + k] += surprise * per_mean * weight
                state[_PRECISION + k] += per_mean * per_mean * weight
                state[_GROWTH + k] *= variance * per_step * state[_PER_VARIANCE + k]
        work[FROM_RETURNS, i + 1], work[PER_MEAN, i + 1] = state[_ERROR], state[_ERROR_PER_MEAN]
        if i % _DAYS_A_PRODUCT == 0 or i == days - 2:
            for k in range(points):
                if i == days - 2 or not 1e-30 < state[_GROWTH + k] < 1e30:
                    state[_LOG_GROWTH + k] += math.log(state[_GROWTH + k])
                    state[_GROWTH + k] = 1.0


@routine
def _differences(at: ndarray, terms: ndarray) -> None:
    terms[VALUE], terms[BY_U], terms[BY_T] = at[0], (at[1] - at[2]) / (2 * _NUDGE), (at[3] - at[4]) / (2 * _NUDGE)
    terms[BY_UU], terms[BY_TT] = (at[1] + at[2] - 2 * at[0]) / _NUDGE**2, (at[3] + at[4] - 2 * at[0]) / _NUDGE**2
    terms[BY_UT] = 0.5 * ((at[5] + at[6] - 2 * at[0]) / _NUDGE**2 - terms[BY_UU] - terms[BY_TT])


@routine
def weigh(work: ndarray, problem: Problem, u: float, t: float, scale: float, state: ndarray, found: ndarray) -> None:
    """Fill `found`, over (HEIGHT or MEAN, term), at the assets that `imply` has left for this u."""
    jacobian, points = w.log_jacobian(work, problem.days), len(state) // (STATE_SIZE // POINTS)
    pull, pull_slope = w.jacobian_pull(work, problem.days, math.exp(u), False)
    for k in range(len(state)):
        state[k] = 0.0
    for k in range(points):
        state[_SHIFT + k] = shift = _NUDGE * _ALONG_U[k]
        state[_VARIANCE + k], state[_PER_VARIANCE + k] = math.exp(2.0 * (u + shift)), math.exp(-2.0 * (u + shift))
        state[_NOISE + k] = scale * math.expm1(t + _NUDGE * _ALONG_T[k])
        state[_DOUBT + k] = state[_GROWTH + k] = 1.0
    _filter(work, problem.days, state, points)
    for k in range(points):
        shift, products, precision = state[_SHIFT + k], state[_PRODUCTS + k], state[_PRECISION + k]
        mean = products / precision if math.isnan(problem.growth) else problem.growth - 0.5 * state[_VARIANCE + k]
        squares = state[_SQUARES + k] - mean * (2.0 * products - mean * precision)
        height = _along(0.0, pull - problem.returns, pull_slope, shift) - 0.5 * (squares + state[_LOG_GROWTH + k])
        state[_SQUARES + k], state[_PRODUCTS + k] = height, mean
    _differences(state[_SQUARES:], found[HEIGHT])
    _differences(state[_PRODUCTS:], found[MEAN])
    found[HEIGHT, VALUE] -= problem.returns * (LOG_ROOT_TWO_PI + u) + jacobian


@inline
def filtered_error(work: ndarray, state: ndarray, found: ndarray, day: int) -> float:
    """The mean of a day's error in log equity, given the days up to it. `weigh` must have run."""
    return state[_NOISE] * (work[FROM_RETURNS, day] - found[MEAN, VALUE] * work[PER_MEAN, day])


@inline
def variances(state: ndarray) -> tuple[float, float]:
    """Of the last day's error about its filtered mean, over q; and of the mean return at given u and t."""
    return state[_DOUBT], 1.0 / state[_PRECISION]
