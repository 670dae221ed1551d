"""Exact first-passage PDs of Brownian log assets whose drift and volatility change from period to period.

The law of the survivors is carried on Gauss-Legendre nodes. Within a period the path is a Brownian bridge of the full
variance, even where a stress fixes part of the move over the period.
"""

import math

import numpy as np

from mcengine.kernels.compile import inline, kernel, routine
from mcengine.kernels.elementary import exp, expm1
from mcengine.kernels.normal import PEAK_DENSITY, log_normal_tail, normal_cdf

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_PANEL = 2.0
_REACH = 9.0
"""Like `_PANEL`, in standard deviations."""
_MOST_PANELS = 1024


def passage_pds(
    start: np.ndarray, mean: np.ndarray, variance: np.ndarray, random: np.ndarray, floor: np.ndarray
) -> np.ndarray:
    """Over (firm, period), like all but `start`: the chance of default in each period.

    Heights are logs over the barrier. `random` is the part of the `variance` that a period's whole move has. A firm
    also defaults if it ends a period below the `floor`, which is 0 or more.
    """
    is_plain = (
        (mean == mean[:, -1:]) & (variance == variance[:, -1:]) & (random >= variance * (1 - 1e-12)) & (floor == 0)
    )
    settled = mean.shape[1] - np.cumprod(is_plain[:, ::-1], axis=1).sum(axis=1)
    spread = np.sqrt(np.maximum(random, 1e-12 * variance))
    law = tuple(np.ascontiguousarray(values) for values in (mean, variance, spread, floor))
    return np.clip(_recursion(start, law, settled, (_NODES + 1) / 2, _WEIGHTS / 2), 0, 1)


@kernel
def _recursion(
    start: np.ndarray, law: tuple, settled: np.ndarray, nodes: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """From its `settled` period on, a firm's law stays the same, and each node has a closed form."""
    mean, variance, spread, floor = law
    found, size = np.zeros(mean.shape), _MOST_PANELS * len(nodes)
    height, mass, work, after, moved = np.empty(size), np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    for firm in range(len(start)):
        if not start[firm] > 0:
            found[firm, 0] = 1.0
            continue
        height[0], mass[0], count, centre, whole = start[firm], 1.0, 1, start[firm], 0.0
        for period in range(settled[firm]):
            step = mean[firm, period], variance[firm, period], spread[firm, period]
            found[firm, period] = _lost(height[:count], mass, step, floor[firm, period], work)
            centre, whole = centre + step[0], math.hypot(whole, step[2])
            low = max(floor[firm, period], centre - _REACH * whole)
            finest = min(step[2], spread[firm, min(period + 1, mean.shape[1] - 1)])
            span = max(centre, low) + _REACH * whole - low
            panels = min(int(span / (_PANEL * finest)) + 1, _MOST_PANELS)
            for panel in range(panels):
                for node in range(len(nodes)):
                    after[panel * len(nodes) + node] = low + span * (panel + nodes[node]) / panels
            _move(height[:count], mass, step, after[: panels * len(nodes)], moved)
            count = panels * len(nodes)
            for node in range(count):
                height[node], mass[node] = after[node], moved[node] * weights[node % len(nodes)] * span / panels
        before = 0.0
        for period in range(settled[firm], mean.shape[1]):
            length = period + 1 - settled[firm]
            step = length * mean[firm, period], length * variance[firm, period], length**0.5 * spread[firm, period]
            lost = _lost(height[:count], mass, step, 0.0, work)
            found[firm, period], before = lost - before, lost
    return found


@inline
def _chance(height: float, step: tuple, floor: float) -> float:
    """Of ending below the floor, or else above it after a touch."""
    mean, variance, spread = step
    rate, end = 2 * height / variance, height + mean
    above = log_normal_tail((floor - end) / spread + rate * spread)
    return normal_cdf((floor - end) / spread) + exp(min(above + rate * (0.5 * rate * spread * spread - end), 0.0))


@routine
def _lost(height: np.ndarray, mass: np.ndarray, step: tuple, floor: float, work: np.ndarray) -> float:
    for node in range(len(height)):
        work[node] = mass[node] * _chance(height[node], step, floor)
    total = 0.0
    for node in range(len(height)):
        total += work[node]
    return total


@routine
def _move(height: np.ndarray, mass: np.ndarray, step: tuple, after: np.ndarray, density: np.ndarray) -> None:
    """The survivors' density at the heights `after`. Both sets of heights rise."""
    mean, variance, spread = step
    first, last = 0, 0
    for node in range(len(after)):
        density[node] = 0.0
    for source in range(len(height)):
        end, rate, weight = height[source] + mean, 2 * height[source] / variance, mass[source] * PEAK_DENSITY / spread
        while first < len(after) and after[first] < end - _REACH * spread:
            first += 1
        while last < len(after) and after[last] < end + _REACH * spread:
            last += 1
        near, found = after[first:last], density[first:last]
        for node in range(len(near)):
            found[node] -= weight * exp(-0.5 * ((near[node] - end) / spread) ** 2) * expm1(-rate * near[node])
