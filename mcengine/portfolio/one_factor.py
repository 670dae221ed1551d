"""The exact law of a finite portfolio under one Gaussian factor, and its infinitely fine limit.

Given the factor, firms are independent, and the law of their loss in whole units is built one firm at a time. The
trapezoid rule then integrates over the factor; its error falls faster than any power of the step.
"""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from scipy.special import ndtri

from mcengine.kernels.compile import kernel
from mcengine.kernels.normal import PEAK_DENSITY
from mcengine.models.broadcasting import broadcast
from mcengine.portfolio.formulas import chance_below, joint_pd
from mcengine.portfolio.measures import tail_probability

MOST_FIRMS = 100_000
_MOST_UNITS = 1_000_000
MOST_WORK = 2e11
_REACH = 8.5
_NEGLIGIBLE = 1e-40


@dataclass(frozen=True)
class OneFactor:
    """A firm defaults when loading × factor + noise × its own normal is below its cutoff."""

    cutoff: np.ndarray
    loading: np.ndarray
    noise: np.ndarray

    def work(self, units: np.ndarray) -> float:
        """Roughly how many terms `distribution` adds up. Infinite where firms have no noise to smooth the law."""
        width = min(units.sum() / 2, 20 * math.sqrt((units.astype(float) ** 2).sum() / 10))
        return 2 * _REACH / self._step() * len(units) * (width + 100) if self._step() else math.inf

    def distribution(self, units: np.ndarray, part: int = 0, parts: int = 1) -> np.ndarray:
        """The probability of each total of the defaulters' units, from 0 to all of them; or a term of that sum."""
        total, (factors, weights) = np.zeros(units.sum() + 1), self._nodes()
        # A part holds each node with its mirror image, as the factor's sign is arbitrary.
        own = abs(np.arange(len(factors)) - len(factors) // 2) % parts == part
        for factor, weight in zip(factors[own], weights[own], strict=True):
            gap = self.cutoff - self.loading * factor
            add_law(chance_below(gap, self.noise), chance_below(-gap, self.noise), units, weight, total)
        return total

    def limit(self, loss: np.ndarray, level: float) -> tuple[float, float]:
        """Vasicek's VaR and expected shortfall: the loss expected given the factor. NaN if loadings differ in sign."""
        if (self.loading > 0).any() and (self.loading < 0).any():
            return math.nan, math.nan
        tail, loading, deviation = tail_probability(level), abs(self.loading), np.hypot(self.loading, self.noise)
        value_at_risk = (loss * chance_below(self.cutoff - loading * ndtri(tail), self.noise)).sum()
        firms = np.column_stack([chance_below(self.cutoff, deviation), loading / np.maximum(deviation, 1e-300)])
        distinct, index = np.unique(firms, axis=0, return_inverse=True)
        joint = broadcast(joint_pd, {"pd": distinct[:, 0], "other_pd": tail, "asset_correlation": distinct[:, 1]})
        return value_at_risk, (loss * joint[index.ravel()]).sum() / tail

    def _step(self) -> float:
        """Half the width, in the factor, of the narrowest peak that the integrand can have."""
        with np.errstate(divide="ignore", invalid="ignore"):
            sharpness = np.where(self.loading != 0, self.loading / self.noise, 0)
        return 0.6 / math.sqrt(1 + (sharpness**2).max() + 2 / math.pi * (sharpness**2).sum())

    def _nodes(self) -> tuple[np.ndarray, np.ndarray]:
        if not self.loading.any():
            return np.zeros(1), np.ones(1)
        finite, variance = np.isfinite(self.cutoff), np.maximum(self.loading**2 + self.noise**2, 1e-9)
        likeliest = abs(self.cutoff[finite] * self.loading[finite]) / variance[finite]
        count = math.ceil(min(_REACH + likeliest.max(initial=0), 38) / self._step())
        factors = self._step() * np.arange(-count, count + 1)
        return factors, self._step() * PEAK_DENSITY * np.exp(-(factors**2) / 2)


def whole_units(loss: np.ndarray) -> tuple[float, np.ndarray] | None:
    """A unit of which every loss is a small whole multiple, and those multiples; or None."""
    sizes = np.unique(loss[loss > 0])
    if not len(sizes):
        return 1.0, np.zeros(len(loss), np.int64)
    parts = 1
    for ratio in sizes / sizes[0]:
        fraction = Fraction(ratio).limit_denominator(1000)
        parts = math.lcm(parts, fraction.denominator)
        if abs(fraction - ratio) > 1e-12 * ratio or loss.sum() / sizes[0] * parts > _MOST_UNITS:
            return None
    unit = sizes[0] / parts
    return unit, np.rint(loss / unit).astype(np.int64)


def lattice_tail(probabilities: np.ndarray, level: float) -> tuple[float, float]:
    """The VaR and expected shortfall of a law on 0, 1, 2 and so on."""
    tail, beyond = tail_probability(level), np.cumsum(probabilities[:0:-1])[::-1]
    value_at_risk = int((beyond > tail * (1 + 1e-12)).sum())
    return value_at_risk, value_at_risk + beyond[value_at_risk:].sum() / tail


@kernel
def add_law(pd: np.ndarray, survival: np.ndarray, units: np.ndarray, weight: float, total: np.ndarray) -> None:
    """Add a multiple of the law of independent firms. Only the band of totals that matter is kept."""
    law, moved = np.zeros(len(total)), np.empty(len(total))
    low, high, law[0] = 0, 1, 1.0
    for firm in range(len(pd)):
        falls, stays = pd[firm], survival[firm]
        band, shifted = law[low:high], law[low + units[firm] : high + units[firm]]
        for index in range(len(band)):
            moved[index] = falls * band[index]
            band[index] *= stays
        for index in range(len(band)):
            shifted[index] += moved[index]
        high += units[firm]
        while law[high - 1] < _NEGLIGIBLE:
            high -= 1
            law[high] = 0.0
        while law[low] < _NEGLIGIBLE:
            low += 1
    for index in range(low, high):
        total[index] += weight * law[index]
