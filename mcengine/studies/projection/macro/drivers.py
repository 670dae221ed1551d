"""The drivers: which series they need, and how they are made of them."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mcengine.errors import InputError
from mcengine.studies.projection.macro.by_period import by_period
from mcengine.studies.projection.macro.keys import MOST_DRIVERS, Driver, Macro
from mcengine.tables.series.periods import Calendar
from mcengine.tables.series.reading import SeriesFiles

_BAD = re.compile(r"unemploy|unrate|jobless|spread|volatil|\bvix|vstoxx|bankrupt|insolven", re.IGNORECASE)
_GOOD = re.compile(
    r"gdp(?!.*defl)|income|production|\bemploy|payroll|dow jones|s&p|sp500|stoxx|ftse|\bdax\b|nikkei"
    r"|(?:stock|share|equity|house|home|property|real estate)[ _](?:price|market|index)",
    re.IGNORECASE,
)
_RISKY_YIELD = re.compile(r"bbb|baa|corporate|high.yield", re.IGNORECASE)


@dataclass(frozen=True)
class Term:
    """A driver at one lag, which gets one slope."""

    series: str
    driver: Driver
    lag: int

    @property
    def quantity(self) -> str:
        """Its label without the lag."""
        driver = self.driver
        name = f"{self.series} minus {driver.minus}" if driver.minus else self.series
        return f"{name}, {driver.transform.replace('_', ' ')}" + f" over {driver.over}" * (driver.over > 1)

    @property
    def label(self) -> str:
        return self.quantity + f", lag {self.lag}" * bool(self.lag)

    @property
    def usual_sign(self) -> int:
        """Of its effect on creditworthiness, as the user says or as its name shows. 0 if neither does."""
        if self.driver.rise:
            return 1 if self.driver.rise == "good" else -1
        if self.driver.minus:
            return -1 if _RISKY_YIELD.search(self.series) else 0
        return -1 if _BAD.search(self.series) else 1 if _GOOD.search(self.series) else 0

    def values(self, levels: pd.DataFrame, calendar: Calendar, source: str) -> pd.Series:
        driver = self.driver
        level = levels[self.series] - (levels[driver.minus] if driver.minus else 0)
        if driver.transform not in ("level", "change") and (low := level[level <= 0]).size:
            raise InputError(
                f'macro.drivers: "{driver.transform}" needs values above 0, and {self.series!r} is {low.iloc[0]:g} in '
                f'{calendar.label(low.index[0])} of {source}. For a rate or a growth, use "level" or "change".'
            )
        if driver.transform == "percent_change":
            level = 100 * (level / level.shift(driver.over) - 1)
        level = np.log(level) if driver.transform.startswith("log") else level
        return (level.diff(driver.over) if driver.transform in ("change", "log_change") else level).shift(self.lag)


class Drivers:
    def __init__(self, macro: Macro, calendar: Calendar) -> None:
        self._calendar = calendar
        given = [(name, driver) for name, drivers in macro.drivers.items() for driver in drivers]
        self.terms = [Term(name, driver, lag) for name, driver in given for lag in driver.lag]
        self.labels = [term.label for term in self.terms]
        if len(self.terms) > MOST_DRIVERS:
            raise InputError(
                f"macro.drivers makes {len(self.terms)} drivers, and the limit is {MOST_DRIVERS}. Give fewer."
            )
        for name, driver in given:
            if driver.over > 1 and "change" not in driver.transform:
                raise InputError(f"macro.drivers: over = {driver.over} of {name!r} needs a change. Leave it out.")
        self._aggregates: dict[str, str | None] = {}
        for name, driver in sorted(given, key=lambda pair: pair[1].aggregate is None):
            for series in filter(None, (name, driver.minus)):
                first = self._aggregates.setdefault(series, driver.aggregate or macro.aggregate)
                if driver.aggregate not in (None, first):
                    raise InputError(f"macro.drivers gives {series!r} two kinds of aggregate. Give one.")
        if macro.volatility:
            self._aggregates.setdefault(macro.volatility, macro.aggregate)
        self.known = dict.fromkeys(self._aggregates, ())
        self.aggregated: set[str] = set()
        """The series of which some table had several values a period."""

    def levels(self, files: SeriesFiles) -> pd.DataFrame:
        """Over (period, series), with a row for every period from the first to the last."""
        columns = {}
        for name, aggregate in self._aggregates.items():
            columns[name], is_aggregated = by_period(files.series(name), name, self._calendar, aggregate)
            self.aggregated |= {name} if is_aggregated else set()
        levels = pd.DataFrame(columns)
        levels = levels.reindex(range(levels.index.min(), levels.index.max() + 1))
        files.tables[0].facts["span"] = self._calendar.span(levels.index[0], levels.index[-1]) * (
            len(files.tables) == 1
        )
        return levels

    def values(self, levels: pd.DataFrame, source: str) -> pd.DataFrame:
        """Over (period, term)."""
        return pd.concat([term.values(levels, self._calendar, source) for term in self.terms], axis=1, keys=self.labels)
