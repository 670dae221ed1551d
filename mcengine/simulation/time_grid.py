"""The time grid, and a floor under it for models whose default time is only right on short steps."""

import math
from collections.abc import Iterable

import numpy as np

from mcengine.errors import InputError
from mcengine.simulation.sampler import Dates, Sampler

MAX_STEPS = 200_000
"""The most dates and expected jumps on one path."""
_MOST_ADDED_STEPS = 20_000
_SAME_TIME = 1e-12


def dates_for(horizons: Iterable[float], steps_per_year: float | None) -> Dates:
    """The horizons, and with `steps_per_year` the grid up to the last of them."""
    ends = np.unique(np.array(list(horizons), dtype=float))
    if steps_per_year is None:
        return Dates(np.append(0.0, ends), np.zeros(len(ends), dtype=bool))
    grid = np.arange(1, math.floor(ends[-1] * steps_per_year * (1 + _SAME_TIME)) + 1) / steps_per_year
    # A horizon such as 1/3 stands in for the date that it misses by rounding.
    nearest = np.rint(ends * steps_per_year)
    on_grid = (np.abs(ends * steps_per_year - nearest) < _SAME_TIME * nearest) & (nearest <= len(grid))
    grid[nearest[on_grid].astype(int) - 1] = ends[on_grid]
    times = np.union1d(grid, ends)
    return Dates(np.append(0.0, times), np.isin(times, grid))


def check_paths(sampler: Sampler, horizon: float, steps_per_year: float | None) -> None:
    """Refuse paths that are too long, or that the sampler cannot compute."""
    sampler.check(horizon)
    jumps = sampler.events(horizon)
    steps = horizon * (steps_per_year or 0)
    if steps > MAX_STEPS:
        raise InputError(
            f"horizon = {horizon:g} at steps_per_year = {steps_per_year:g} makes {steps:,.0f} steps a path, and the "
            f"limit is {MAX_STEPS:,}. Lower steps_per_year or the horizon."
        )
    if steps + jumps > MAX_STEPS:
        raise InputError(
            f"jump_rate = {jumps / horizon:g} over horizon = {horizon:g} makes about {steps + jumps:,.0f} jumps and "
            f"steps a path, and the limit is {MAX_STEPS:,}. Lower jump_rate or the horizon."
        )


def refined(times: np.ndarray, steps_per_year: float | np.ndarray) -> np.ndarray:
    """The times, with every step that is too long cut into equal parts."""
    parts = np.maximum(np.ceil(np.diff(times) * steps_per_year - 1e-9), 1).astype(int)
    places = np.append(0, np.cumsum(parts))
    return np.interp(np.arange(places[-1] + 1), places, times)


def scan_times(horizon: float) -> np.ndarray:
    """Forty to each tenfold, from a few microseconds to just past the horizon. A longer horizon extends them."""
    last = math.ceil(40 * math.log10(horizon))
    return 10 ** (np.arange(min(-520, last - 40), last + 2) / 40)


def graded_times(times: np.ndarray, scan: np.ndarray, steps_per_year: np.ndarray) -> np.ndarray:
    """The times, with steps cut to keep to a pace that varies, and is given at the times of `scan`."""
    pace, scan = np.maximum(steps_per_year, 1e-6), np.append(0.0, scan)
    counts = np.append(0.0, np.cumsum(np.diff(scan) * pace))
    counts *= min(1.0, _MOST_ADDED_STEPS / counts[-1])
    at_times = np.interp(times, scan, counts)
    added = np.setdiff1d(refined(at_times, 1), at_times)
    return np.union1d(times, np.interp(added, counts, scan))


def check_floor(steps_per_year: float, horizon: float, causes: str) -> None:
    steps = steps_per_year * horizon
    if not math.isfinite(steps) or steps > MAX_STEPS / 2:
        raise InputError(
            f"{causes} over horizon = {horizon:g} needs {steps:,.0f} steps a path, and the limit is "
            f"{MAX_STEPS // 2:,}. Lower those or the horizon, or use the closed form."
        )
