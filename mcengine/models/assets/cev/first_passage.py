"""First passage under CEV: the backward equation by Crank-Nicolson, extrapolated over finer and finer grids.

The unknown is the probability of touching the barrier and yet ending above the debt, as a function of x, the log of
assets over the barrier. It starts at zero, and on the barrier it is the closed-form chance of ending above the debt.
Its log is extrapolated, so the accuracy is relative, in the tail too.

A strong drift towards the barrier would carry a sharp pulse across the grid. But then only a late touch can be undone,
so the equation covers the last stretch of time alone, and the exact density covers the time before.
"""

import math
import warnings

import numpy as np
from numpy import ndarray

from mcengine.errors import ResultWarning
from mcengine.models.assets.cev.backward_equation import fill_nodes, solved
from mcengine.models.assets.cev.recovery import Diffusion, Laws, Recovery

_GRIDS = (48, 64, 96, 128, 192, 256, 384, 512, 768, 1024, 1536, 2048, 3072, 4096)
# Extrapolation uses so many of the last grids. With fewer, two values too often agree by chance.
_MOST_GRIDS, _FEWEST_GRIDS = 7, 5
_TARGET, _WARN_ABOVE, _GIVE_UP_ABOVE = 1e-6, 1e-5, 1e-4
# Rising this many standard deviations and falling back is too unlikely to matter.
_HEADROOM = 4.5
# The last stretch starts anywhere, and in the far tail most likely this high.
_LATE_HEADROOM = 14
_MOST_LOG_HEADROOM = 20
# Against a drift away from the barrier, a return from higher up is less likely than the log of this.
_LOG_NO_RETURN = -22
_STIFF = 30
_STENCIL = 8
_BARYCENTRIC = np.array([(-1) ** (k + 1) * math.comb(_STENCIL - 1, k) for k in range(_STENCIL)]) / math.factorial(
    _STENCIL - 1
)
# A touch is too early if the chance of recovering from it is below this.
_LOG_NO_RECOVERY = -19
_STRETCHES = np.geomspace(1, 1e-8, 81)
_LONGEST_STRETCH = 0.6
_HALF = np.append(np.geomspace(1e-9, 0.01, 14, endpoint=False), np.linspace(0.01, 0.5, 25))
_SHARES = np.append(_HALF, 1 - _HALF[-2::-1])
_RISES = np.append(0, np.geomspace(1e-6, 1, 200))
# Two neighbours among the shares, near which a touch is usually likely.
_LIKELY_SHARES = _SHARES[54:56]
# Firms times nodes in one piece, which bounds the memory.
_VALUES_AT_ONCE = 2**15
_FIRMS_AT_ONCE = 512


def touch_and_recover(firms: Diffusion, laws: Laws) -> ndarray:
    """NaN where the extrapolation does not settle. No firm changes another's value."""
    result = np.zeros(len(firms.gap))
    rows = np.flatnonzero(~(_is_out_of_reach(firms) | (firms.ends_low > 1 - _TARGET / 100)))
    for part in _parts(rows, _FIRMS_AT_ONCE):
        recovery = Recovery.of(firms.take(part), laws)
        some, recovers = recovery.firms, recovery.log_at(_STRETCHES) > _LOG_NO_RECOVERY
        matters = ~_is_negligible(recovery) & (recovers.any(axis=1) | (some.drift[:, 0] >= 0))
        stretch = _STRETCHES[np.maximum(recovers.argmax(axis=1) - 1, 0), None]
        some = some._replace(start=np.where(stretch < _LONGEST_STRETCH, some.horizon * (1 - stretch), 0.0))
        result[part[matters]] = _extrapolated(recovery._replace(firms=some).take(matters))
    return result


def _parts(rows: ndarray, size: int) -> list[ndarray]:
    return [rows[first : first + size] for first in range(0, len(rows), size)]


def _extrapolated(recovery: Recovery) -> ndarray:
    """Refine until Richardson's extrapolation settles, as a share of the whole PD."""
    ends_low, shapes = recovery.firms.ends_low[:, 0], _grid_shapes(recovery.firms)
    rows, value, error = np.arange(len(shapes)), np.zeros(len(shapes)), np.full(len(shapes), np.inf)
    # Over (order, firm), and NaN from the first order that a firm does not have.
    previous = np.full((_MOST_GRIDS, len(rows)), np.nan)
    for number, size in enumerate(_GRIDS):
        if not rows.size:
            break
        parts = _parts(rows, _VALUES_AT_ONCE // size)
        orders = [np.concatenate([_log_solutions(recovery.take(part), shapes[part], size) for part in parts])]
        for order, coarser in enumerate(previous[:-1], start=1):
            gain = (size / _GRIDS[number - order]) ** 2 if order <= number else np.nan
            orders.append(orders[-1] + (orders[-1] - coarser) / (gain - 1))
        table = np.where(np.isfinite(orders), orders, np.nan)
        best = _highest_order(table)
        value[rows] = np.fmax(np.exp(np.minimum(best, 0)), 0)
        # The last two orders can agree by chance, so the grid before must be close as well.
        change = np.abs(np.expm1([_highest_order(table, 1) - best, _highest_order(previous) - best]))
        estimate = change.max(axis=0) * value[rows] / np.maximum((value + ends_low)[rows], 1e-300)
        error[rows] = np.where(np.isnan(table[_FEWEST_GRIDS - 1]), error[rows], estimate)
        unsettled = ~(error[rows] < _TARGET)
        rows, previous = rows[unsettled], table[:, unsettled]
    error = np.where(np.maximum(value, ends_low) > 1e-30, np.minimum(error, 1 - ends_low), 0.0)
    for row in np.flatnonzero(error > _WARN_ABOVE):
        fault = "has no four good digits, so it is NaN" if error[row] > _GIVE_UP_ABOVE else "has only four good digits"
        message = f"A CEV first-passage PD near {value[row] + ends_low[row]:.1g} {fault}. Simulate it."
        warnings.warn(message, ResultWarning, stacklevel=3)
    return np.where(error > _GIVE_UP_ABOVE, np.nan, value)


def _highest_order(table: ndarray, less: int = 0) -> ndarray:
    return table[np.isfinite(table).sum(axis=0) - 1 - less, np.arange(table.shape[1])]


def _is_out_of_reach(firms: Diffusion) -> ndarray:
    """Whether the barrier is so many deviations away, even with the drift's help, that the PD underflows."""
    left = firms.distance + np.minimum(firms.drift, 0) * firms.horizon
    variance = np.maximum(firms.extreme_variances(0)[1], firms.extreme_variances(firms.distance)[1]) * firms.horizon
    return left - variance / 2 > 39 * np.sqrt(variance)


def _is_negligible(recovery: Recovery) -> ndarray:
    """Whether to touch and recover adds nothing to the chance of ending low. The solver would underflow on it.

    A path that touches stays near the barrier for a time that the drift sets. So the chance of a touch around a date
    is at most that of lying below the barrier then, times the number of such stays that fit in the horizon.
    """
    # With no gap, a touch in the last moment is as likely as ending low, and half such paths recover.
    negligible = ((recovery.firms.gap > 0) | (recovery.firms.ends_low < 1e-280))[:, 0]
    for shares in (_LIKELY_SHARES, _SHARES):  # the first rules out most firms
        if not (rows := np.flatnonzero(negligible)).size:
            break
        firms, recovers = recovery.firms.take(rows), recovery.take(rows).log_at(1 - shares)
        times = firms.horizon * shares
        law, level = firms.law(recovery.laws, firms.variance_at(firms.distance, 0), times, -firms.distance)
        below = law.log_tail(level).reshape(times.shape)
        both = np.maximum(below[:, 1:], below[:, :-1]) + np.maximum(recovers[:, 1:], recovers[:, :-1])
        stays = 100 + firms.drift**2 / firms.extreme_variances(0)[0] * firms.horizon
        limit = np.log(np.maximum(firms.ends_low * _TARGET / 100, 1e-300))
        negligible[rows] = (both + np.log(stays) < limit).all(axis=1)
    return negligible


def _grid_shapes(firms: Diffusion) -> ndarray:
    """What `fill_nodes` takes.

    Nodes are even in standard deviations where volatility is low and in x where it is high, and crowd at the barrier,
    where a drift away from it leaves a thin layer.
    """
    leverage, years, (least, most) = firms.leverage, firms.horizon - firms.start, firms.extreme_variances(0)
    deviation = np.sqrt(most * years)

    def risen(x: ndarray, deviations: float) -> ndarray:
        rise = deviations * deviation * np.exp(-leverage * x)
        return x + np.fmin(np.log1p(leverage * rise) / leverage, _MOST_LOG_HEADROOM)

    top = risen(firms.distance, _HEADROOM)
    top = np.where(firms.drift > 0, _point_of_no_return(firms, top), top)
    top = np.where(firms.start > 0, risen(np.maximum(-firms.drift, 0) * years, _LATE_HEADROOM), top)
    return np.hstack([leverage, 1 / deviation, np.maximum(firms.drift, 0) / least, top, firms.distance])


def _point_of_no_return(firms: Diffusion, top: ndarray) -> ndarray:
    """Nodes above it would be too far apart for the drift, and would send wiggles down to the firm."""
    x = firms.distance + (top - firms.distance) * _RISES
    decay = 2 * firms.drift / firms.extreme_variances(x)[1] - 1
    log_return = -np.cumsum(np.minimum(decay[:, 1:], decay[:, :-1]) * np.diff(x), axis=1)
    beyond = log_return + np.log1p(firms.drift * np.abs(decay[:, 1:]) * firms.horizon) < _LOG_NO_RETURN
    first = np.take_along_axis(x[:, 1:], beyond.argmax(axis=1, keepdims=True), axis=1)
    return np.where(beyond.any(axis=1, keepdims=True), first, top)


def _log_solutions(recovery: Recovery, shapes: ndarray, size: int) -> ndarray:
    firms, x, places = recovery.firms, np.empty((len(shapes), size + 1)), np.empty(len(shapes))
    fill_nodes(shapes, x, places, np.empty((3, size)))
    # Even steps in the root of the time left resolve the corner at the horizon.
    shares = (np.arange(size + 1) / size) ** 2
    left, edge = (firms.horizon - firms.start) * shares, np.exp(recovery.log_at(shares[1:]))
    factors = firms.variance_at(0, firms.horizon - (left[:, 1:] + left[:, :-1]) / 2) / firms.variance
    # The layer at the barrier settles within one long step, and Crank-Nicolson would ring there to the end.
    rings = np.maximum(firms.drift, 0) ** 2 * firms.horizon > _STIFF * firms.variance
    u = solved(x, firms.variance_at(x, 0), firms.drift, left[:, 1:] - left[:, :-1], factors, edge, rings[:, 0])
    result = _log_interpolated(u, places)
    if (late := np.flatnonzero(firms.start)).size:
        result[late] = _log_mean(firms.take(late), recovery.laws, x[late], u[late])
    return result


def _log_mean(firms: Diffusion, laws: Laws, x: ndarray, u: ndarray) -> ndarray:
    """Over where the assets stand when the last stretch starts."""
    law, level = firms.law(laws, firms.variance_at(firms.distance, 0), firms.start, x - firms.distance)
    return np.log(np.trapezoid(np.exp(law.log_density(level)).reshape(x.shape) * u, x))


def _log_interpolated(u: ndarray, places: ndarray) -> ndarray:
    """By Lagrange's polynomial through the logs at the nearest nodes."""
    first = np.fmin(np.fmax(places - _STENCIL / 2 + 1, 0), u.shape[1] - _STENCIL).astype(int)
    near = first[:, None] + np.arange(_STENCIL)
    products = np.where(np.eye(_STENCIL, dtype=bool), 1.0, (places[:, None] - near)[:, None, :]).prod(axis=2)
    return (products * _BARYCENTRIC * np.log(u[np.arange(len(u))[:, None], near])).sum(axis=1)
