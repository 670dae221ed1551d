"""A tile of simulated paths, and what is known about them between their dates."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


class Jumps(NamedTuple):
    """Both over (jump, path). Times rise, and those in the last row lie beyond the last date."""

    time: np.ndarray
    size: np.ndarray


class Touches(NamedTuple):
    """Falling levels; and over (level, path), the first monitored date at or below each, and the value then."""

    levels: np.ndarray
    time: np.ndarray
    """It starts infinite."""
    value: np.ndarray


@dataclass(frozen=True)
class Bridge:
    """Between dates and jumps, `position(log_asset)` moves as a Brownian bridge."""

    variance: np.ndarray
    """Of each step."""
    scale: np.ndarray
    """Each path's own multiple of the standard deviation."""
    jumps: Jumps | None = None
    position: Callable[[np.ndarray], np.ndarray] = np.asarray
    """Rising, and 0 at 0."""
    correct: Callable[[np.ndarray, np.ndarray, np.ndarray], None] | None = None
    """Given falling barriers and the positions, it amends the exponential draws that say how deep each step dips."""


@dataclass(frozen=True)
class Walk:
    log_asset: np.ndarray
    """Over (time after 0, path); minus infinity once assets are absorbed at zero."""
    bridge: Callable[[], Bridge] | None
    """Called only for first passage."""
    log_weight: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None
    """Under a tilt, the log likelihood ratio of each path when stopped at (time, log_asset)."""
    state: np.ndarray | None = None
    """What else the future depends on, if anything, in the shape of `log_asset`."""
