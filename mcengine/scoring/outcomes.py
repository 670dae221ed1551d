"""Whether each dated forecast was followed by a default within its horizon."""

from enum import IntEnum

import numpy as np
import pandas as pd

_DAYS_PER_YEAR = 365.25


class Outcome(IntEnum):
    SURVIVED = 0
    DEFAULTED = 1
    HORIZON_NOT_OVER = 2
    ALREADY_IN_DEFAULT = 3


def horizon_ends(days: np.ndarray, horizon: float) -> np.ndarray:
    """Whole months follow the calendar, so a year after 30 June is 30 June."""
    months = round(12 * horizon)
    if abs(months - 12 * horizon) > 1e-9:
        return days + np.timedelta64(round(horizon * _DAYS_PER_YEAR), "D")
    distinct, places = np.unique(days, return_inverse=True)
    ends = pd.DatetimeIndex(distinct.astype("datetime64[s]")) + pd.DateOffset(months=months)
    return ends.to_numpy().astype("datetime64[D]")[places].reshape(days.shape)


def outcomes(days: np.ndarray, default_days: np.ndarray, horizon: float, observed_until: np.datetime64) -> np.ndarray:
    """`default_days` is NaT for a firm that never defaulted. Defaults after `observed_until` are not yet known."""
    ends = horizon_ends(days, horizon)
    conditions = [default_days <= days, default_days <= np.minimum(ends, observed_until), ends <= observed_until]
    known = [Outcome.ALREADY_IN_DEFAULT, Outcome.DEFAULTED, Outcome.SURVIVED]
    return np.select(conditions, known, Outcome.HORIZON_NOT_OVER).astype(np.int8)
