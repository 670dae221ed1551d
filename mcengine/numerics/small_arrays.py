"""NumPy's own operations, by routes that give the same values and cost a fifth as much on one number or a few."""

import math

import numpy as np
from numpy import ndarray


def extremes(values: ndarray) -> tuple[float, float]:
    """The least and the greatest of some values, or NaN if one is."""
    if values.size == 1:
        return (only := values.item()), only
    return np.minimum.reduce(values, None), np.maximum.reduce(values, None)


def spread_over(values: ndarray, shape: tuple[int, ...]) -> ndarray:
    """`broadcast_to`, for values that are known to fit. Do not write to the result."""
    if values.shape == shape:
        return values
    return values.reshape(shape) if values.size == math.prod(shape) else np.broadcast_to(values, shape)


def clipped(values: ndarray, low: float, high: float) -> ndarray:
    if isinstance(values, float):
        return np.float64(low) if values < low else np.float64(high) if values > high else values
    return values.clip(low, high) if values.size > 256 else np.minimum(np.maximum(values, low), high)


def any_of(marks: ndarray | np.bool) -> bool:
    """Whether any is true, or not zero."""
    return bool(marks) if marks.size == 1 else bool(marks.any())


def all_of(marks: ndarray) -> bool:
    return bool(marks) if marks.size == 1 else bool(marks.all())
