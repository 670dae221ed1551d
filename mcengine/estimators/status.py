"""How a fit ended."""

from enum import IntEnum

import numpy as np
from numpy.typing import ArrayLike


class Status(IntEnum):
    """Stored as int8 in users' results, so a number never changes its meaning."""

    OK = 0
    # Flags: the fit keeps its values.
    AT_BOUND = 1
    NOT_IDENTIFIED = 2
    # Failures: every value is NaN.
    NOT_CONVERGED = 3
    TOO_FEW_OBSERVATIONS = 4
    CONSTANT_EQUITY = 5
    MISSING_EQUITY = 6
    MISSING_DEBT = 7
    MISSING_RATE = 8
    MISSING_MATURITY = 9
    MISSING_EQUITY_VOLATILITY = 10
    BAD_EQUITY = 11
    BAD_DEBT = 12
    BAD_RATE = 13
    BAD_MATURITY = 14
    BAD_EQUITY_VOLATILITY = 15
    ESTIMATOR_RAISED = 16
    MISSING_TOTAL_ASSETS = 17
    MISSING_OTHER_LIABILITIES = 18
    MISSING_PAYOUT = 19
    MISSING_FIXED = 20
    BAD_TOTAL_ASSETS = 21
    BAD_OTHER_LIABILITIES = 22
    BAD_PAYOUT = 23
    BAD_FIXED = 24
    BAD_SHARES = 25


# NumPy takes five times as long to compare an array with a member of an enum.
OK = np.int8(Status.OK)
_FIRST_FAILURE = np.int8(Status.NOT_CONVERGED)


def failed(status: ArrayLike) -> np.ndarray:
    """Which fits have no values."""
    return np.asarray(status) >= _FIRST_FAILURE
