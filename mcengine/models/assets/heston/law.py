"""The law of Heston's assets, by inverting the moment generating function through a saddle point.

The contour crosses the real axis within the strip of finite moments, on the side of 0 that gives the smaller tail.
All singularities lie on the real axis, so away from it the contour may lean out of the strip.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from mcengine.models.assets.heston.transform import Dynamics
from mcengine.models.laws import Law
from mcengine.numerics.contour import LEAN, hyperbola, integrate
from mcengine.numerics.logarithms import log_complement

# What multiplies E X^s exp(-s level) under the integral, given the dynamics and s.
Weight = Callable[[Dynamics, ndarray], ndarray]

_REMOTE = -1e6
"""Below this log probability, rounding swamps the integrand and the saddle point alone serves."""
_LOG_POWERS = -300.0, 100.0
_MOST_BISECTIONS = 70
_PROBES = 6.0 ** np.arange(1, 9)


@dataclass(frozen=True)
class HestonLaw(Law):
    dynamics: Dynamics

    def dual(self) -> "HestonLaw":
        return HestonLaw(self.variance, self.dynamics.dual())

    def log_tail(self, level: ndarray, upper: bool = False) -> ndarray:
        contour = Contour(self.dynamics, level)
        smaller = np.minimum(contour.log_integral(_tail), 0)
        return np.where((contour.side > 0) == upper, smaller, log_complement(smaller))

    def log_put(self, level: ndarray) -> ndarray:
        result, low = np.empty(level.shape), _side(self.dynamics, level) < 0
        if low.any():
            result[low] = Contour(self.dynamics.take(low), level[low]).log_integral(_put)
        if not low.all():
            result[~low] = Law.log_put(HestonLaw(self.variance[~low], self.dynamics.take(~low)), level[~low])
        return result

    def log_density(self, level: ndarray) -> ndarray:
        return Contour(self.dynamics, level).log_integral(_density)

    def score(self, level: ndarray) -> ndarray:
        contour = Contour(self.dynamics, level)
        return contour.integral(lambda _, power: -power) / contour.integral(_density)

    def tail_by_start(self, level: ndarray) -> ndarray:
        """The derivative of the lower tail in today's variance."""
        return self._invert(level, 0.0, lambda dynamics, power: (1 - power) * dynamics.exponents(power)[1])

    def call_by_start(self, level: ndarray) -> ndarray:
        """The derivative of a unit call in today's variance."""
        return self._invert(level, level, lambda dynamics, power: dynamics.exponents(power)[1])

    def call_by_time(self, level: ndarray) -> ndarray:
        """The horizon times the derivative of a unit call in the horizon, by the Riccati equations."""

        def weight(dynamics: Dynamics, power: ndarray) -> ndarray:
            loading = dynamics.exponents(power)[1]
            feedback = dynamics.noise**2 * power * (power - 1) * loading / 2 - dynamics.damping(power)
            return dynamics.inflow * loading + dynamics.start * (0.5 + feedback * loading)

        return self._invert(level, level, weight)

    def _invert(self, level: ndarray, log_factor: ndarray | float, weight: Weight) -> ndarray:
        contour = Contour(self.dynamics, level)
        return np.exp(contour.height + log_factor) * contour.integral(weight)


def _density(dynamics: Dynamics, power: ndarray) -> ndarray:
    return np.ones_like(power)


def _tail(dynamics: Dynamics, power: ndarray) -> ndarray:
    """Left of 0 it gives minus the lower tail, and right of 0 the upper tail."""
    return 1 / power


def _put(dynamics: Dynamics, power: ndarray) -> ndarray:
    return 1 / (power * (power - 1))


def _side(dynamics: Dynamics, level: ndarray) -> ndarray:
    return np.where(level > -dynamics.mean_variance() / 2, 1.0, -1.0)


class Contour:
    """One for each level. It depends on nothing else, so integrals of different weights share their rounding."""

    def __init__(self, dynamics: Dynamics, level: ndarray, side: ndarray | None = None) -> None:
        self._dynamics, self._level = dynamics, level
        self.side = _side(dynamics, level) if side is None else side
        self._centre, self._scale = self._saddle()
        self.height = self._exponent(np.arange(level.size), self._centre + 0j).real
        self._near = np.flatnonzero(self.height > _REMOTE)

    def log_integral(self, weight: Weight) -> ndarray:
        """Of its absolute value."""
        return self.height + np.log(np.abs(self.integral(weight)))

    def integral(self, weight: Weight) -> ndarray:
        """Over exp(height)."""

        def integrand(offsets: ndarray, some: ndarray) -> ndarray:
            rows = self._near[some]
            power = self._centre[rows] + offsets
            size = np.exp(self._exponent(rows, power) - self.height[rows])
            return size * weight(self._dynamics.take(rows), power) / unit[rows]

        result = weight(self._dynamics, self._centre + 0j).real * self._scale
        unit = np.abs(weight(self._dynamics, self._centre + 1j * self._scale))
        if self._near.size:
            result[self._near] = unit[self._near] * integrate(integrand, self._scale[self._near], self._lean())
        return result

    def nodes(self, positions: ndarray) -> tuple[ndarray, ndarray]:
        """Over (level, position): points of the contour's upper half, and its derivative there over i."""
        lean = np.zeros((self._level.size, 1))
        lean[self._near, 0] = self._lean()
        offsets, slopes = hyperbola(self._scale[:, None], np.sin(lean), np.cos(lean), positions)
        return self._centre[:, None] + offsets, self._scale[:, None] * slopes

    def _exponent(self, rows: ndarray, power: ndarray) -> ndarray:
        return self._dynamics.take(rows).cumulant(power) - power * self._level[rows]

    def _saddle(self) -> tuple[ndarray, ndarray]:
        """Where the tail's integrand is least on the real axis, and how far from there it stays smooth.

        Its log is convex, so bisection of ln |s| closes in until the log varies little across the bracket.
        """
        size = self._level.size
        ends = np.outer(_LOG_POWERS, np.ones(size))
        slopes, rows = np.outer([-np.inf, np.inf], np.ones(size)), np.arange(size)
        for _ in range(_MOST_BISECTIONS):
            middle = np.sinh(np.arcsinh(ends[:, rows]).mean(axis=0))
            slope = self._slope(rows, np.exp(middle))
            outer = (slope > 0).astype(int)
            ends[outer, rows], slopes[outer, rows] = middle, slope
            inner, far = np.exp(ends[:, rows])
            change, narrow = (slopes[1, rows] - slopes[0, rows]) * (far - inner), far <= 2 * inner
            # The least point may hug the strip's edge. Then one further in is nearly as low, and smoother.
            if (beyond := narrow & np.isinf(change)).any():
                change[beyond] = (inner - far)[beyond] * self._slope(rows[beyond], (1.5 * inner - far / 2)[beyond])
            rows = rows[~narrow | (np.abs(change) > 1)]
            if not rows.size:
                break
        inner, far = np.exp(ends)
        width = np.maximum(far - inner, 1e-15 * inner)
        return self.side * np.where(np.isinf(slopes[1]), inner - width / 2, inner), width

    def _slope(self, rows: ndarray, distance: ndarray) -> ndarray:
        """Of that log, away from 0, by a complex step. It is infinite outside the strip."""
        power = self.side[rows] * distance
        slope = (self._exponent(rows, power * (1 + 1e-7j)).imag * 1e7 - 1) / distance
        return np.where(self._dynamics.take(rows).has_moment(power) & ~np.isnan(slope), slope, np.inf)

    def _lean(self) -> ndarray:
        """To the side on which the integrand is smaller."""
        rows = self._near[:, None]
        sizes = []
        for lean in (-LEAN, LEAN):
            power = self._centre[rows] + self._scale[rows] * _PROBES * (np.sin(lean) + 1j * np.cos(lean))
            sizes.append(np.logaddexp.reduce(self._exponent(rows, power).real, axis=1))
        return np.where(sizes[0] < sizes[1], -LEAN, LEAN)
