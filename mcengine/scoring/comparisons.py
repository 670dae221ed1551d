"""What stands beside the estimators' scores: equity over debt, and the empirical maps out of time."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr
from numpy import ndarray

from mcengine.scoring.forecasts import Forecasts
from mcengine.scoring.scorecard import (
    LONG_NAMES,
    Resampling,
    counts_of,
    difference,
    long_name,
    matched,
    quietly,
    resampled,
    spread,
)

_RANKING = ("auc", "accuracy_ratio", "kolmogorov_smirnov")
_RIVALS = {"estimator": "the estimator's own PD", "baseline": "equity over debt"}

Described = dict[str, tuple[ndarray, str]]


def ranking_by(safety: ndarray, like: Forecasts) -> Forecasts:
    """Forecasts that only rank: their PDs are all equal, so the order is that of `safety`."""
    return replace(like, pd=np.where(np.isnan(safety), np.nan, 0.0), distance=safety)


class Comparisons:
    """Scores of forecasts on chosen rows. The resamples are those of `scorecard`, so differences are paired."""

    def __init__(self, resampling: Resampling) -> None:
        self._resampling = resampling
        self._seen: list[tuple[Forecasts, ndarray, dict[str, ndarray]]] = []

    def _draws(self, forecasts: Forecasts, rows: ndarray) -> dict[str, ndarray]:
        for other, its_rows, draws in self._seen:
            if other is forecasts and np.array_equal(its_rows, rows):
                return draws
        self._seen.append((forecasts, rows, resampled([forecasts.take(rows)], self._resampling)[0]))
        return self._seen[-1][2]

    def _scores(self, forecasts: Forecasts, rows: ndarray, measures: Sequence[str]) -> dict[str, ndarray]:
        draws = self._draws(forecasts, rows)
        found: dict[str, ndarray] = {}
        for name in measures:
            found |= {name: draws[name][0], **spread(name, draws[name][1:])}
        return found

    def _gains(self, forecasts: Forecasts, rival: Forecasts, called: str, measures: Sequence[str]) -> Described:
        common = ~np.isnan(forecasts.pd) & ~np.isnan(rival.pd)
        ours, theirs = self._draws(forecasts, common), self._draws(rival, common)
        found: Described = {}
        for measure in measures:
            name = f"{measure}_over_{called}"
            stems = {name: f"{LONG_NAMES[measure]} less that of {_RIVALS[called]}, on the rows that both have"}
            gains = difference(name, ours[measure] - theirs[measure])
            found |= {key: (values, long_name(key, stems)) for key, values in gains.items()}
        return found

    @quietly()
    def with_baseline(self, forecasts: Sequence[Forecasts], baseline: Forecasts) -> dict[str, xr.Variable]:
        rows = ~np.isnan(baseline.pd)
        sample = baseline.take(rows)
        own = self._scores(baseline, rows, _RANKING) | matched(sample, self._resampling)
        described = _described(own | counts_of(sample) | sample.curves(), "baseline_", _RIVALS["baseline"])
        variables = {
            name: xr.Variable(("point",)[: np.ndim(values)], values, {"long_name": text})
            for name, (values, text) in described.items()
        }
        gains = [self._gains(one, baseline, "baseline", _RANKING) for one in forecasts]
        return variables | _stacked(gains, {"estimator": len(forecasts)})

    @quietly()
    def out_of_time(
        self, forecasts: Sequence[Forecasts], mapped: ndarray, baseline: Forecasts | None
    ) -> dict[str, xr.Variable]:
        """`mapped` holds the maps' PDs over (estimator, empirical_map, row)."""
        cells = [
            self._of_map(replace(one, pd=pd), one, baseline)
            for one, pds in zip(forecasts, mapped, strict=True)
            for pd in pds
        ]
        return _stacked(cells, {"estimator": len(mapped), "empirical_map": mapped.shape[1]}, "out_of_time_")

    def _of_map(self, mapped: Forecasts, estimator: Forecasts, baseline: Forecasts | None) -> Described:
        rows = ~np.isnan(mapped.pd)
        own = self._scores(mapped, rows, (*_RANKING, "brier")) | counts_of(mapped.take(rows))
        found = _described(own, "", "the map out of time")
        for called, rival, measures in (("estimator", estimator, ("auc", "brier")), ("baseline", baseline, ("auc",))):
            if rival is not None:
                theirs = self._scores(rival, rows & ~np.isnan(rival.pd), measures)
                found |= _described(theirs, f"{called}_", f"{_RIVALS[called]} on the map's rows")
                found |= self._gains(mapped, rival, called, measures)
        return found


def _described(found: Mapping[str, ndarray], prefix: str, subject: str) -> Described:
    return {prefix + name: (values, f"{long_name(name)}, for {subject}") for name, values in found.items()}


def _stacked(cells: Sequence[Described], sizes: Mapping[str, int], prefix: str = "") -> dict[str, xr.Variable]:
    return {
        prefix + name: xr.Variable(
            tuple(sizes), np.reshape([cell[name][0] for cell in cells], tuple(sizes.values())), {"long_name": text}
        )
        for name, (_, text) in cells[0].items()
    }
