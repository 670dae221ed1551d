"""Every score of several estimators on the same rows, with intervals from resampling whole firms."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy import ndarray

from mcengine.scoring.default_map import fit_map
from mcengine.scoring.forecasts import BAND_EDGES, Forecasts
from mcengine.scoring.matching import matched_aucs
from mcengine.scoring.resampling import Draws, Later, Resampler, Resampling, Tasks, quietly

_UNCERTAIN = ("auc", "accuracy_ratio", "kolmogorov_smirnov", "brier", "band_default_rate")
_PAIRED = ("auc", "brier")
_TAIL = 0.025
FEW_DEFAULTERS = 10

LONG_NAMES = {
    "auc": "area under the ROC curve",
    "accuracy_ratio": "accuracy ratio of the CAP curve",
    "kolmogorov_smirnov": "Kolmogorov-Smirnov distance between defaulters and survivors",
    "brier": "Brier score",
    "matched_auc": "AUC against matched survivors",
    "auc_difference": "AUC less that of `versus`, on the rows that both have",
    "brier_difference": "Brier score less that of `versus`, on the rows that both have",
    "scored_rows": "rows scored",
    "scored_defaults": "rows followed by a default",
    "scored_firms": "firms scored",
    "defaulted_firms": "firms with a row followed by a default",
    "band_rows": "rows in the band of PD",
    "band_defaults": "rows of the band followed by a default",
    "band_pd": "mean PD in the band",
    "band_default_rate": "default rate in the band",
    "hit_rate": "share of defaulters flagged",
    "false_alarm_rate": "share of survivors flagged",
    "alarm_rate": "share of all rows flagged",
    "map_distance": "distance to default at a knot of the empirical map",
    "map_pd": "default frequency at a knot of the empirical map",
}
_SUFFIXES = {"se": "standard error of the {}", "low": "lower 95% limit of the {}", "high": "upper 95% limit of the {}"}
_SUFFIXES["p"] = "two-sided p-value of the {}"


def scorecard(forecasts: Mapping[str, Later], resampling: Resampling, tasks: Tasks) -> Later:
    """A Dataset. All estimators' `Forecasts` have the same rows, with a PD of NaN where one has no forecast."""
    everything = list(forecasts.values())
    pairs = [both for pair in itertools.combinations(everything, 2) for both in (pair, pair[::-1])]
    draws = Resampler(resampling, tasks).draws(*((one, one) for one in everything), *pairs)
    rows = [tasks.later(_of_estimator, *both, resampling) for both in zip(everything, draws, strict=False)]
    return tasks.later(_card, list(forecasts), rows, draws[len(everything) :])


@quietly()
def _card(labels: list[str], rows: Sequence[dict[str, ndarray]], paired: Sequence[Draws]) -> xr.Dataset:
    found = {name: _stacked([row[name] for row in rows]) for name in rows[0]}
    return _dataset(found | _differences(paired, len(labels)), labels)


def _over_known(statistic: Callable[..., Any], draws: ndarray, least: int) -> ndarray:
    """NaN where fewer than the `least` are known. NumPy would warn, and no thread can safely filter a warning."""
    is_short = (~np.isnan(draws)).sum(axis=-1) < least
    known = (
        np.where(is_short[..., None], 0.0, draws) if draws.shape[-1] >= least else np.zeros((*is_short.shape, least))
    )
    return np.where(is_short, np.nan, statistic(known, axis=-1))


def spread(name: str, draws: ndarray) -> dict[str, ndarray]:
    """A resample with no defaulter has no AUC, and is passed over."""
    draws = np.concatenate([draws, np.full((*draws.shape[:-1], 1), np.nan)], axis=-1)
    low, high = _over_known(partial(np.nanquantile, q=[_TAIL, 1 - _TAIL]), draws, 1)
    return {f"{name}_se": _over_known(partial(np.nanstd, ddof=1), draws, 2), f"{name}_low": low, f"{name}_high": high}


@quietly()
def _of_estimator(forecasts: Forecasts, draws: Draws, resampling: Resampling) -> dict[str, ndarray]:
    sample = forecasts.take(~np.isnan(forecasts.pd))
    found = {}
    for name, values in draws.items():
        found[name] = values[..., 0]
        if name in _UNCERTAIN:
            found |= spread(name, values[..., 1:])
    found["band_rows"], found["band_defaults"] = found["band_rows"].astype(int), found["band_defaults"].astype(int)
    # Resampling cannot make a default where there is none. This is the exact limit for one trial a firm.
    firms_in_band = np.bincount(
        np.unique(sample.band * sample.firms + sample.firm) // sample.firms, minlength=len(BAND_EDGES) - 1
    )
    unseen = 1 - _TAIL ** (1 / firms_in_band)
    found["band_default_rate_high"] = np.where(found["band_default_rate"] == 0, unseen, found["band_default_rate_high"])
    found["band_default_rate_low"] = np.where(
        found["band_default_rate"] == 1, 1 - unseen, found["band_default_rate_low"]
    )
    found |= matched(sample, resampling)
    found["map_distance"], found["map_pd"] = fit_map(sample.distance, sample.defaulted)
    return found | counts_of(sample) | sample.curves()


def matched(sample: Forecasts, resampling: Resampling) -> dict[str, ndarray]:
    aucs = matched_aucs(sample, resampling.matched_samples, np.random.default_rng([resampling.seed, 1]))
    found = {"matched_auc": _over_known(np.nanmean, aucs, 1), **spread("matched_auc", aucs)}
    del found["matched_auc_se"]
    return found


def counts_of(sample: Forecasts) -> dict[str, ndarray]:
    counts = {
        "scored_rows": len(sample.pd),
        "scored_defaults": sample.defaulted.sum(),
        "scored_firms": len(np.unique(sample.firm)),
        "defaulted_firms": len(np.unique(sample.firm[sample.defaulted])),
    }
    return {name: np.asarray(count) for name, count in counts.items()}


def _stacked(rows: list[ndarray]) -> ndarray:
    """Maps differ in length, and are padded with NaN."""
    longest = max(1, *(np.size(row) for row in rows))
    return np.stack(
        [row if np.size(row) == longest else np.append(row, np.full(longest - len(row), np.nan)) for row in rows]
    )


def _differences(paired: Sequence[Draws], count: int) -> dict[str, ndarray]:
    """`paired` has, for each pair of estimators in turn, the draws of the one and then of the other."""
    found: dict[str, ndarray] = {}
    for measure in _PAIRED if paired else ():
        name = f"{measure}_difference"
        gaps = np.zeros((count, count, paired[0][measure].size))
        for place, (one, other) in enumerate(itertools.combinations(range(count), 2)):
            gaps[one, other] = paired[2 * place][measure] - paired[2 * place + 1][measure]
            gaps[other, one] = -gaps[one, other]
        found |= difference(name, gaps)
    return found


def difference(name: str, gaps: ndarray) -> dict[str, ndarray]:
    """From the gaps between two scores, on the firms as they are and then on each resample."""
    drawn = gaps[..., 1:]
    rarer_sign = np.minimum((drawn <= 0).sum(axis=-1), (drawn >= 0).sum(axis=-1))
    valid = np.isfinite(drawn).sum(axis=-1)
    p_value = np.where(valid, np.minimum(1, 2 * (rarer_sign + 1) / (valid + 1)), np.nan)
    return {name: gaps[..., 0], **spread(name, drawn), f"{name}_p": p_value}


def long_name(name: str, stems: Mapping[str, str] = LONG_NAMES) -> str:
    stem, _, suffix = name.rpartition("_")
    return stems.get(name) or _SUFFIXES[suffix].format(stems[stem])


def _dataset(found: Mapping[str, ndarray], labels: list[str]) -> xr.Dataset:
    variables = {}
    for name, values in found.items():
        further = {"band": "band", "map": "knot"}.get(
            name.partition("_")[0], "versus" if "difference" in name else "point"
        )
        variables[name] = (("estimator", further)[: values.ndim], values, {"long_name": long_name(name)})
    bands = [f"{100 * low:g}% to {100 * high:g}%" for low, high in itertools.pairwise(BAND_EDGES)]
    coords = {"estimator": labels, "band": bands} | ({"versus": labels} if len(labels) > 1 else {})
    return xr.Dataset(variables, {name: np.array(values, object) for name, values in coords.items()})


def doubts(scores: xr.Dataset) -> Iterator[str]:
    """What limits these scores."""
    if scores.auc.isnull().any():
        lacking = (
            "no row is followed by a default" if scores.scored_defaults.min() == 0 else "no row is known to survive"
        )
        yield f"There is no AUC, since {lacking} within the horizon. Check the firms' codes and the dates."
    elif (firms := int(scores.defaulted_firms.min())) < FEW_DEFAULTERS:
        yield f"The scores rest on only {firms} defaulted firms, so they are rough, and their intervals too narrow."
