"""Geske's firm with any number of payments, by Gauss-Legendre quadrature from one date to the next.

Each date has a grid of log assets that starts at its default threshold, so every integrand is smooth and positive.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy import ndarray
from scipy.special import ndtr

from mcengine.errors import InputError
from mcengine.numerics.quadrature import gauss_panels

MAX_NODES = 5_000_000
# In standard deviations: of the whole path for the top of a grid, and of one step for a kernel.
_REACH = 10
_NEAR_THRESHOLD = np.array([0, 0.1, 0.25, 0.5, 1])
_CHUNK = 128


@dataclass(frozen=True)
class Payments:
    """Amounts above 0 at rising times, as shares of today's assets."""

    times: ndarray
    amounts: ndarray
    volatility: float
    payout: float

    def equity(self, rate: float, with_payouts: bool) -> float:
        return min(self._solved(rate, with_payouts)[0], 1.0)

    def thresholds(self, rate: float) -> ndarray:
        """The log assets below which shareholders do not make each payment."""
        return self._solved(rate, True)[1]

    def _solved(self, rate: float, with_payouts: bool) -> tuple[float, ndarray]:
        from scipy.optimize import brentq

        if not len(self.times):
            return 1.0, self.times
        owed = np.cumsum((self.amounts * np.exp(-rate * self.times))[::-1])[::-1] * np.exp(rate * self.times)
        highest = np.log(owed) + self.payout * (self.times[-1] - self.times) + 1e-6
        tops = self._tops(highest.max(), rate - self.payout)
        thresholds = np.log(self.amounts)
        nodes, weights = self._grid(len(self.times) - 1, thresholds[-1], tops[-1])
        later = _Claim(self, rate, with_payouts, len(self.times) - 1, nodes, weights * (np.exp(nodes) - owed[-1]))
        for date in reversed(range(len(self.times) - 1)):
            amount = self.amounts[date]
            thresholds[date] = brentq(later.excess, math.log(amount) - 1e-6, highest[date], (amount,), xtol=1e-14)
            nodes, weights = self._grid(date, thresholds[date], tops[date])
            later = _Claim(self, rate, with_payouts, date, nodes, weights * (later.value(nodes) - amount))
        return float(later.value(np.zeros(1))[0]), thresholds

    def default_chances(self, thresholds: ndarray, growth: float) -> tuple[ndarray, ndarray]:
        """For each date, the probability of a first default there, and of one there given survival until then."""
        tops = self._tops(thresholds.max(initial=0), growth)
        nodes, masses = np.zeros(1), np.ones(1)
        alive, forward = np.ones(len(self.times)), np.ones(len(self.times))
        for date, (time, threshold) in enumerate(zip(self.times, thresholds, strict=True)):
            mean, deviation = self._step(date, growth)
            alive[date] = masses.sum()
            if alive[date]:
                forward[date] = min(masses @ ndtr((threshold - nodes - mean) / deviation) / alive[date], 1)
            if date + 1 < len(self.times):
                targets, weights = self._grid(date, threshold, tops[date])
                # A path that ends far from its mean has come along the straight line from today.
                on_line = targets * (self.times[date - 1] / time if date else 0)
                nodes, masses = targets, weights * _blurred(nodes, masses, targets - mean, deviation, on_line)
        return alive * forward, forward

    def _step(self, date: int, growth: float) -> tuple[float, float]:
        """The mean and deviation of the change in log assets on the way to a date."""
        span = self.times[date] - (self.times[date - 1] if date else 0)
        return (growth - self.volatility**2 / 2) * span, self.volatility * math.sqrt(span)

    def _tops(self, highest: float, growth: float) -> ndarray:
        rise = (max(growth, 0) + self.volatility**2 / 2) * self.times
        return max(highest, 0) + rise + _REACH * self.volatility * np.sqrt(self.times)

    def _grid(self, date: int, low: float, top: float) -> tuple[ndarray, ndarray]:
        deviation = min(self._step(near, 0)[1] for near in range(date, min(date + 2, len(self.times))))
        panels = (top - low) / (2 * deviation)
        if not panels * 10 * len(self.times) <= MAX_NODES or top > 700:
            raise InputError(
                f"coupons = a table of {len(self.times)} dates, at volatility = {self.volatility:g}, needs more than "
                f"{MAX_NODES:,} nodes around year {self.times[date]:g}. Merge dates that lie close together."
            )
        return gauss_panels(low + deviation * np.append(_NEAR_THRESHOLD, 2 * np.arange(1, panels + 1)))


@dataclass(frozen=True)
class _Claim:
    """Equity just after the payment before ``date``. The masses are its value at that date, times the weights."""

    payments: Payments
    rate: float
    with_payouts: bool
    date: int
    nodes: ndarray
    masses: ndarray

    def value(self, log_asset: ndarray) -> ndarray:
        payments = self.payments
        mean, deviation = payments._step(self.date, self.rate - payments.payout)
        span, centres = (deviation / payments.volatility) ** 2, log_asset + mean
        kept = math.exp(-self.rate * span) * _blurred(
            self.nodes, self.masses, centres, deviation, centres + deviation**2
        )
        return kept - self.with_payouts * np.exp(log_asset) * math.expm1(-payments.payout * span)

    def excess(self, log_asset: float, amount: float) -> float:
        return self.value(np.array([log_asset]))[0] - amount


def _blurred(nodes: ndarray, masses: ndarray, centres: ndarray, deviation: float, peaks: ndarray) -> ndarray:
    """The masses under a normal kernel at each rising centre. Only nodes near it or near its peak count."""
    sums = np.empty(len(centres))
    for first in range(0, len(centres), _CHUNK):
        rows = slice(first, first + _CHUNK)
        span = np.clip(np.concatenate([centres[rows], peaks[rows]]), nodes[0], nodes[-1])
        near = slice(*np.searchsorted(nodes, [span.min() - _REACH * deviation, span.max() + _REACH * deviation]))
        sums[rows] = np.exp(-0.5 * ((centres[rows, None] - nodes[near]) / deviation) ** 2) @ masses[near]
    return sums / (deviation * math.sqrt(2 * math.pi))
