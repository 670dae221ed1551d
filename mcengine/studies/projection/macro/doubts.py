"""What a validator would ask of a fitted link, and of a scenario that it is fed."""

from collections.abc import Iterable, Iterator
from functools import reduce

import numpy as np
import pandas as pd

from mcengine.studies.projection.macro.history import History
from mcengine.studies.projection.macro.scenario_tables import ScenarioTable
from mcengine.tables.wording import counted, listed

_PERIODS_A_COEFFICIENT = 8
_SIGNIFICANT = 2
_EXTREME_FACTOR = 5


def fit_doubts(
    history: History,
    what: str,
    periods: np.ndarray,
    slopes: np.ndarray,
    errors: np.ndarray,
    lone_slopes: np.ndarray,
    influence: np.ndarray,
) -> Iterator[str]:
    """A slope is above 0 where a rise of the driver is good for credit."""
    terms, calendar = history.drivers.terms, history.calendar
    if len(periods) < _PERIODS_A_COEFFICIENT * (len(terms) + 1):
        yield (
            f"The link of {what} rests on only {history.describe(periods)}, which may hold no whole credit cycle. Give "
            "a longer history if there is one."
        )
    for quantity in dict.fromkeys(term.quantity for term in terms):
        places = [place for place, term in enumerate(terms) if term.quantity == quantity]
        total, usual = slopes[places].sum(), terms[places[0]].usual_sign
        if total * (usual or lone_slopes[places].sum()) < 0:
            against = "what is expected of it" if usual else "what it does as the only driver"
            size = f"{total:.3g}" + (f" ± {errors[places[0]]:.2g}" if len(places) == 1 else " over its lags")
            yield (
                f"In the link of {what}, the sign of {quantity!r} is perverse: with a slope of {size}, a rise is "
                f"{'good' if total > 0 else 'bad'} for credit, against {against}. Leave it out, or change its lag; or "
                f'if that is right, give it rise = "{"good" if total > 0 else "bad"}".'
            )
    if (abs(slopes) < _SIGNIFICANT * errors).all():
        yield (
            f"In the link of {what}, no driver's slope is {_SIGNIFICANT} standard errors from 0, so the scenarios may "
            "say little. Try other drivers or lags."
        )
    if influence.max() > 1:
        period = periods[influence.argmax()]
        day = calendar.last_day(period)
        yield (
            f"The link of {what} hangs on {calendar.label(period)} (Cook's distance {influence.max():.1f}). If that "
            f"{calendar.noun} was unlike any to come, add [{day}, {day}] to macro.leave_out."
        )


def strays(history: History, what: str, periods: np.ndarray) -> Iterator[str]:
    names = listed(list(map(history.calendar.label, periods)), 8)
    reason = "a driver went far beyond all its other values and credit did not follow, which flattens the slopes"
    if len(periods) and history.macro.leave_out is None:
        yield (
            f"The link of {what} leaves out {names}: {reason}. Choose the periods yourself in macro.leave_out, or set "
            "it to [] to fit them all."
        )
    elif len(periods):
        yield f"The link of {what} keeps {names}, where {reason}. If that is not meant, add them to macro.leave_out."


def out_of_range(key: str, values: pd.DataFrame, fitted: list[pd.DataFrame], history: History) -> Iterator[str]:
    """The frames are over (period, term). Of several links' ranges, the part that all have seen counts."""
    low, high, said = (
        reduce(np.maximum, (one.min() for one in fitted)),
        reduce(np.minimum, (one.max() for one in fitted)),
        [],
    )
    beyond = np.maximum(low - values, values - high) / fitted[0].std()
    for label in values.columns[beyond.max() > 1e-9]:
        period = beyond[label].idxmax()
        said.append(
            f"{label!r} is {values[label][period]:.3g} in {history.calendar.label(period)}, against {low[label]:.3g} "
            f"to {high[label]:.3g}"
        )
    if said:
        yield f"{key} leaves the range of the fitted history, so the link extrapolates: {'; '.join(said)}."


def extreme_factor(table: ScenarioTable, factor: np.ndarray, history: History) -> Iterator[str]:
    if abs(factor[furthest := int(abs(factor).argmax())]) > _EXTREME_FACTOR:
        yield (
            f"{table.files.key} drives the credit factor to {factor[furthest]:.1f} standard deviations in "
            f"{history.calendar.label(table.origin + 1 + furthest)}, far beyond any {history.calendar.noun} on record. "
            "Its losses hang on a straight line drawn that far, and on asset_correlation. Fit a history with a crisis "
            "in it, or lower the severity."
        )


def other_start(calibrated: pd.Timestamp, tables: Iterable[ScenarioTable], history: History) -> Iterator[str]:
    calendar = history.calendar
    for origin in dict.fromkeys(table.origin for table in tables):
        if abs(calendar.period(calibrated.to_datetime64()) - origin) > 1:
            yield (
                f"The firms were calibrated on {calibrated:%Y-%m-%d}, and a macro table starts in "
                f"{calendar.label(origin + 1)}. They enter it as they stood on that day. For the firms of the table's "
                f"own time, calibrate them on {calendar.last_day(origin)}."
            )


def backtest_misses(what: str, observed: np.ndarray, low: np.ndarray, high: np.ndarray, noun: str) -> Iterator[str]:
    known = ~np.isnan(observed)
    above, below = (observed > high).sum(), (observed < low).sum()
    if 3 * (above + below) > known.sum():
        yield (
            f"In the backtest, {what} left its 90% band in {above + below} of the first {counted(known.sum(), noun)}, "
            f"mostly {'above' if above > below else 'below'} it. Expect the stresses to miss in the same way."
        )
