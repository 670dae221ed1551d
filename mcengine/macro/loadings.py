"""Loadings on indices, by least squares for each firm over the periods in which it has a return."""

from typing import NamedTuple

import numpy as np

from mcengine.macro.least_squares import first_redundant, quadratic, with_constant

SPARE_RETURNS = 10
"""The fewest beyond one for each index."""


class Loadings(NamedTuple):
    """Over firms, with NaN for those that cannot be fitted."""

    values: np.ndarray
    """Over (firm, index): the slopes, with the returns and the indices each in its own standard deviation."""
    errors: np.ndarray
    r_squared: np.ndarray
    correlation: np.ndarray
    """Between the indices."""
    residuals: np.ndarray
    """Over (firm, period), of variance 1; and 0 where there is no return."""


def fit_loadings(returns: np.ndarray, indices: np.ndarray) -> Loadings:
    """`returns` is over (firm, period), with NaN in its gaps, and `indices` over (period, index)."""
    scores, count = (indices - indices.mean(0)) / indices.std(0), indices.shape[1]
    correlation, present = np.einsum("pi,pj->ij", scores, scores) / len(scores), ~np.isnan(returns)
    slopes, errors = np.full((2, len(returns), count), np.nan)
    variance, residuals = np.full(len(returns), np.nan), np.zeros(returns.shape)
    # Firms with the same gaps share one design.
    patterns = np.unique(np.packbits(present, axis=1), axis=0, return_inverse=True)[1].ravel()
    for firms in np.split(np.argsort(patterns, kind="stable"), np.cumsum(np.bincount(patterns))[:-1]):
        periods = np.flatnonzero(present[firms[0]])
        design, own = with_constant(scores[periods]), returns[np.ix_(firms, periods)]
        if len(periods) < count + SPARE_RETURNS or first_redundant(design) is not None:
            continue
        inverse = np.linalg.inv(np.einsum("pi,pj->ij", design, design))
        fitted = np.einsum("ij,fj->fi", inverse, np.einsum("fp,pj->fj", own, design))
        misses = own - np.einsum("fi,pi->fp", fitted, design)
        slopes[firms], variance[firms] = fitted[:, 1:], np.where(np.ptp(own, axis=1) > 0, (misses**2).mean(1), np.nan)
        errors[firms] = np.sqrt(np.outer(variance[firms], np.diag(inverse)[1:]) / (1 - (count + 1) / len(periods)))
        residuals[np.ix_(firms, periods)] = misses / np.maximum(misses.std(1, keepdims=True), 1e-300)
    explained = quadratic(slopes, correlation)
    deviation = np.sqrt(explained + variance)[:, None]
    return Loadings(slopes / deviation, errors / deviation, explained / (explained + variance), correlation, residuals)
