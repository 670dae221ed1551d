"""Choosing the strength of an exponential tilt for importance sampling."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

LogWeight = Callable[[np.ndarray, float, np.ndarray], np.ndarray]
"""(strength, level, time) -> the log likelihood ratio of a path that stands at that level then. It broadcasts."""


@dataclass(frozen=True)
class Aim:
    """The default that a tilt is to make common, in the coordinates of a walk."""

    horizon: float
    final_level: float
    """Default if the walk ends at or below this."""
    barrier: float | None
    """Default also if it touches this, which lies below 0."""
    earliest: float
    """The first time at which a touch counts."""


def best_tilt(aim: Aim, log_weight: LogWeight) -> tuple[float, float]:
    """The strength that minimises a bound on the estimator's second moment, and the largest log weight under it.

    A default's weight is greatest at the edge of the event, and the least such weight over all strengths bounds the
    probability (Chernoff). Their product bounds the second moment. With two ways to default, the worse one counts.
    """
    ways = [(aim.final_level, np.array([aim.horizon]))]
    if aim.barrier is not None:
        ways.append((aim.barrier, np.linspace(aim.earliest, aim.horizon, 65)))

    def largest(strength: np.ndarray) -> np.ndarray:
        """Over (way, strength)."""
        with np.errstate(all="ignore"):
            found = np.array([log_weight(strength[:, None], level, times).max(axis=1) for level, times in ways])
        return np.where(np.isnan(found), np.inf, found)

    chances = np.array([[minimum(lambda s, way=way: largest(s)[way])[1]] for way in range(len(ways))])  # type: ignore[misc]
    possible = chances[:, 0] > -np.inf
    if not possible.any() or chances.max() >= 0:
        return 0.0, 0.0
    strength, _ = minimum(lambda s: (largest(s)[possible] + chances[possible]).max(axis=0))
    return strength, float(largest(np.array([strength])).max())


def minimum(function: Callable[[np.ndarray], np.ndarray]) -> tuple[float, float]:
    """The least point of a function with one dip over the positive numbers, by ever finer scans."""
    low, high = 1e-10, 1e14
    for _ in range(4):
        points = np.geomspace(low, high, 65)
        values = function(points)
        best = int(np.argmin(values))
        low, high = points[max(best - 1, 0)], points[min(best + 1, 64)]
    return float(points[best]), float(values[best])
