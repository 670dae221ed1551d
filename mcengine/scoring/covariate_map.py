"""The empirical map with covariates: a logistic regression of default on the distance to default and further terms."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray
from scipy.special import expit, logit

PRIOR_WIDTH = 5.0
"""Of each coefficient's normal prior, in log odds per standard deviation of its term. It keeps a fit finite."""
_CLIPPED_SHARE = 0.001
_CUTS_PER_ROUND = 200
_SLACK = 1e-6
_MOST_VALUES_FOR_BLAS = 400_000
"""OpenBLAS shares a longer product among its threads, so its bits would differ between the client and a worker."""


@dataclass(frozen=True)
class CovariateMap:
    """All but the intercept are by term, in the term's own unit. The first term is the distance to default."""

    intercept: ndarray
    coefficient: ndarray
    floor: ndarray
    cap: ndarray
    fill: ndarray

    def held(self, terms: ndarray) -> ndarray:
        """Terms, along the last axis, within the range that was seen. A missing one takes the median."""
        return np.clip(np.where(np.isnan(terms), self.fill, terms), self.floor, self.cap)

    def __call__(self, terms: ndarray) -> ndarray:
        probability = expit(self.intercept + (self.held(terms) * self.coefficient).sum(axis=-1))
        return np.where(np.isnan(terms[..., 0]), np.nan, probability)


def fit_covariate_map(terms: ndarray, defaulted: ndarray) -> CovariateMap:
    """`terms` is over (row, term). The rows must hold both a default and a survival."""
    from scipy.optimize import minimize

    floor, fill, cap = np.transpose([_range_of(column) for column in terms.T])
    design, mean, spread = _standardised(CovariateMap(np.zeros(()), 0 * fill, floor, cap, fill).held(terms))
    precision, sign = _precision(design), 1 - 2.0 * defaulted

    def loss(weights: ndarray) -> tuple[float, ndarray]:
        odds, pull = _product(design, weights), precision * weights
        slope = _product(expit(odds) - defaulted, design)
        return np.logaddexp(0, sign * odds).sum() + pull @ weights / 2, slope + pull

    def curvature(weights: ndarray) -> ndarray:
        return _information(design, expit(_product(design, weights)))

    start = np.append(logit(defaulted.mean()), np.zeros(len(fill)))
    weights = minimize(loss, start, jac=True, hess=curvature, method="trust-exact", options={"gtol": 1e-6}).x
    coefficient = weights[1:] / spread
    return CovariateMap(weights[0] - coefficient @ mean, coefficient, floor, cap, fill)


def coefficient_errors(fitted: CovariateMap, terms: ndarray, defaulted: ndarray, firm: ndarray) -> ndarray:
    """The sandwich estimate, with each firm's rows as one cluster. NaN for a term that never varies."""
    design, _, spread = _standardised(fitted.held(terms))
    probability = fitted(terms)
    by_firm = np.array([np.bincount(firm, (defaulted - probability) * column) for column in design.T])
    influence = np.linalg.solve(_information(design, probability), by_firm)
    return np.where(np.isinf(spread), np.nan, np.sqrt((influence[1:] ** 2).sum(axis=1)) / spread)


def is_separated(fitted: CovariateMap, terms: ndarray, defaulted: ndarray) -> bool:
    """Whether some plane has no default on one side and no survival on the other, so that the likelihood has no peak.

    That is a linear programme with a constraint for each row. Few of them bind, so they are added as they are broken.
    """
    from scipy.optimize import linprog

    signed = _standardised(fitted.held(terms))[0] * (2.0 * defaulted - 1)[:, None]
    gain, rows = signed.sum(axis=0), np.zeros(1, int)
    while True:
        margin = signed @ linprog(-gain, -signed[rows], np.zeros(len(rows)), bounds=(-1, 1)).x
        broken = np.setdiff1d(np.flatnonzero(margin < -_SLACK), rows)
        if not broken.size:
            return bool(margin.max() > 100 * _SLACK)
        rows = np.append(rows, broken[np.argsort(margin[broken])[:_CUTS_PER_ROUND]])


def _range_of(column: ndarray) -> ndarray:
    finite = column[np.isfinite(column)]
    return np.quantile(finite, [_CLIPPED_SHARE, 0.5, 1 - _CLIPPED_SHARE]) if finite.size else np.zeros(3)


def _standardised(terms: ndarray) -> tuple[ndarray, ndarray, ndarray]:
    """With a first column of ones. A term that never varies becomes 0."""
    mean, spread = terms.mean(axis=0), np.where(np.ptp(terms, axis=0) > 0, terms.std(axis=0), np.inf)
    design = np.column_stack([np.ones(len(terms)), (terms - mean) / spread])
    return design if design.size <= _MOST_VALUES_FOR_BLAS else np.asfortranarray(design), mean, spread


def _product(left: ndarray, right: ndarray) -> ndarray:
    if max(left.size, right.size) <= _MOST_VALUES_FOR_BLAS:
        return left @ right
    return np.einsum(f"{'ij'[-left.ndim :]},{'jk'[: right.ndim]}", left, right)


def _precision(design: ndarray) -> ndarray:
    """The intercept is free, so that the mean PD is the default rate."""
    return np.append(0, np.full(design.shape[1] - 1, PRIOR_WIDTH**-2))


def _information(design: ndarray, probability: ndarray) -> ndarray:
    return _product(design.T * (probability * (1 - probability)), design) + np.diag(_precision(design))
