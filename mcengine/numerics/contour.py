"""Invert a moment generating function along a contour through its saddle point.

There the integrand is as small as the result, so a far tail keeps its relative accuracy. The contour is a hyperbola
that leans to the side where the integrand dies, with nodes spaced by sinh; on it the trapezoid rule converges
geometrically.
"""

from collections.abc import Callable

import numpy as np
from numpy import ndarray

# Called with offsets from the saddle (row, node) and the rows' indices (row, 1). It is about 1 at offset 0.
Integrand = Callable[[ndarray, ndarray], ndarray]

# Midway between the vertical, where the integrand oscillates, and 45 degrees, where a Gaussian stops decaying.
LEAN = np.pi / 8

_FIRST_NODES, _MOST_NODES = 24, 50_000
# Halving the step about squares the error, so the result is far better than this.
_AGREEMENT = 1e-9
_NEGLIGIBLE = 1e-16
_CACHE_SIZED = 8192


def integrate(integrand: Integrand, scale: ndarray, lean: ndarray) -> ndarray:
    """The integral upwards along the contour over 2πi. ``scale`` is the saddle's width; ``lean`` > 0 is rightwards."""
    across, up = np.sin(lean), np.cos(lean)

    def terms(rows: ndarray, positions: ndarray) -> ndarray:
        rows = rows[:, None]
        offsets, slopes = hyperbola(scale[rows], across[rows], up[rows], positions)
        return integrand(offsets, rows) * slopes

    return scale / np.pi * _trapezoid(terms, _reach(terms, scale.size))


def hyperbola(scale: ndarray, across: ndarray, up: ndarray, positions: ndarray) -> tuple[ndarray, ndarray]:
    """Offsets from the saddle, and their derivatives over i ``scale``, given the sine and the cosine of the lean."""
    grown = np.exp(positions)
    sinh, cosh = (grown - 1 / grown) / 2, (grown + 1 / grown) / 2
    return _complex(scale * across * (cosh - 1), scale * up * sinh), _complex(up * cosh, -across * sinh)


def _complex(real: ndarray, imaginary: ndarray) -> ndarray:
    result = np.empty(real.shape, complex)
    result.real, result.imag = real, imaginary
    return result


def _reach(terms: Integrand, size: int) -> ndarray:
    """How far along the contour the integrand matters."""
    reach, rows = np.full(size, 2.6), np.arange(size)
    while rows.size:
        matters = np.abs(terms(rows, reach[rows, None])[:, 0]) > _NEGLIGIBLE
        rows = rows[matters & (reach[rows] < 100)]
        reach[rows] *= 1.25
    return reach


def _trapezoid(terms: Integrand, reach: ndarray) -> ndarray:
    """Halve the step until two estimates agree. The lower half of the contour mirrors the upper."""

    def means(rows: ndarray, fractions: ndarray, weights: ndarray) -> ndarray:
        found, count = np.empty((2, rows.size)), max(1, _CACHE_SIZED // fractions.size)
        for first in range(0, rows.size, count):
            part = rows[first : first + count]
            values = terms(part, reach[part, None] * fractions).real * weights
            found[:, first : first + count] = values.sum(axis=1), np.abs(values).sum(axis=1)
        return found / fractions.size

    rows, nodes = np.arange(reach.size), _FIRST_NODES
    estimate, size = means(rows, np.arange(nodes) / nodes, np.append(0.5, np.ones(nodes - 1)))
    while rows.size and nodes < _MOST_NODES:
        change = (means(rows, (np.arange(nodes) + 0.5) / nodes, np.ones(nodes))[0] - estimate[rows]) / 2
        estimate[rows] += change
        rows, nodes = rows[np.abs(change) > _AGREEMENT * size[rows]], 2 * nodes
    return estimate * reach
