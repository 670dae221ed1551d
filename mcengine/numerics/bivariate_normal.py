"""The bivariate normal distribution function, with relative accuracy however small it is."""

import numpy as np
from numpy import ndarray
from scipy.special import log_ndtr

from mcengine.numerics.logarithms import log_complement
from mcengine.numerics.quadrature import gauss_panels

# Panels end where the integrand's Gaussian factor has fallen by e to these powers, and on a grid for its other factor.
_DROPS = np.array([0, 1e-4, 1e-3, 0.01, 0.1, 0.4, 1, 2, 4, 7, 11, 16, 22, 29, 37, 46])
_GRID = np.concatenate([np.arange(-44, -8, 3), np.arange(-8, 20)])


def log_bivariate_normal(first: ndarray, second: ndarray, correlation: ndarray) -> ndarray:
    """log P(X <= first, Y <= second), for flat arrays.

    This is the value at correlation -1 plus the integral of the density over the correlation (Plackett), and both
    are positive. With correlation tanh u, the density is exp(-(h² + k²) / 4 - A e^(-2u) - B e^(2u)) / (2π cosh u).
    """
    low, high = log_ndtr(np.minimum(first, second)), log_ndtr(-np.maximum(first, second))
    opposed = low + log_complement(high - low)
    stop = np.clip(np.arctanh(correlation), _GRID[0], 40)[:, None]
    a, b = (np.maximum((first + sign * second) ** 2 / 8, 1e-100)[:, None] for sign in (1, -1))

    def exponent(u: ndarray) -> ndarray:
        return a * np.exp(-2 * u) + b * np.exp(2 * u)

    least = exponent(np.minimum(np.log(a / b) / 4, stop))
    level = least + _DROPS
    root = level + np.sqrt(np.maximum(level**2 - 4 * a * b, 0))
    edges = [np.log(2 * a / root) / 2, np.log(root / (2 * b)) / 2, np.minimum(_GRID, stop), stop]
    u, weights = gauss_panels(np.sort(np.clip(np.concatenate(edges, axis=1), _GRID[0], stop)))
    area = np.sum(weights * np.exp(np.minimum(least - exponent(u), 0)) / np.cosh(u), axis=1) / (2 * np.pi)
    return np.minimum(np.logaddexp(opposed, np.log(area) - least[:, 0] - (first**2 + second**2) / 4), low)
