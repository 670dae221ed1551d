"""The factors from period to period. Their independent drivers share one persistence.

So whatever the factors, each firm's sum over them is one autoregression, which is what makes exact values cheap.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mcengine.kernels.random_purposes import Purpose
from mcengine.portfolio.dependence import Dependence
from mcengine.portfolio.losses.copula import cutoffs_for
from mcengine.portfolio.losses.quantile_tables import t_radius
from mcengine.portfolio.losses.streams import derived_seed, path_normals

_RADIUS_SCORES = np.arange(-9, 6.1, 0.25)


def period_seed(seed: np.uint64, period: int) -> np.uint64:
    """The first period has the numbers of the one-period study."""
    index: Any = np.uint64(2**63 + period)  # a plain int would overflow a signed signature that is already loaded
    return np.uint64(derived_seed(seed, int(Purpose.PORTFOLIO_FACTOR), index)) if period else seed


class Steering(NamedTuple):
    """What a stress says of one period."""

    mean: np.ndarray
    """Over drivers."""
    directions: sparse.csr_array
    """Orthonormal, over (direction, driver)."""
    deviation: float
    """Of the period's innovation along each direction."""


@dataclass(frozen=True)
class Cycle:
    """The drivers are their mean, plus `persistence` times their last departure from it, plus an innovation."""

    dependence: Dependence
    persistence: float = 0.0
    steering: Sequence[Steering] = ()
    """Of the first periods."""
    degrees_of_freedom: float | None = None
    common_scale: float | None = None
    """That of the t copula, where it is fixed. Otherwise each period draws its own."""

    def cutoffs(self, cumulative: np.ndarray) -> np.ndarray:
        return cutoffs_for(cumulative, self.degrees_of_freedom)

    def radius(self, scores: np.ndarray) -> np.ndarray:
        if self.degrees_of_freedom is None or self.common_scale is not None:
            return np.full(len(scores), 1 / (self.common_scale or 1.0))
        return t_radius(self.degrees_of_freedom, scores)

    def radius_law(self) -> tuple[np.ndarray, np.ndarray]:
        """Nodes and weights."""
        scores = _RADIUS_SCORES if self.degrees_of_freedom and self.common_scale is None else np.zeros(1)
        weights = np.exp(-(scores**2) / 2)
        return self.radius(scores), weights / weights.sum()

    def factors(self, seed: np.uint64, paths: np.ndarray, periods: int) -> np.ndarray:
        """Over (period, factor, path). The last row of each period is the radius."""
        rows = len(self.dependence.offset) + 1
        factors, departure = np.empty((periods, rows, len(paths))), np.zeros((rows - 1, len(paths)))
        for period, (mean, usual, steering) in enumerate(self._periods(periods)):
            normals = path_normals(period_seed(seed, period), int(Purpose.PORTFOLIO_FACTOR), paths, rows)
            departure = self.persistence * departure + usual * normals[1:]
            if steering is not None:
                along = steering.directions @ normals[1:]
                departure += steering.directions.T @ ((steering.deviation - usual) * along)
            factors[period, :-1] = self.dependence.factors(departure + mean[:, None])
            factors[period, -1] = self.radius(normals[0])
        return factors

    def sums(self, firms: np.ndarray, periods: int) -> tuple[np.ndarray, np.ndarray]:
        """Over (firm, period): the mean and the variance of each firm's sum over the factors."""
        weights = self.dependence.loadings[firms] @ self.dependence.mixing
        whole, before = (weights**2).sum(axis=1), np.zeros(len(firms))
        means, variances = np.empty((2, len(firms), periods))
        for period, (mean, usual, steering) in enumerate(self._periods(periods)):
            added = usual**2 * whole
            if steering is not None:
                along = ((weights @ steering.directions.T) ** 2).sum(axis=1)
                added = usual**2 * np.where(whole - along > 1e-14, whole - along, 0) + steering.deviation**2 * along
            means[:, period] = weights @ mean
            variances[:, period] = before = self.persistence**2 * before + added
        return means, variances

    @property
    def widest(self) -> float:
        """The greatest variance of a driver, in any direction and period."""
        widest, variance = 1.0, 0.0
        for steering in self.steering:
            variance = self.persistence**2 * variance + steering.deviation**2
            widest = max(widest, variance)
        return widest

    def _periods(self, periods: int) -> Iterator[tuple[np.ndarray, float, Steering | None]]:
        """Of each: the drivers' mean, the usual deviation of their innovations, and any steering."""
        mean = np.zeros(len(self.dependence.offset))
        for period in range(periods):
            steering = self.steering[period] if period < len(self.steering) else None
            mean = self.persistence * mean if steering is None else steering.mean
            yield mean, math.sqrt(1 - self.persistence**2) if period else 1.0, steering


def fixed_steering(dependence: Dependence, persistence: float, paths: Mapping[str, Sequence[float]]) -> list[Steering]:
    """The first values of named factors. The others follow them as far as they are correlated."""
    steering, mean = [], np.zeros(len(dependence.offset))
    for period in range(max(map(len, paths.values()), default=0)):
        fixed = {name: path[period] for name, path in paths.items() if period < len(path)}
        dependence.given(fixed)  # refuses values that contradict each other
        rows = dependence.mixing[[dependence.names.index(name) for name in fixed]].toarray()
        left, sizes, directions = np.linalg.svd(rows, full_matrices=False)
        kept = sizes > 1e-7 * sizes[0]
        along, directions = (left.T @ list(fixed.values()))[kept] / sizes[kept], directions[kept]
        mean = persistence * mean
        mean = mean + directions.T @ (along - directions @ mean)
        steering.append(Steering(mean, sparse.csr_array(directions), 0.0))
    return steering


def credit_direction(dependence: Dependence, sizes: np.ndarray) -> np.ndarray:
    """Over drivers, of length 1: the firms' sums over the factors, weighted by their sizes. Zero if there is none."""
    for weights in (sizes, np.ones(len(sizes))):
        direction = dependence.mixing.T @ (dependence.loadings.T @ weights)
        if (length := math.sqrt((direction**2).sum())) > 1e-9 * weights.sum():
            return direction / length
    return np.zeros(len(dependence.offset))


def shifted_steering(
    direction: np.ndarray, persistence: float, shift: Sequence[float], deviation: Sequence[float], start: float | None
) -> list[Steering]:
    """Along the direction, z = shift + persistence z + deviation ε. A `start` of None is standard normal."""
    steering, mean = [], start or 0.0
    for period, (added, spread) in enumerate(zip(shift, deviation, strict=True)):
        mean = added + persistence * mean
        if period == 0 and start is None:
            spread = math.hypot(spread, persistence)
        steering.append(Steering(mean * direction, sparse.csr_array(direction[None]), float(spread)))
    return steering
