"""Ordinary least squares. Sums go through `einsum`, whose bits, unlike BLAS's, do not depend on threads."""

from dataclasses import dataclass

import numpy as np

_COLLINEAR = 1e-7
_FAR, _MISFIT = 6, 3
"""In standard deviations: of a driver from its mean, and of a response from its prediction."""


@dataclass(frozen=True)
class Regression:
    coefficients: np.ndarray
    inverse: np.ndarray
    """Of the design's cross products."""
    residuals: np.ndarray

    @classmethod
    def of(cls, design: np.ndarray, response: np.ndarray) -> "Regression":
        """`design` is over (period, term)."""
        sizes = np.sqrt((design**2).sum(0))
        basis, triangle = np.linalg.qr(design / sizes)
        root = np.linalg.inv(triangle) / sizes[:, None]
        coefficients = times(root, times(basis.T, response))
        return cls(coefficients, np.einsum("ik,jk->ij", root, root), response - times(design, coefficients))

    @property
    def freedom(self) -> int:
        return len(self.residuals) - len(self.coefficients)

    @property
    def variance(self) -> float:
        return float((self.residuals**2).sum() / self.freedom)

    @property
    def covariance(self) -> np.ndarray:
        return self.variance * self.inverse

    def influence(self, design: np.ndarray) -> np.ndarray:
        """Cook's distance of each period. Above 1, leaving it out moves the coefficients well beyond their errors."""
        leverage = np.minimum(quadratic(design, self.inverse), 1 - 1e-9)
        return self.residuals**2 * leverage / ((1 - leverage) ** 2 * len(self.coefficients) * (self.variance or 1))


def times(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return np.einsum("...j,j->...", matrix, vector)


def quadratic(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    return np.einsum("...i,ij,...j->...", rows, matrix, rows)


def with_constant(drivers: np.ndarray) -> np.ndarray:
    """From (period, driver) to (period, term), the constant first."""
    return np.column_stack([np.ones(len(drivers)), drivers])


def first_redundant(design: np.ndarray) -> int | None:
    """The first column that those before it determine."""
    sizes = np.sqrt((design**2).sum(0))
    triangle = np.linalg.qr(design / np.where(sizes > 0, sizes, 1), mode="r")
    redundant = abs(np.diag(triangle)) < _COLLINEAR
    return int(redundant.argmax()) if redundant.any() else None


def stray_periods(drivers: np.ndarray, others: np.ndarray, response: np.ndarray) -> np.ndarray:
    """Marks the periods in which a driver went far beyond all its other values, and the response did not follow.

    A few such periods, as in the lockdowns of 2020, would flatten the slopes. One whose response went further than
    predicted is never marked. `others` holds the rest of the design, with its constant.
    """
    design, usual = np.column_stack([drivers, others]), np.ones(len(response), bool)
    spare = len(response) - design.shape[1]
    for _ in range(min(len(response) // 10, spare // 4)):
        offsets = drivers[usual] - drivers[usual].mean(0)
        count, squares = len(offsets), (offsets**2).sum(0)
        # Each value against the mean and the deviation of the others.
        rest = np.maximum(squares - offsets**2 * count / (count - 1), 0) / (count - 2)
        excess = (abs(offsets) * count / (count - 1) - _FAR * np.sqrt(rest)) / np.sqrt(squares)
        if excess.max() <= 0:
            break
        usual[np.flatnonzero(usual)[excess.max(1).argmax()]] = False
        if first_redundant(design[usual]) is not None:  # a driver that only marks those periods
            return np.zeros(len(response), bool)
    if usual.all():
        return ~usual
    fit = Regression.of(design[usual], response[usual])
    effect = times(drivers - drivers[usual].mean(0), fit.coefficients[: drivers.shape[1]])
    shortfall = np.sign(effect) * (times(design, fit.coefficients) - response)
    return ~usual & (shortfall > _MISFIT * np.sqrt(fit.variance * (1 + quadratic(design, fit.inverse))))
