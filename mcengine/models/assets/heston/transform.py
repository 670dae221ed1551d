"""Heston's moment generating function, with time measured in horizons."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy.special import expm1, exprel, hyp1f1, log1p

from mcengine.numerics.quadrature import gauss_panels, graded

LEAST_NOISE = 1e-30
"""Stands for a volatility of variance of zero. The formulas keep their digits this close to it."""


class Dynamics(NamedTuple):
    """dv = (inflow - reversion v) dt + noise √v dZ from v = start, over one unit of time, and dX / X = √v dW."""

    start: ndarray
    inflow: ndarray
    reversion: ndarray
    noise: ndarray
    correlation: ndarray

    def take(self, rows: ndarray) -> "Dynamics":
        return Dynamics(*(column[rows] for column in self))

    def dual(self) -> "Dynamics":
        """Of 1 / X when outcomes are weighted by X. Its reversion may be negative."""
        return self._replace(reversion=self.reversion - self.correlation * self.noise, correlation=-self.correlation)

    def damping(self, power: ndarray) -> ndarray:
        return self.reversion - self.correlation * self.noise * power

    def exponents(self, power: ndarray) -> tuple[ndarray, ndarray]:
        """A and B in ln E X^s = s (s - 1) (inflow A + start B), at a complex s.

        This is the form whose logarithm stays on its principal branch, arranged so that nothing divides by the noise.
        """
        damping, pressure = self.damping(power), self.noise**2 * power * (power - 1)
        root = np.sqrt(damping * damping - pressure)
        root = np.where(root == 0, 1e-100, root)
        # The product of damping + root and damping - root is the pressure, which gives the one that would cancel.
        damped = damping.real >= 0
        larger = np.where(damped, damping + root, damping - root)
        smaller = pressure / larger
        plus, minus = np.where(damped, larger, smaller), np.where(damped, smaller, larger)
        average = -expm1(-root) / root
        excess = minus * average / 2
        total, log_total = 1 + excess, log1p(excess)
        if (cancels := np.abs(total) < 0.1).any():
            total[cancels] = np.exp(-root[cancels]) + (plus * average)[cancels] / 2
            log_total[cancels] = np.log(total[cancels])
        return (1 - average * np.where(excess == 0, 1, log_total / excess)) / plus, average / (2 * total)

    def cumulant(self, power: ndarray) -> ndarray:
        """ln E X^s, continued to the whole plane off the real axis."""
        by_inflow, by_start = self.exponents(power)
        return power * (power - 1) * (self.inflow * by_inflow + self.start * by_start)

    def has_moment(self, power: ndarray) -> ndarray:
        """Whether E X^s is finite at a real s, that is, whether its Riccati equation lasts for the unit of time."""
        damping, pressure = self.damping(power), self.noise**2 * power * (power - 1)
        square = damping * damping - pressure
        root = np.sqrt(np.abs(square))
        grows_slowly = root < np.log1p(2 * root * (root - damping) / pressure)
        return (pressure <= 0) | np.where(
            square < 0, root < 2 * np.arctan2(root, -damping), (damping >= 0) | grows_slowly
        )

    def mean_variance(self) -> ndarray:
        """The expected integral of v, which is minus twice the mean of ln X."""
        return self.start * exprel(-self.reversion) + self.inflow * hyp1f1(1, 3, -self.reversion) / 2

    def log_variance(self) -> ndarray:
        """The variance of ln X. A shock to v also moves the drift of ln X for the rest of the time."""
        half, weights = gauss_panels(graded(1e-6, 20) / 2)
        time, weights = np.append(half, 1 - half), np.tile(weights, 2)
        start, inflow, reversion, noise, correlation = (column[:, None] for column in self)
        expected = start * np.exp(-reversion * time) + inflow * time * exprel(-reversion * time)
        drag = noise * (1 - time) * exprel(-reversion * (1 - time)) / 2
        return (expected * (1 - 2 * correlation * drag + drag * drag) * weights).sum(axis=1)
