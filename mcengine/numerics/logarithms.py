"""Arithmetic on probabilities that are held as logs."""

import numpy as np
from numpy import ndarray


def log_complement(log_probability: ndarray) -> ndarray:
    """log(1 - p) from log p. A p that rounding has put above 1 counts as 1."""
    capped = np.minimum(log_probability, 0)
    return np.where(capped < -1, np.log1p(-np.exp(capped)), np.log(-np.expm1(capped)))
