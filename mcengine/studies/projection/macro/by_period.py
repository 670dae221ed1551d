"""A published series on the projection's own periods."""

import numpy as np
import pandas as pd

from mcengine.errors import InputError
from mcengine.tables.series.periods import NOUNS, Calendar, months_apart, pace
from mcengine.tables.series.reading import Series

_HOLIDAYS = np.timedelta64(10, "D")


def calendar_of(periods_per_year: float) -> Calendar:
    if periods_per_year not in NOUNS:
        raise InputError(
            f"periods_per_year = {periods_per_year:g}: with [macro], a period must be whole months. Give 1, 2, 4 or 12."
        )
    return Calendar(int(periods_per_year))


def by_period(series: Series, name: str, calendar: Calendar, aggregate: str | None) -> tuple[pd.Series, bool]:
    """Values by period, and whether several made each one. A period that the series covers only in part has none."""
    periods, months = calendar.period(series.days), months_apart(series.days)
    if months is None or months == calendar.months:
        if (twins := np.diff(periods) == 0).any():
            first, second = series.days[twins.argmax() :][:2]
            raise InputError(
                f"{series.source} has two values of {name!r} in {calendar.label(periods[twins.argmax()])}, on {first} "
                f"and {second}. Delete one."
            )
        return pd.Series(series.values, periods), False
    _check_pace(series.source, name, months, calendar, aggregate)
    days, values = (pd.Series(column).groupby(periods) for column in (series.days, series.values))
    index = days.size().index.to_numpy()
    if months:
        last_steps = Calendar(12 // months).period(days.max().to_numpy())
        has_end = last_steps == Calendar(12 // months).period(calendar.last_day(index))
        is_whole = days.size().to_numpy() == calendar.months // months
    else:
        has_end = days.max().to_numpy() >= calendar.last_day(index) - _HOLIDAYS
        is_whole = has_end & (days.min().to_numpy() <= calendar.last_day(index - 1) + _HOLIDAYS)
    found = values.agg(aggregate)[has_end if aggregate == "last" else is_whole]
    if found.empty:
        raise InputError(f"{series.source} has no whole {calendar.noun} of {name!r}. Add rows, or use shorter periods.")
    return found, True


def _check_pace(source: str, name: str, months: int, calendar: Calendar, aggregate: str | None) -> None:
    divides = months == 0 or (months < calendar.months and calendar.months % months == 0)
    if divides and aggregate:
        return
    fixes = [f"Set periods_per_year = {12 // months}"] if months and 12 % months == 0 else []
    if divides:
        fixes.append(f'set macro.aggregate = "mean" (or "last" or "sum") to make one value of each {calendar.noun}\'s')
    else:
        fixes.append(f"give a table with a value for each {calendar.noun}")
    fix = ", or ".join(fixes)
    raise InputError(
        f"The frequencies differ: {name!r} in {source} is {pace(months)}, and periods_per_year = {calendar.per_year} "
        f"makes the projection {pace(calendar.months)}. {fix[0].upper()}{fix[1:]}."
    )
