"""A stress's macro table, joined to the history that it follows."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mcengine.errors import InputError
from mcengine.studies.projection.macro.history import History
from mcengine.tables.series.reading import SeriesFiles
from mcengine.tables.wording import counted

_ROUNDING, _RELATIVE_ROUNDING = 0.051, 1e-3
_OTHER_UNIT = 20


@dataclass(frozen=True)
class ScenarioTable:
    """The frames are over all the periods ahead that have every series, which may be more than are projected."""

    files: SeriesFiles
    origin: int
    """The period before the first."""
    levels: pd.DataFrame
    values: pd.DataFrame
    """Over (period, term)."""


def read_scenario_table(value: Any, key: str, history: History, periods: int, folder: Path) -> ScenarioTable:
    files, calendar = SeriesFiles(value, key, folder, history.drivers.known), history.calendar
    given = history.drivers.levels(files)
    origin = _origin(given, files, history)
    ahead = given.loc[origin + 1 :]
    whole = ahead[ahead.notna().all(axis=1).cummin()]
    if len(whole) < periods:
        _refuse_short(ahead, len(whole), periods, files, history)
    _check_units(whole, history.levels.loc[:origin], files, history)
    values = history.drivers.values(pd.concat([history.levels.loc[:origin], whole]), files.name).loc[origin + 1 :]
    if (lacking := values.isna().any()).any():
        raise InputError(
            f"{key}: {lacking.idxmax()!r} needs the last {calendar.noun}s up to {calendar.label(origin)}, and "
            f"{history.files.name} has a gap there. Fill it in."
        )
    if given.index[0] <= origin:
        files.tables[0].notes.append(
            f"the scenario starts in {calendar.label(origin + 1)}, and earlier rows are history"
        )
    return ScenarioTable(files, origin, whole, values)


def _origin(given: pd.DataFrame, files: SeriesFiles, history: History) -> int:
    """The history's end; or the fit's, for a table that takes up from there. A table may begin with history."""
    calendar, first, last = history.calendar, given.index[0], given.index[-1]
    for origin in (history.end, history.fit_end):
        is_cut = origin == history.end and history.macro.history_until is not None
        if first <= origin + 1 <= last and (is_cut or _first_difference(given.loc[:origin], history) is None):
            return origin
    problem = (
        f"{files.key}: {files.name} does not follow the history. It covers {calendar.span(first, last)}, and "
        f"{history.files.name} ends in {calendar.label(history.end)}."
    )
    if first > history.end:
        missing = calendar.span(history.end + 1, first - 1)
        raise InputError(f"{problem} Add {missing} to the history, or use the history that was published with it.")
    differs = _first_difference(given.loc[: history.end], history)
    if (start := first if differs is None else differs) <= history.levels.index[0]:
        raise InputError(f"{problem} Date the scenario from {calendar.label(history.end + 1)} on.")
    day, fixes = calendar.last_day(start - 1), ""
    if first < history.end < last:
        end = calendar.last_day(history.end)
        fixes = f" If its rows through {calendar.label(history.end)} are history, set it to {end}."
    raise InputError(f"{problem} To start in {calendar.label(start)}, set macro.history_until = {day}.{fixes}")


def _first_difference(given: pd.DataFrame, history: History) -> int | None:
    known = history.levels.reindex(given.index)
    slack = np.minimum(_ROUNDING, 0.1 * history.levels.std()) + _RELATIVE_ROUNDING * known.abs()
    differs = ((given - known).abs() > slack).any(axis=1)
    return int(differs.idxmax()) if differs.any() else None


def _refuse_short(ahead: pd.DataFrame, count: int, periods: int, files: SeriesFiles, history: History) -> None:
    calendar, lower = history.calendar, f", or set periods = {count}" * bool(count)
    if count < len(ahead):
        name, period = ahead.iloc[count].isna().idxmax(), calendar.label(ahead.index[count])
        raise InputError(f"{files.key}: {files.name} has no value of {name!r} for {period}. Fill it in{lower}.")
    raise InputError(
        f"{files.key}: {files.name} has {counted(count, calendar.noun)}, {calendar.span(*ahead.index[[0, -1]])}, and "
        f"periods = {periods}. Add rows to it{lower}."
    )


def _check_units(ahead: pd.DataFrame, past: pd.DataFrame, files: SeriesFiles, history: History) -> None:
    """5.6 in one table may be 0.056 in the other."""
    for name in ahead:
        sizes, known = ahead[name].abs(), past[name].dropna().abs()
        is_small = 0 < _OTHER_UNIT * sizes.max() < known.quantile(0.1)
        if is_small or sizes.quantile(0.1) > _OTHER_UNIT * known.max():
            raise InputError(
                f"{files.key}: {name!r} starts at {ahead[name].iloc[0]:g} in {files.name}, and was last "
                f"{past[name].dropna().iloc[-1]:g} in {history.files.name}. They must be in one unit: set "
                f"{files.having(name)[0].setting('scale', name)} to convert it, such as {100 if is_small else 0.01}."
            )
