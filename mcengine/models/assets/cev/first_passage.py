"""First passage under CEV: the backward equation by Crank-Nicolson, extrapolated over finer and finer grids.

The unknown is the probability of touching the barrier and yet ending above the debt, as a function of x, the log of
assets over the barrier. It starts at zero, and on the barrier it is the closed-form chance of ending above the debt.
Its log is extrapolated, so the accuracy is relative, in the tail too.

A strong drift towards the barrier would carry a sharp pulse across the grid. But then only a late touch can be undone,
so the equation covers the last stretch of time alone, and the exact density covers the time before.
"""

import warnings
from typing import NamedTuple, Protocol

import numpy as np
from numpy import ndarray
from scipy.linalg.lapack import dgtsv
from scipy.special import exprel

from mcengine.errors import ResultWarning
from mcengine.models.laws import Law

_GRIDS = (64, 128, 256, 512, 1024, 2048, 4096)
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
# A touch is too early if the chance of recovering from it is below this.
_LOG_NO_RECOVERY = -19
_STRETCHES = np.geomspace(1, 1e-8, 81)
_LONGEST_STRETCH = 0.6
_HALF = np.append(np.geomspace(1e-9, 0.01, 14, endpoint=False), np.linspace(0.01, 0.5, 25))
_SHARES = np.append(_HALF, 1 - _HALF[-2::-1])


class Laws(Protocol):
    def __call__(self, variance: ndarray, leverage: float, growth: float, horizon: ndarray) -> Law:
        """Of log assets over their forward value, from where the local variance is ``variance``."""


class Diffusion(NamedTuple):
    variance: float  # local, at today's barrier
    leverage: float
    growth: float
    horizon: float
    distance: float
    barrier_growth: float
    gap: float
    ends_low: float
    start: float = 0.0  # the equation runs from this time to the horizon

    def variance_at(self, x: ndarray | float, time: ndarray | float) -> ndarray:
        return self.variance * np.exp(-2 * self.leverage * (x + self.barrier_growth * time))

    def log_recovery(self, laws: Laws, left: ndarray) -> ndarray:
        """The log probability of ending high enough, from the barrier with this much time left."""
        law = laws(self.variance_at(0, self.horizon - left), self.leverage, self.growth, left)
        return law.log_tail(self.gap + (self.barrier_growth - self.growth) * left, upper=True)


def touch_and_recover(firm: Diffusion, laws: Laws) -> float:
    """Refine until Richardson's extrapolation settles, as a share of the whole PD. NaN if it does not."""
    if _is_out_of_reach(firm) or firm.ends_low > 1 - _TARGET / 100 or _is_negligible(firm, laws):
        return 0.0
    recovers = firm.log_recovery(laws, firm.horizon * _STRETCHES) > _LOG_NO_RECOVERY
    stretch = _STRETCHES[max(int(recovers.argmax()) - 1, 0)]
    if firm.barrier_growth > firm.growth and not recovers.any():
        return 0.0
    if stretch < _LONGEST_STRETCH:
        firm = firm._replace(start=firm.horizon * (1 - stretch))
    previous: list[float] = []
    value, error = 0.0, np.inf
    for size in _GRIDS:
        row = [_log_solution(firm, laws, size)]
        for order, coarser in enumerate(previous[:3], start=1):
            row.append(row[-1] + (row[-1] - coarser) / (4**order - 1))
        row = [item for item in row if np.isfinite(item)]
        value = float(np.exp(min(row[-1], 0))) if row else 0.0
        if len(row) > 2:
            # The last two of a row can agree by chance, so the row before must be close as well.
            change = max(abs(np.expm1(row[-2] - row[-1])), abs(np.expm1(previous[-1] - row[-1])) / 8)
            error = change * value / max(value + firm.ends_low, 1e-300)
            if error < _TARGET:
                break
        previous = row
    error = min(error, 1 - firm.ends_low) if max(value, firm.ends_low) > 1e-30 else 0.0
    if error > _WARN_ABOVE:
        fault = "has no four good digits, so it is NaN" if error > _GIVE_UP_ABOVE else "has only four good digits"
        message = f"A CEV first-passage PD near {value + firm.ends_low:.1g} {fault}. Simulate it."
        warnings.warn(message, ResultWarning, stacklevel=2)
    return np.nan if error > _GIVE_UP_ABOVE else value


def _is_out_of_reach(firm: Diffusion) -> bool:
    """Whether the barrier is so many deviations away, even with the drift's help, that the PD underflows."""
    left = firm.distance + min(firm.growth - firm.barrier_growth, 0) * firm.horizon
    variance = firm.variance_at(np.array([[0], [firm.distance]]), np.array([0, firm.horizon])).max() * firm.horizon
    return bool(left - variance / 2 > 39 * np.sqrt(variance))


def _is_negligible(firm: Diffusion, laws: Laws) -> bool:
    """Whether to touch and recover adds nothing to the chance of ending low. The solver would underflow on it.

    A path that touches stays near the barrier for a time that the drift sets. So the chance of a touch around a date
    is at most that of lying below the barrier then, times the number of such stays that fit in the horizon.
    """
    times = firm.horizon * _SHARES
    law = laws(firm.variance_at(firm.distance, 0 * times), firm.leverage, firm.growth, times)
    below = law.log_tail((firm.barrier_growth - firm.growth) * times - firm.distance)
    recovers = firm.log_recovery(laws, firm.horizon - times)
    both = np.maximum(below[1:], below[:-1]) + np.maximum(recovers[1:], recovers[:-1])
    variance = firm.variance_at(0, np.array([0, firm.horizon])).min()
    stays = 100 + (firm.growth - firm.barrier_growth) ** 2 / variance * firm.horizon
    return bool(both.max() + np.log(stays) < np.log(max(firm.ends_low * _TARGET / 100, 1e-300)))


def _grid(firm: Diffusion, size: int) -> tuple[ndarray, float]:
    """Nodes in x, and the firm's place among them.

    They are even in standard deviations where volatility is low and in x where it is high, and crowd at the barrier,
    where a drift away from it leaves a thin layer.
    """
    leverage = firm.leverage
    variances = firm.variance_at(0, np.array([firm.start, firm.horizon]))
    deviation = np.sqrt(variances.max() * (firm.horizon - firm.start))

    def risen(x: float, deviations: float) -> float:
        rise = deviations * deviation * np.exp(-leverage * x)
        return x + np.fmin(np.log1p(leverage * rise) / leverage, _MOST_LOG_HEADROOM)

    top = risen(firm.distance, _HEADROOM)
    if firm.start:
        top = risen(max(firm.barrier_growth - firm.growth, 0) * (firm.horizon - firm.start), _LATE_HEADROOM)
    elif firm.growth > firm.barrier_growth:
        top = _point_of_no_return(firm, top)
    layer = variances.min() / max(firm.growth - firm.barrier_growth, 1e-300)

    def stretch(x: ndarray | float) -> ndarray:
        return x * exprel(leverage * x) / deviation + x * (0.5 + abs(leverage)) + 2 * np.arcsinh(x / layer)

    targets = np.linspace(0, stretch(top), size + 1)
    nodes, step = np.full(size + 1, top / 2), top / 4
    for _ in range(56):
        nodes += np.where(stretch(nodes) < targets, step, -step)
        step /= 2
    return nodes, float(size * stretch(firm.distance) / targets[-1])


def _point_of_no_return(firm: Diffusion, top: float) -> float:
    """Nodes above it would be too far apart for the drift, and would send wiggles down to the firm."""
    x = firm.distance + (top - firm.distance) * np.append(0, np.geomspace(1e-6, 1, 200))
    variance = firm.variance_at(x[:, None], np.array([0, firm.horizon])).max(axis=1)
    drift = firm.growth - firm.barrier_growth
    decay = 2 * drift / variance - 1
    log_return = -np.cumsum(np.minimum(decay[1:], decay[:-1]) * np.diff(x))
    beyond = log_return + np.log1p(drift * np.abs(decay[1:]) * firm.horizon) < _LOG_NO_RETURN
    return x[1:][beyond.argmax()] if beyond.any() else top


def _operators(x: ndarray) -> tuple[ndarray, ndarray]:
    """The weights of the node below and the node above, in (u'' - u') / 2 and in u'. The top reflects."""
    below, above = np.diff(x)[:-1], np.diff(x)[1:]
    span = below + above
    slope = np.array([-above / (below * span), below / (above * span)])
    spread = np.array([1 / (below * span), 1 / (above * span)]) - slope / 2
    return np.c_[spread, [1 / above[-1] ** 2, 0]], np.c_[slope, [0, 0]]


def _log_solution(firm: Diffusion, laws: Laws, size: int) -> float:
    x, place = _grid(firm, size)
    spread, slope = _operators(x)
    spread, slope = spread * firm.variance_at(x[1:], 0), slope * (firm.growth - firm.barrier_growth)
    # Even steps in the root of the time left resolve the corner at the horizon.
    left = (firm.horizon - firm.start) * np.linspace(0, 1, size + 1) ** 2
    edge = np.exp(firm.log_recovery(laws, left[1:]))
    factors = firm.variance_at(0, firm.horizon - (left[1:] + left[:-1]) / 2) / firm.variance
    u, last_edge = np.zeros(size), 0.0
    # The layer at the barrier settles within one long step, and Crank-Nicolson would ring there to the end.
    rings = max(firm.growth - firm.barrier_growth, 0) ** 2 * firm.horizon > _STIFF * firm.variance
    for index, (step, factor, new_edge) in enumerate(zip(np.diff(left), factors, edge, strict=True)):
        # Two implicit steps damp the corner. After them, a half step extended to twice its length is Crank-Nicolson.
        implicit = index < 2 or (rings and index >= size - 2)
        lower, upper = (factor * spread + slope) * (-step if implicit else -step / 2)
        known = u.copy()
        known[0] -= lower[0] * (new_edge if implicit else (new_edge + last_edge) / 2)
        solved = dgtsv(lower[1:], 1 - lower - upper, upper[:-1], known, True, True, True, True)[3]
        u, last_edge = solved if implicit else 2 * solved - u, new_edge
    u = np.r_[last_edge, u]
    return _log_mean(firm, laws, x, u) if firm.start else _interpolate(np.log(u), place)


def _log_mean(firm: Diffusion, laws: Laws, x: ndarray, u: ndarray) -> float:
    """Over where the assets stand when the last stretch starts."""
    start = np.full_like(x, firm.start)
    law = laws(firm.variance_at(firm.distance, 0 * start), firm.leverage, firm.growth, start)
    density = np.exp(law.log_density(x - firm.distance + (firm.barrier_growth - firm.growth) * start))
    return float(np.log(np.trapezoid(density * u, x)))


def _interpolate(values: ndarray, place: float) -> float:
    first = int(np.clip(place - _STENCIL / 2 + 1, 0, values.size - _STENCIL))
    near = values[first : first + _STENCIL]
    if not np.isfinite(near).all():
        return np.nan
    return float(np.polynomial.Polynomial.fit(np.arange(_STENCIL), near, _STENCIL - 1)(place - first))
