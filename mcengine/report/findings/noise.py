"""What Monte Carlo error leaves undecided."""

import numpy as np
from scipy.special import ndtri

from mcengine.numerics.confidence import Z_95

RESOLUTION = 1e-9
"""Exact figures that differ by a smaller share differ by rounding."""


def leaders(values: np.ndarray, *errors: np.ndarray) -> list[int]:
    """The place of the greatest value, then those of the values that it does not clearly exceed.

    Each of `errors` holds standard errors of the values, or of their differences from one common figure. The sum of two
    bounds the error of their gap, however they are correlated.
    """
    order = np.argsort(-values, kind="stable")
    top = order[0]
    bound = np.fmin.reduce([error + error[top] for error in errors])
    is_behind = values[top] - values > Z_95 * bound + RESOLUTION * abs(values[top])
    return [int(place) for place in order if not is_behind[place]]


def threshold(comparisons: int) -> float:
    """The standard errors that chance alone exceeds, in any of so many comparisons, at most one time in twenty."""
    return float(-ndtri(0.025 / max(comparisons, 1)))
