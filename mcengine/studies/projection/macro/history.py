"""The economy's past, and the part of it that is fitted."""

from pathlib import Path

import numpy as np
import pandas as pd

from mcengine.errors import InputError
from mcengine.macro.least_squares import first_redundant, stray_periods, with_constant
from mcengine.studies.projection.macro.drivers import Drivers
from mcengine.studies.projection.macro.keys import Macro
from mcengine.tables.series.periods import Calendar
from mcengine.tables.series.reading import SeriesFiles
from mcengine.tables.wording import counted

_SPARE_PERIODS = 8
"""The fewest beyond one for each coefficient."""


class History:
    def __init__(self, macro: Macro, calendar: Calendar, folder: Path) -> None:
        self.macro, self.calendar, self.drivers = macro, calendar, Drivers(macro, calendar)
        self.files = SeriesFiles(macro.history, "macro.history", folder, self.drivers.known)
        levels = self.drivers.levels(self.files)
        if macro.history_until:
            levels = levels.loc[: calendar.last_whole(macro.history_until)]
        if (whole := levels.dropna()).empty:
            until = f" up to history_until = {macro.history_until}" if macro.history_until else ""
            raise InputError(
                f"macro.history: no {calendar.noun} of {self.files.name}{until} has every series. Give a longer one."
            )
        self.end = int(whole.index[-1])
        self.levels = levels.loc[: self.end]
        self.values = self.drivers.values(self.levels, self.files.name)
        """Over (period, term)."""
        self.fit_end = min(calendar.last_whole(macro.fit_until), self.end) if macro.fit_until else self.end
        for first, last in macro.leave_out or ():
            if first > last:
                raise InputError(f"macro.leave_out = [{first}, {last}]: the first date must come first. Swap them.")

    def is_fitted(self, periods: pd.Index | np.ndarray) -> np.ndarray:
        periods, macro, calendar = np.asarray(periods), self.macro, self.calendar
        fitted = periods <= self.fit_end
        if macro.fit_from:
            fitted &= periods >= calendar.period(macro.fit_from)
        for first, last in macro.leave_out or ():
            fitted &= (periods < calendar.period(first)) | (periods > calendar.period(last))
        return fitted

    def after_fit(self) -> pd.DataFrame:
        """The drivers of the backtest, up to their first gap."""
        later = self.values.loc[self.fit_end + 1 :]
        return later[later.notna().all(axis=1).cummin()]

    def check_fit(self, periods: np.ndarray, others: int, what: str, span: str) -> None:
        """Refuse too few periods for the drivers and so many `others` coefficients; or a driver that adds nothing."""
        labels, calendar = self.drivers.labels, self.calendar
        if len(periods) < (least := len(labels) + others + _SPARE_PERIODS):
            whole = self.values.dropna().index
            drivers = calendar.span(whole[0], whole[-1]) if len(whole) else f"no {calendar.noun}"
            keys = [key for key in ("fit_from", "fit_until", "leave_out", "history_until") if getattr(self.macro, key)]
            raise InputError(
                f"The history is too short: {counted(len(periods), calendar.noun)} can be fitted, and at least {least} "
                f"are needed for {counted(len(labels), 'driver')}. The drivers cover {drivers}, and {what} {span}. "
                f"Give a longer history{''.join(f', change macro.{key}' for key in keys)}, or use fewer drivers."
            )
        if (place := first_redundant(with_constant(self.values.loc[periods].to_numpy()))) is not None:
            raise InputError(
                f"macro.drivers: {labels[place - 1]!r} is constant over {calendar.span(periods[0], periods[-1])}, or "
                "follows from the drivers before it, so it can have no slope. Leave it out."
            )

    def strays(self, periods: np.ndarray, others: np.ndarray, response: np.ndarray) -> np.ndarray:
        """The periods that would flatten the slopes. `others` are the terms beside the drivers and the constant."""
        return periods[stray_periods(self.values.loc[periods].to_numpy(), with_constant(others), response)]

    def is_left_out(self, periods: pd.Index | np.ndarray, strays: np.ndarray) -> np.ndarray:
        """Strays are, unless the user has said what to leave out."""
        return np.isin(periods, strays) & (self.macro.leave_out is None)

    def describe(self, periods: np.ndarray) -> str:
        gaps = periods[-1] - periods[0] + 1 - len(periods)
        span = self.calendar.span(periods[0], periods[-1])
        return f"{counted(len(periods), self.calendar.noun)}, {span}" + f" with {gaps} left out" * bool(gaps)

    def unused_keys(self) -> list[str]:
        macro, periods, said = self.macro, self.values.index, []
        if macro.fit_until and self.fit_end == self.end:
            said.append(
                f"macro.fit_until leaves nothing to backtest: the history ends in {self.calendar.label(self.end)}."
            )
        if macro.fit_from and self.calendar.period(macro.fit_from) <= periods[0]:
            said.append(f"macro.fit_from is not used, as the history starts in {self.calendar.label(periods[0])}.")
        if macro.history_until and self.calendar.last_whole(macro.history_until) > self.end:
            said.append(f"macro.history_until is not used, as the history ends in {self.calendar.label(self.end)}.")
        for span in macro.leave_out or ():
            first, last = self.calendar.period(span)
            if first > self.fit_end or last < periods[0]:
                said.append(f"macro.leave_out = [{span[0]}, {span[1]}] is not used, as it lies outside the fit.")
        return said
