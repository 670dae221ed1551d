"""Which of a firm's rows each date's fit is made from."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mcengine.errors import InputError
from mcengine.estimators.status import OK, Status
from mcengine.studies.calibration.inputs.market import Market
from mcengine.studies.calibration.scenario import Scenario
from mcengine.tables.histories import keys_of

FRESH_DAYS = 10
"""A value stands for a later date for this long, which spans the longest holidays of exchanges."""
_PERIODS = {"day": "D", "week": "W", "month": "M", "quarter": "Q", "year": "Y"}


@dataclass(frozen=True)
class Windows:
    """Over (firm, date): the rows from `start` up to `stop`, and a status that is OK where a fit can be tried."""

    start: np.ndarray
    stop: np.ndarray
    status: np.ndarray


@dataclass(frozen=True)
class WindowRule:
    """What the windows take from the whole market. With it, each firm's can be planned from its own rows."""

    dates: np.ndarray
    earliest_fresh: np.ndarray
    rows: int
    least_returns: int

    @classmethod
    def of(cls, market: Market, scenario: Scenario, dates: np.ndarray) -> "WindowRule":
        rows = 1 if market.is_snapshot else scenario.window + 1 if scenario.window else len(market.day)
        return cls(dates, _earliest_fresh(market, scenario, dates), rows, least_returns(scenario))


def fit_dates(market: Market, scenario: Scenario) -> np.ndarray:
    """The dates given; or the last day with data in each period, from the first on which any window is full."""
    if scenario.dates:
        return np.sort(np.array(scenario.dates, "datetime64[D]"))
    every = _every(market, scenario)
    if every is None:
        return market.day.max(keepdims=True)
    days = np.sort(pd.unique(market.day.view(np.int64))).view(market.day.dtype)
    ends = days[np.append(np.diff(_period_starts(days, every)).astype(bool), True)]
    returns = 0 if market.is_snapshot else least_returns(scenario) or 2
    counts = np.diff(market.offsets)
    if counts.max() <= returns:
        key = "min_window" if scenario.min_window else "window"
        raise InputError(
            f"{key} = {returns} needs {returns + 1:,} equity values, and no firm has more than {counts.max():,}. "
            "Lower it, or leave out window and every to fit the whole series."
        )
    return ends[ends >= market.day[market.offsets[:-1][counts > returns] + returns].min()]


def _every(market: Market, scenario: Scenario) -> str | None:
    """None stands for one fit of each whole series, or for the dates given."""
    if scenario.every or scenario.dates:
        return scenario.every
    return "day" if market.is_snapshot else "month" if scenario.window else None


def least_returns(scenario: Scenario) -> int:
    return scenario.min_window or scenario.window or 0


def _period_starts(days: np.ndarray, every: str) -> np.ndarray:
    if every == "day":
        return days
    return pd.DatetimeIndex(days).to_period(_PERIODS[every]).start_time.to_numpy().astype("datetime64[D]")


def plan_windows(market: Market, rule: WindowRule) -> Windows:
    first = market.offsets[:-1, None]
    stop = np.searchsorted(market.keys, keys_of(np.arange(len(market.firms))[:, None], rule.dates), side="right")
    is_listed = stop > first
    if is_listed.any():
        is_listed &= market.day[stop - 1] >= rule.earliest_fresh
    start = np.where(is_listed, np.maximum(first, stop - rule.rows), stop)
    status = np.where(is_listed, OK, np.int8(Status.MISSING_EQUITY))
    if least := rule.least_returns:
        status[is_listed & (stop - start <= least)] = Status.TOO_FEW_OBSERVATIONS
        lacking = np.zeros(len(market.day), bool)
        for name in ("debt", "rate", "maturity"):
            if (gaps := np.isnan(market.inputs[name])).any():
                lacking |= gaps
                usable = np.cumsum(np.append(False, ~lacking), dtype=np.int32)
                status[(status == OK) & (usable[stop] - usable[start] <= least)] = Status[f"MISSING_{name.upper()}"]
    return Windows(start, stop, status)


def are_fitted_across(market: Market, rule: WindowRule, rows: np.ndarray) -> np.ndarray:
    """Whether some fit takes the return into each of these rows. Only their firms' windows are planned."""
    firms, place = np.unique(market.firm[rows], return_inverse=True)
    counts = np.diff(market.offsets)[firms]
    shifts = market.offsets[firms] - (np.cumsum(counts) - counts)
    own = np.arange(counts.sum()) + np.repeat(shifts, counts)
    inputs = {name: market.inputs[name][own] for name in ("debt", "rate", "maturity")}
    firm = np.repeat(np.arange(len(firms)), counts)
    windows = plan_windows(Market([market.firms[one] for one in firms], firm, market.day[own], inputs), rule)
    starts, stops = (ends[windows.status == OK] for ends in (windows.start, windows.stop))
    rows = rows - shifts[place]
    return np.searchsorted(starts, rows) > np.searchsorted(stops, rows, side="right")


def _earliest_fresh(market: Market, scenario: Scenario, dates: np.ndarray) -> np.ndarray:
    """The oldest last value that still counts on each date. A firm that has stopped trading gets no fit."""
    every = _every(market, scenario)
    if every is None and not scenario.dates:
        return market.day.min(keepdims=True)
    gaps = np.diff(market.day.view(np.int64).astype(np.int32))[market.firm[1:] == market.firm[:-1]]
    earliest = dates - np.timedelta64(max(FRESH_DAYS, int(0.9 * np.median(gaps)) if gaps.size else 366), "D")
    return earliest if every is None else np.maximum(earliest, _period_starts(dates, every))
