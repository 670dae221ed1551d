"""One quantity by firm and day, and its value as of other days."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

UNDATED = np.datetime64("1700-01-01")
"""The day of a value that has none. It precedes every date that can be read, so it always applies."""


def keys_of(firm: np.ndarray, day: np.ndarray) -> np.ndarray:
    """Numbers that sort by firm, then by day."""
    keys = np.left_shift(firm, 32, dtype=np.int64) + day.astype("datetime64[D]", copy=False).view(np.int64)
    keys -= UNDATED.astype(np.int64)
    return keys


@dataclass(frozen=True)
class History:
    """Sorted by firm and then day, with one value each and none missing."""

    firm: np.ndarray
    day: np.ndarray
    value: np.ndarray

    @classmethod
    def constant(cls, value: float) -> "History":
        return cls(np.zeros(1, int), np.array([UNDATED]), np.array([value], float))

    def __len__(self) -> int:
        return len(self.value)

    @cached_property
    def keys(self) -> np.ndarray:
        return keys_of(self.firm, self.day)

    def take(self, rows: np.ndarray) -> "History":
        return History(self.firm[rows], self.day[rows], self.value[rows])

    def delayed(self, days: int) -> "History":
        if not days:
            return self
        return replace(self, day=np.where(self.day == UNDATED, UNDATED, self.day + np.timedelta64(days, "D")))

    def latest(self, firm: np.ndarray, day: np.ndarray) -> np.ndarray:
        """The position of each firm's last value on or before each day, or -1."""
        found = np.searchsorted(self.keys, keys_of(firm, day), side="right") - 1
        return np.where((found >= 0) & (self.firm[found] == firm), found, -1) if len(self) else found

    def at(self, positions: np.ndarray) -> np.ndarray:
        """Values, with NaN for position -1."""
        return np.where(positions >= 0, self.value[positions], np.nan) if len(self) else np.full(len(positions), np.nan)

    def on(self, firm: np.ndarray, day: np.ndarray) -> np.ndarray:
        """The values of these very days."""
        found = self.latest(firm, day)
        return self.at(np.where(np.append(self.day, UNDATED)[found] == day, found, -1))

    def between(self, positions: np.ndarray, day: np.ndarray) -> np.ndarray:
        """Values on the line from each position to the firm's next value; level after its last."""
        values = self.at(positions)
        rows = np.flatnonzero((positions >= 0) & (positions < len(self) - 1))
        rows = rows[self.firm[positions[rows]] == self.firm[positions[rows] + 1]]
        before, after = positions[rows], positions[rows] + 1
        share = (day[rows] - self.day[before]) / (self.day[after] - self.day[before])
        values[rows] += share * (self.value[after] - self.value[before])
        return values
