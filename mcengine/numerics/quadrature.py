"""Gauss-Legendre rules on panels that the caller places where its integrand changes."""

from functools import cache

import numpy as np
from numpy import ndarray
from numpy.polynomial.legendre import leggauss

_unit_rule = cache(leggauss)


def gauss_panels(edges: ndarray, order: int = 10) -> tuple[ndarray, ndarray]:
    """Nodes and weights between the edges, which rise along the last axis. Equal edges do no harm."""
    nodes, weights = _unit_rule(order)
    half = np.diff(edges)[..., None] / 2
    shape = (*edges.shape[:-1], -1)
    return (edges[..., :-1, None] + half * (1 + nodes)).reshape(shape), (half * weights).reshape(shape)


def graded(smallest: float, panels: int) -> ndarray:
    """Edges from 0 to 1 that crowd towards 0, for features of unknown scale there."""
    return np.append(0.0, np.geomspace(smallest, 1, panels))


def within(edges: list[ndarray], stop: ndarray) -> ndarray:
    """Several sets of edges over (row, edge), merged and kept between 0 and each row's ``stop``."""
    return np.sort(np.clip(np.nan_to_num(np.concatenate(edges, axis=-1)), 0, stop))
