"""What stands beside the estimators' scores: equity over debt, and the empirical maps out of time."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr
from numpy import ndarray

from mcengine.scoring.forecasts import Forecasts
from mcengine.scoring.resampling import Draws, Later, Resampler, Resampling, Tasks, quietly
from mcengine.scoring.scorecard import LONG_NAMES, counts_of, difference, long_name, matched, spread

_RANKING = ("auc", "accuracy_ratio", "kolmogorov_smirnov")
_RIVALS = {"estimator": "the estimator's own PD", "baseline": "equity over debt"}
_AGAINST_MAPS = {"estimator": ("auc", "brier"), "baseline": ("auc",)}

Described = dict[str, tuple[ndarray, str]]


def ranking_by(safety: ndarray, like: Forecasts) -> Forecasts:
    """Forecasts that only rank: their PDs are all equal, so the order is that of `safety`."""
    return replace(like, pd=np.where(np.isnan(safety), np.nan, 0.0), distance=safety)


class Comparisons:
    """Scores of forecasts on chosen rows. The resamples are those of `scorecard`, so differences are paired."""

    def __init__(self, resampling: Resampling, tasks: Tasks) -> None:
        self._resampling, self._later, self._resampler = resampling, tasks.later, Resampler(resampling, tasks)

    def _draws(self, forecasts: Later, rival: Later) -> Later:
        return self._resampler.draws((forecasts, rival))[0]

    def _paired(self, forecasts: Later, rival: Later) -> list[Later]:
        return [self._draws(forecasts, rival), self._draws(rival, forecasts)]

    def with_baseline(self, forecasts: Sequence[Later], baseline: Later) -> Later:
        """Variables by name."""
        own = self._later(_of_baseline, baseline, self._draws(baseline, baseline), self._resampling)
        return self._later(_beside_baseline, own, [self._paired(one, baseline) for one in forecasts])

    def out_of_time(self, forecasts: Sequence[Later], mapped: Sequence[Sequence[Later]], baseline: Later) -> Later:
        """Variables by name. `mapped` holds each estimator's forecasts on each map, and `baseline` may be None."""
        cells = []
        for one, by_map in zip(forecasts, mapped, strict=True):
            for on_map in by_map:
                own = self._draws(on_map, on_map)
                rivals = [self._paired(on_map, rival) for rival in (one, baseline) if rival is not None]
                cells.append(self._later(_of_map, on_map, own, rivals))
        sizes = {"estimator": len(mapped), "empirical_map": len(mapped[0])}
        return self._later(_stacked, cells, sizes, "out_of_time_")


def _scores(draws: Draws, measures: Sequence[str]) -> dict[str, ndarray]:
    found: dict[str, ndarray] = {}
    for name in measures:
        found |= {name: draws[name][0], **spread(name, draws[name][1:])}
    return found


def _gains(ours: Draws, theirs: Draws, called: str, measures: Sequence[str]) -> Described:
    found: Described = {}
    for measure in measures:
        name = f"{measure}_over_{called}"
        stems = {name: f"{LONG_NAMES[measure]} less that of {_RIVALS[called]}, on the rows that both have"}
        gains = difference(name, ours[measure] - theirs[measure])
        found |= {key: (values, long_name(key, stems)) for key, values in gains.items()}
    return found


@quietly()
def _of_baseline(baseline: Forecasts, draws: Draws, resampling: Resampling) -> Described:
    sample = baseline.take(~np.isnan(baseline.pd))
    own = _scores(draws, _RANKING) | matched(sample, resampling)
    return _described(own | counts_of(sample) | sample.curves(), "baseline_", _RIVALS["baseline"])


@quietly()
def _beside_baseline(own: Described, pairs: Sequence[Sequence[Draws]]) -> dict[str, xr.Variable]:
    variables = {
        name: xr.Variable(("point",)[: np.ndim(values)], values, {"long_name": text})
        for name, (values, text) in own.items()
    }
    gains = [_gains(ours, theirs, "baseline", _RANKING) for ours, theirs in pairs]
    return variables | _stacked(gains, {"estimator": len(pairs)})


@quietly()
def _of_map(mapped: Forecasts, draws: Draws, rivals: Sequence[Sequence[Draws]]) -> Described:
    own = _scores(draws, (*_RANKING, "brier")) | counts_of(mapped.take(~np.isnan(mapped.pd)))
    found = _described(own, "", "the map out of time")
    for (called, measures), (ours, theirs) in zip(_AGAINST_MAPS.items(), rivals, strict=False):
        found |= _described(_scores(theirs, measures), f"{called}_", f"{_RIVALS[called]} on the map's rows")
        found |= _gains(ours, theirs, called, measures)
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
