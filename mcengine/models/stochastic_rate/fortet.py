"""First passage to X = 0 under a Vasicek rate, by Fortet's integral equation in two dimensions.

A path that stands at (0, r) at time t first touched 0 at some earlier (s, r'). So the density g of that touch solves

    p(0, r, t) = ∫∫ g(s, r') p(0, r, t | 0, r', s) dr' ds.

The unknown is t g over the free density of X at 0. For Brownian motion that is a constant, so it stays smooth however
far the tail. In r it is a set of masses on the Gauss-Hermite nodes of r given X = 0, matched by moments. In time it is
a polynomial in √t on each of some panels, collocated at Radau points and solved one panel after another.
"""

import math
import warnings
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy.special import ndtr, roots_hermitenorm, roots_jacobi

from mcengine.errors import ResultWarning
from mcengine.models.stochastic_rate.rate_dynamics import RateDynamics
from mcengine.numerics.quadrature import gauss_panels

# Panels for each tenfold of time, and nodes in the rate. Each is tried until two in a row agree.
_RESOLUTIONS = ((2, 4), (3, 6), (5, 10), (9, 14), (16, 18))
_TIME_NODES = 5
_AGREEMENT = 1e-6
_WARN_ABOVE = 1e-5
_ALL_GONE = 1e-10


class _Slice(NamedTuple):
    """The free law at some times, on X = 0."""

    distance: ndarray  # the mean of X
    log_density: ndarray
    centre: ndarray  # the mean of r given X = 0, less its free mean
    width: ndarray  # its standard deviation


def touch_and_recover(dynamics: RateDynamics, horizon: float, gap: float, ends_low: float, forward: bool) -> float:
    """The probability that X touches 0 and ends above ``gap``; if ``forward``, under the horizon's forward measure."""
    previous = error = math.nan
    for per_decade, rate_nodes in _RESOLUTIONS:
        solver = _Solver(dynamics, horizon, horizon if forward else None, per_decade, rate_nodes)
        found = solver.touch_and_recover(gap)
        error, previous = abs(found - previous), found
        if error <= _AGREEMENT * (found + ends_low) + 1e-300:
            break
    if not error <= _WARN_ABOVE * (found + ends_low) + 1e-300:
        warnings.warn(
            f"The first-passage PD of {found + ends_low:.3g} at horizon = {horizon:g} may be off by {error:.1g}: the "
            "rate is too closely tied to the firm's leverage for the solver. Check it by simulation.",
            ResultWarning,
            stacklevel=2,
        )
    return max(found, 0.0)


@cache
def _radau() -> tuple[ndarray, ndarray]:
    """Points in (0, 1], and the matrix from powers to the Lagrange polynomials on them."""
    points = np.append((roots_jacobi(_TIME_NODES - 1, 1, 0)[0] + 1) / 2, 1)
    return points, np.linalg.inv(np.vander(points, increasing=True))


@dataclass
class _Solver:
    dynamics: RateDynamics
    horizon: float
    maturity: float | None
    per_decade: int
    rate_nodes: int

    def __post_init__(self) -> None:
        self.edges = self._edges()
        width = self._slice(self.edges[1:]).width
        # With no randomness of its own left, the rate needs one node.
        self.nodes = roots_hermitenorm(self.rate_nodes if width.min() > 0 else 1)[0]
        self.masses = np.zeros((len(self.edges) - 1, _TIME_NODES, len(self.nodes)))

    def touch_and_recover(self, gap: float) -> float:
        times, weights = self._until_horizon()
        here = self._slice(times)
        panel, basis = self._basis(times)
        weights = weights * np.exp(here.log_density) / times
        touches = np.zeros((len(times), len(self.nodes)))
        for number in range(len(self.masses)):
            self._solve_panel(number)
            own = panel == number
            touches[own] = weights[own, None] * (basis[own] @ self.masses[number])
            if touches.sum() > 1 - _ALL_GONE:
                break
        mean, _ = self._onward(here, self.horizon - times, self._slice(np.array(self.horizon)))
        deviation = np.sqrt(self.dynamics.covariance(self.horizon - times).xx)
        return float(np.sum(touches * ndtr((mean - gap) / deviation[:, None])))

    def _edges(self) -> ndarray:
        """The first panel ends before the density has begun, or while the drift does not yet matter."""
        dynamics = self.dynamics
        first = min((dynamics.start / dynamics.volatility) ** 2 / 30, self.horizon / 10)
        scan = np.geomspace(first * 1e-6, first, 60)
        scores = dynamics.mean(scan)[0] / np.sqrt(dynamics.covariance(scan).xx)
        first = scan[max(int(np.sum(np.minimum.accumulate(scores) > 5)) - 1, 0)]
        count = math.ceil(self.per_decade * math.log10(self.horizon / first))
        return np.append(0.0, np.geomspace(first, self.horizon, count + 1))

    def _slice(self, time: ndarray) -> _Slice:
        moments, distance = self.dynamics.covariance(time), self.dynamics.mean(time, self.maturity)[0]
        slope = moments.xr / moments.xx
        left = moments.rr - slope * moments.xr
        width = np.sqrt(np.maximum(left, 1e-12 * moments.rr))
        return _Slice(distance, _log_density(distance, moments.xx), -slope * distance, width)

    def _basis(self, time: ndarray) -> tuple[ndarray, ndarray]:
        """The panel of each time, and the Lagrange polynomials there."""
        panel = np.clip(np.searchsorted(self.edges, time) - 1, 0, len(self.edges) - 2)
        low, high = np.sqrt(self.edges[panel]), np.sqrt(self.edges[panel + 1])
        share = (np.sqrt(time) - low) / (high - low)
        return panel, share[..., None] ** np.arange(_TIME_NODES) @ _radau()[1]

    def _onward(self, source: _Slice, lag: ndarray, target: _Slice) -> tuple[ndarray, ndarray]:
        """After a touch at each node of the rate: the mean of X, and that of r less its free mean."""
        kept, crossed, rate_kept = self.dynamics.response(lag)
        rate = source.centre[..., None] + source.width[..., None] * self.nodes
        distance = (target.distance - kept * source.distance)[..., None] + crossed[..., None] * rate
        return distance, rate_kept[..., None] * rate

    def _before(self, time: ndarray, edges: ndarray, order: int) -> tuple[ndarray, ndarray]:
        """Lags and weights back from each time. In the root of the lag the kernel is smooth; far out it is narrow."""
        last, dynamics = time.max(), self.dynamics
        drift = abs(dynamics.trend + dynamics.loading * dynamics.mean(last)[1]) + abs(dynamics.start) / last
        sharpness = last * max((drift / dynamics.volatility) ** 2, dynamics.pull, dynamics.reversion)
        halvings = np.arange(1, 2 + math.ceil(math.log2(1 + sharpness) / 2), 3 / max(self.per_decade, 3))
        roots = [np.sqrt(np.maximum(time - edges, 0)), np.sqrt(time) * 0.5**halvings]
        root, weights = gauss_panels(np.sort(np.concatenate(roots, axis=-1)), order)
        return root**2, 2 * root * weights

    def _until_horizon(self) -> tuple[ndarray, ndarray]:
        """A rule for the integral of g, with more edges wherever the free density changes fast."""
        scan = np.geomspace(self.edges[1] / 4, self.horizon, 2000)
        log_density = self._slice(scan).log_density
        change = np.abs(np.diff(np.sqrt(np.minimum(log_density.max() - log_density, 50))))
        marks = scan[1:][np.diff(np.floor(3 * np.cumsum(change)), prepend=0) > 0]
        early = self.edges[1] * 0.5 ** np.arange(1, 5)
        edges = np.unique(np.concatenate([self.edges, marks, early, np.sqrt(self.edges[1:] * self.edges[:-1])]))
        lag, weights = self._before(np.array([self.horizon]), edges, 8)
        return np.maximum(self.horizon - lag, 1e-300), weights

    def _solve_panel(self, number: int) -> None:
        low, high = np.sqrt(self.edges[number : number + 2])
        time = ((low + (high - low) * _radau()[0]) ** 2)[:, None]
        early = self.edges[1] * 0.5 ** np.arange(1, 5)
        lag, weights = self._before(time, np.concatenate([self.edges[: number + 1], early, [np.inf]]), 6)
        touch = np.maximum(time - lag, 1e-9 * self.edges[1])
        lag = np.maximum(lag, 1e-30 * time)
        kernel = self._kernel(touch, lag, time) * (weights / touch)[..., None]
        panel, basis = self._basis(touch)
        # Masses that are still unknown are 0, so this is the part of the earlier panels.
        known = np.einsum("ktsj,tsj->tk", kernel, np.einsum("tsp,tspj->tsj", basis, self.masses[panel]))
        own = (basis * (panel == number)[..., None]).transpose(0, 2, 1)
        matrix = (own @ kernel).transpose(1, 0, 2, 3).reshape(known.size, known.size)
        known[:, 0] -= 1
        try:
            self.masses[number] = np.linalg.solve(matrix, -known.reshape(-1)).reshape(known.shape)
        except np.linalg.LinAlgError:
            self.masses[number] = np.nan

    def _kernel(self, touch: ndarray, lag: ndarray, time: ndarray) -> ndarray:
        """Over (moment, time, touch, node): Hermite moments of r on X = 0, over the ratio of the free densities."""
        source, target, step = self._slice(touch), self._slice(time), self.dynamics.covariance(lag)
        distance, rate = self._onward(source, lag, target)
        log_ratio = (source.log_density - target.log_density)[..., None]
        moments = np.empty((len(self.nodes), *distance.shape))
        moments[0] = np.exp(_log_density(distance, step.xx[..., None]) + log_ratio)
        if len(self.nodes) > 1:
            slope = step.xr / step.xx
            score = (rate - slope[..., None] * distance - target.centre[..., None]) / target.width[..., None]
            missing = (1 - np.maximum(step.rr - slope * step.xr, 0) / target.width**2)[..., None]
            moments[1] = score * moments[0]
            for k in range(1, len(self.nodes) - 1):
                moments[k + 1] = (score * moments[k] - math.sqrt(k) * missing * moments[k - 1]) / math.sqrt(k + 1)
        return moments


def _log_density(mean: ndarray, variance: ndarray) -> ndarray:
    """Of a normal law at 0."""
    return -(mean**2 / variance + np.log(2 * np.pi * variance)) / 2
