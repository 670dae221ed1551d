"""One estimator's forecasts beside their outcomes, tallied by firm so that firms can be resampled cheaply."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy import ndarray
from scipy.sparse import csr_array

BAND_EDGES = np.array([0, 1e-4, 1e-3, 0.01, 0.05, 0.2, 0.5, 1])
CURVE_POINTS = 501


@dataclass(frozen=True)
class Forecasts:
    """One entry a row. `firm` counts from 0 up to `firms`; `distance` may be NaN."""

    pd: ndarray
    distance: ndarray
    defaulted: ndarray
    firm: ndarray
    day: ndarray
    firms: int

    def take(self, rows: ndarray) -> "Forecasts":
        parts = {name: getattr(self, name)[rows] for name in ("pd", "distance", "defaulted", "firm", "day")}
        return replace(self, **parts)

    @cached_property
    def level(self) -> ndarray:
        """Rises from the riskiest rows to the safest. Equal PDs, as at 0, go by distance to default.

        Survivors between the same two defaulters share a level, which changes no measure of ranking.
        """
        distance = np.nan_to_num(self.distance, nan=0.0)
        order = np.lexsort((distance, -self.pd))
        pd, distance = self.pd[order], distance[order]
        tie = np.cumsum(np.append(False, (pd[1:] != pd[:-1]) | (distance[1:] != distance[:-1]))[: len(order)])
        has_default = np.bincount(tie, self.defaulted[order]) > 0
        level = np.empty(len(order), int)
        level[order] = (2 * np.cumsum(has_default) - has_default)[tie]
        return level

    @cached_property
    def levels(self) -> int:
        return int(self.level.max(initial=0)) + 1

    @cached_property
    def band(self) -> ndarray:
        return np.searchsorted(BAND_EDGES[1:-1], self.pd, side="right")

    def _by_firm(self, values: ndarray, group: ndarray, groups: int) -> csr_array:
        rows = np.flatnonzero(values)
        return csr_array((values[rows].astype(float), (group[rows], self.firm[rows])), shape=(groups, self.firms))

    @cached_property
    def _tallies(self) -> list[csr_array]:
        by_level = [self._by_firm(rows, self.level, self.levels) for rows in (self.defaulted, ~self.defaulted)]
        values = (np.ones(len(self.pd)), self.defaulted, self.pd, (self.pd - self.defaulted) ** 2)
        return by_level + [self._by_firm(one, self.band, len(BAND_EDGES) - 1) for one in values]

    def tallied(self) -> "Forecasts":
        """Itself, with the sorting and tallying done that every copy would otherwise repeat."""
        _ = self._tallies
        return self

    def measures(self, weights: ndarray) -> dict[str, ndarray]:
        """With each firm counted `weights` times. That is (firm, resample), and the results end in resample."""
        defaulters, survivors, rows, defaults, pd, squared_error = (tally @ weights for tally in self._tallies)
        hit, false_alarm, alarm = (shares_so_far(counts) for counts in (defaulters, survivors, defaulters + survivors))
        survival_rate = survivors.sum(axis=0) / rows.sum(axis=0)
        return {
            "auc": area_under(hit, false_alarm),
            "accuracy_ratio": (2 * area_under(hit, alarm) - 1) / survival_rate,
            "kolmogorov_smirnov": np.abs(hit - false_alarm).max(axis=0),
            "brier": squared_error.sum(axis=0) / rows.sum(axis=0),
            "band_default_rate": defaults / rows,
            "band_rows": rows,
            "band_defaults": defaults,
            "band_pd": pd / rows,
        }

    def counts(self, rows: ndarray | slice = slice(None)) -> tuple[ndarray, ndarray]:
        """Defaulters and survivors by level."""
        level, defaulted = self.level[rows], self.defaulted[rows]
        return np.bincount(level[defaulted], minlength=self.levels), np.bincount(
            level[~defaulted], minlength=self.levels
        )

    def curves(self) -> dict[str, ndarray]:
        """The corners of the ROC and CAP curves: thinned evenly if many, and padded with (1, 1) if few."""
        defaulters, survivors = self.counts()
        hit, false_alarm, alarm = (shares_so_far(counts) for counts in (defaulters, survivors, defaulters + survivors))
        kept = np.minimum(np.arange(CURVE_POINTS), len(hit) - 1)
        if len(hit) > CURVE_POINTS:
            kept = np.minimum(np.searchsorted(hit + false_alarm, np.linspace(0, 2, CURVE_POINTS)), len(hit) - 1)
        return {"hit_rate": hit[kept], "false_alarm_rate": false_alarm[kept], "alarm_rate": alarm[kept]}


def shares_so_far(counts: ndarray) -> ndarray:
    """From 0 to 1 along the first axis."""
    totals = np.cumsum(counts, axis=0)
    return np.concatenate([np.zeros_like(totals[:1]), totals]) / totals[-1]


def area_under(heights: ndarray, places: ndarray) -> ndarray:
    """Straight lines between the corners give a tie half the credit."""
    return np.trapezoid(heights, places, axis=0)
