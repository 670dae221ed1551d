"""Arithmetic on probabilities that are held as logs."""

import numpy as np
from numpy import ndarray


def log_complement(log_probability: ndarray) -> ndarray:
    """log(1 - p) from log p. A p that rounding has put above 1 counts as 1."""
    if isinstance(log_probability, float) and log_probability < -1:
        return np.log1p(-np.exp(log_probability))
    capped = np.minimum(log_probability, 0)
    return np.where(capped < -1, np.log1p(-np.exp(capped)), np.log(-np.expm1(capped)))
