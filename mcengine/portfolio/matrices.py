"""Correlation matrices: checking one, finding the nearest valid one, and estimating one from returns."""

from collections.abc import Sequence

import numpy as np

from mcengine.errors import InputError

_ROUNDING = 1e-9
_ASYMMETRY = 1e-6
_MOST_SWEEPS = 500


def checked_entries(matrix: np.ndarray, labels: Sequence[str], name: str) -> np.ndarray:
    """A symmetric matrix with a unit diagonal. Either triangle may be left blank."""
    matrix = np.where(np.isnan(matrix), matrix.T, matrix)
    faults = (
        (np.isnan(matrix), "a correlation is needed there. Fill it in"),
        (abs(matrix) > 1 + _ROUNDING, "a correlation lies from -1 to 1. Give fractions, and not covariances"),
        (np.diag(abs(np.diag(matrix) - 1) > _ASYMMETRY), "the diagonal must be 1. Give correlations, not covariances"),
        (abs(matrix - matrix.T) > _ASYMMETRY, "it differs from its mirror image. Make the matrix symmetric"),
    )
    for bad, rule in faults:
        if bad.any():
            row, column = np.argwhere(bad)[0]
            raise InputError(
                f"{name}, row {labels[row]!r}, column {labels[column]!r} is {matrix[row, column]:g}: {rule}."
            )
    return _unit_diagonal((matrix + matrix.T) / 2)


def first_indefinite_row(matrix: np.ndarray) -> int | None:
    """The first row that cannot hold together with those above it, or None if the matrix is positive semi-definite."""

    def holds(rows: int) -> bool:
        return bool(np.linalg.eigvalsh(matrix[:rows, :rows])[0] >= -_ROUNDING * len(matrix))

    low, high = 1, len(matrix)
    if not high or holds(high):
        return None
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if holds(middle) else (low, middle)
    return high - 1


def nearest_valid(current: np.ndarray) -> np.ndarray:
    """By Higham's alternating projections, from a matrix that `checked_entries` has passed."""
    correction = np.zeros_like(current)
    for _ in range(_MOST_SWEEPS):
        shifted = current - correction
        eigenvalues, vectors = np.linalg.eigh(shifted)
        definite = vectors * np.maximum(eigenvalues, 0) @ vectors.T
        correction, current = definite - shifted, _unit_diagonal(definite)
        if abs(np.diag(definite) - 1).max() < _ROUNDING:
            break
    scale = np.sqrt(np.diag(definite))
    return _unit_diagonal(np.clip((definite + definite.T) / 2 / np.outer(scale, scale), -1, 1))


def correlation_of_returns(returns: np.ndarray) -> np.ndarray:
    """From returns over (day, firm). A missing day counts as an average one, which keeps the matrix valid."""
    centred = np.nan_to_num(returns - np.nanmean(returns, axis=0))
    scaled = centred / np.maximum(np.sqrt((centred**2).sum(0)), 1e-300)
    return _unit_diagonal(np.clip(scaled.T @ scaled, -1, 1))


def _unit_diagonal(matrix: np.ndarray) -> np.ndarray:
    matrix = matrix.copy()
    np.fill_diagonal(matrix, 1.0)
    return matrix
