"""KMV's empirical map from distance to default to default frequency."""

import numpy as np
from numpy import ndarray

MOST_KNOTS = 200


def fit_map(distance: ndarray, defaulted: ndarray) -> tuple[ndarray, ndarray]:
    """Knots of the falling curve that fits best: isotonic regression, each flat step placed at its median distance."""
    from scipy.optimize import isotonic_regression

    known = np.isfinite(distance)
    if not known.any():
        return np.zeros(0), np.zeros(0)
    distinct, places, counts = np.unique(distance[known], return_inverse=True, return_counts=True)
    fitted = isotonic_regression(np.bincount(places, defaulted[known]) / counts, weights=counts, increasing=False).x
    starts = np.flatnonzero(np.append(True, np.diff(fitted) < -1e-12))
    before = np.append(0, np.cumsum(counts))
    middles = (before[starts] + before[np.append(starts[1:], len(distinct))] - 1) / 2
    knots = distinct[np.searchsorted(before, middles, side="right") - 1]
    kept = np.unique(np.linspace(0, len(knots) - 1, MOST_KNOTS).round().astype(int))
    return knots[kept], fitted[starts][kept]


def apply_map(distance: ndarray, knots: ndarray, frequencies: ndarray) -> ndarray:
    """Straight between the knots, and level beyond them. NaN knots are padding."""
    real = ~np.isnan(knots)
    if not real.any():
        return np.full(np.shape(distance), np.nan)
    return np.where(np.isnan(distance), np.nan, np.interp(distance, knots[real], frequencies[real]))
