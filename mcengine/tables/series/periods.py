"""Months, quarters and years as whole numbers, so that a period's first day and its last day are the same date."""

from dataclasses import dataclass

import numpy as np

NOUNS = {1: "year", 2: "half-year", 3: "four-month period", 4: "quarter", 6: "two-month period", 12: "month"}
"""By periods a year."""


@dataclass(frozen=True)
class Calendar:
    """Period 0 is the first of 1970."""

    per_year: int

    @property
    def months(self) -> int:
        return 12 // self.per_year

    @property
    def noun(self) -> str:
        return NOUNS[self.per_year]

    def period(self, days: object) -> np.ndarray:
        return np.asarray(days, "datetime64[D]").astype("datetime64[M]").astype(np.int64) // self.months

    def last_day(self, periods: np.ndarray | int) -> np.ndarray:
        return ((np.asarray(periods) + 1) * self.months).astype("datetime64[M]").astype("datetime64[D]") - 1

    def last_whole(self, day: object) -> int:
        """The last period that has no weekday after this day."""
        return int(self.period(np.busday_offset(np.asarray(day, "datetime64[D]"), 1, "backward"))) - 1

    def label(self, period: int) -> str:
        year, place = divmod(int(period), self.per_year)
        part = {1: "", 2: f" H{place + 1}", 4: f" Q{place + 1}"}.get(self.per_year)
        return str(self.last_day(period))[:7] if part is None else f"{1970 + year}{part}"

    def span(self, first: int, last: int) -> str:
        return self.label(first) if first == last else f"{self.label(first)} to {self.label(last)}"


def months_apart(days: np.ndarray) -> int | None:
    """The usual step between rising dates: 0 if it is under a month, and None for a single date."""
    if len(days) < 2:
        return None
    steps = np.rint(np.diff(days).astype(float) / (365.25 / 12)).astype(int)
    return int(np.bincount(steps).argmax())


def pace(months: int) -> str:
    """Such as "quarterly"."""
    named = {0: "daily or weekly", 1: "monthly", 3: "quarterly", 6: "half-yearly", 12: "yearly"}
    return named.get(months, f"{months} months apart")
