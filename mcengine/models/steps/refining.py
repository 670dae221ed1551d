"""A floor under the time grid, for models whose default time is only right on short steps."""

import math

import numpy as np

from mcengine.errors import InputError
from mcengine.models.steps.dates import MAX_STEPS


def refined(times: np.ndarray, steps_per_year: float) -> np.ndarray:
    """The times, with every step that is too long cut into equal parts."""
    parts = np.maximum(np.ceil(np.diff(times) * steps_per_year - 1e-9), 1).astype(int)
    places = np.append(0, np.cumsum(parts))
    return np.interp(np.arange(places[-1] + 1), places, times)


def check_floor(steps_per_year: float, horizon: float, causes: str) -> None:
    steps = steps_per_year * horizon
    if not math.isfinite(steps) or steps > MAX_STEPS / 2:
        raise InputError(
            f"{causes} over horizon = {horizon:g} needs {steps:,.0f} steps a path, and the limit is "
            f"{MAX_STEPS // 2:,}. Lower those or the horizon, or use the closed form."
        )
