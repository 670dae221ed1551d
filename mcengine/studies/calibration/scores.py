"""PDs against real defaults: `score` and `empirical_pd`, and the same within a study."""

import os
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import Field

from mcengine.errors import InputError, ResultWarning
from mcengine.scoring.default_map import apply_map
from mcengine.scoring.forecasts import Forecasts
from mcengine.scoring.outcomes import Outcome, horizon_ends, outcomes
from mcengine.scoring.scorecard import Resampling, doubts, scorecard
from mcengine.studies.calibration.rows import Rows, read_rows, rows_of_dataset
from mcengine.studies.calibration.scenario import Date, Resamples
from mcengine.studies.schema import Section, Seed, parse, plain
from mcengine.tables.defaults import Defaults

if TYPE_CHECKING:
    from mcengine.studies.calibration.study import Calibration


class _Arguments(Section):
    horizon: Annotated[float, Field(gt=0, le=1000)]
    observed_until: Date | None
    resamples: Resamples
    matched_samples: Resamples
    seed: Seed


def score(
    fits: Any,
    defaults: Any,
    *,
    firm: Any = None,
    horizon: float | None = None,
    observed_until: Any = None,
    resamples: int = 1000,
    matched_samples: int = 100,
    seed: int = 0,
) -> xr.Dataset:
    """Measure how well PDs ranked and foretold real defaults.

    Args:
        fits: A calibration's result or store; or a table (a file or a DataFrame) with `firm`, `date`, `pd` and perhaps
            `distance_to_default` and `estimator`; or an array of PDs.
        defaults: A table of `firm` and `date`, or a mapping from firm to date. For an array of PDs, an array that is
            true where a default followed.
        firm: For an array of PDs, each one's firm. By default each is a firm of its own.
        horizon: The years that the PDs cover. By default the calibration's, or 1.
        observed_until: The last day that `defaults` covers. By default the last date in either.
        resamples: Resamples of whole firms, behind every interval.
        matched_samples: Repeats of Katz's matched sampling.
        seed: Seeds both.

    Returns:
        `auc`, `accuracy_ratio`, `kolmogorov_smirnov` and `brier`, each with NAME_se, NAME_low and NAME_high; the ROC
        and CAP curves; a calibration table over `band`; and the map that `empirical_pd` applies. Where `fits` names
        estimators these are over `estimator`, and paired differences are over `versus` too.
    """
    rows = read_rows(fits, firm)
    given = {"horizon": rows.horizon if horizon is None else horizon, "observed_until": observed_until}
    given |= {"resamples": resamples, "matched_samples": matched_samples, "seed": seed}
    arguments = parse(_Arguments, plain(given))
    notes = list(rows.warnings)
    if rows.day is None:
        outcome = _flags(defaults, len(rows.firm))
    else:
        listing = Defaults(defaults, Path())
        outcome, assumed = _outcomes(rows, listing.first_days(rows.firms), listing.last_day, arguments)
        notes += [*listing.table.warnings, *assumed]
    scores = _scores(rows, outcome, arguments)
    if scores.auc.isnull().all():
        raise InputError(" ".join([next(doubts(scores)), *notes]))
    for note in [*notes, *doubts(scores)]:
        warnings.warn(note, ResultWarning, stacklevel=2)
    return scores if rows.are_named else scores.squeeze("estimator", drop=True)


def empirical_pd(distance_to_default: Any, scores: xr.Dataset | str | os.PathLike[str]) -> Any:
    """KMV's empirical PD: how often firms at each distance to default went on to default, among those scored.

    `scores` comes from `score`, or is the result or store of a calibration with `defaults`. The distances may be of
    any firms, and should come from the same estimator and horizon. With several estimators in `scores`, the result is
    a DataArray over `estimator`; otherwise it has the form of the distances.
    """
    if not isinstance(scores, xr.Dataset):
        from mcengine.engine.reading import load

        scores = load(scores) if isinstance(scores, str | os.PathLike) else xr.Dataset()
    if "map_pd" not in scores or scores.map_pd.isnull().all():
        raise InputError("scores holds no map. Give the result of mc.score on fits that have a distance_to_default.")
    distance = distance_to_default
    if isinstance(distance, xr.DataArray) and "estimator" in distance.coords and "estimator" in scores.dims:
        if unknown := set(np.ravel(distance.estimator).tolist()) - set(scores.estimator.values):
            raise InputError(f"scores has no map for {min(unknown)}. Score that estimator, or select one from scores.")
        scores = scores.sel(estimator=distance.estimator.values)
    if scores.sizes.get("estimator") == 1 and "estimator" not in getattr(distance, "dims", ()):
        scores = scores.squeeze("estimator", drop=True)
    if "estimator" in scores.dims or isinstance(distance, xr.DataArray):
        return _mapped(xr.DataArray(distance), scores)
    values = apply_map(np.asarray(distance, float), scores.map_distance.values, scores.map_pd.values)
    return type(distance)(values, *distance.axes) if isinstance(distance, pd.Series | pd.DataFrame) else values[()]


def _mapped(distance: xr.DataArray, scores: xr.Dataset) -> xr.DataArray:
    own = [dim for dim in distance.dims if dim != "estimator" or "estimator" not in scores.dims]
    mapped = xr.apply_ufunc(
        apply_map,
        distance.compute(),
        scores.map_distance,
        scores.map_pd,
        input_core_dims=[own, ["knot"], ["knot"]],
        output_core_dims=[own],
        vectorize=True,
        keep_attrs=False,
    )
    return mapped.rename("empirical_pd").assign_attrs(long_name="default frequency at this distance to default")


def _flags(defaulted: Any, count: int) -> np.ndarray:
    flags = np.ravel(defaulted)
    if flags.size != count or flags.dtype.kind not in "biuf" or not np.isin(flags[flags == flags], (0, 1)).all():
        raise InputError(
            f"defaults has {flags.size:,} values of type {flags.dtype}. For {count:,} PDs in an array, give as many "
            "flags: 1 or True for a default, 0 or False for a survival, NaN for not yet known."
        )
    return np.nan_to_num(flags.astype(float), nan=Outcome.HORIZON_NOT_OVER).astype(np.int8)


def _outcomes(
    rows: Rows, default_days: np.ndarray, last_default: np.datetime64, settings: Any
) -> tuple[np.ndarray, list[str]]:
    """Each row's outcome, and a warning if some rest on a default that lies past every horizon."""
    assert rows.day is not None
    until = np.datetime64(settings.observed_until) if settings.observed_until else max(rows.last_day, last_default)
    outcome = outcomes(rows.day, default_days[rows.firm], settings.horizon, until)
    if settings.observed_until or until <= horizon_ends(np.array([rows.last_day]), settings.horizon)[0]:
        return outcome, []
    survived = (outcome == Outcome.SURVIVED) & ~np.isnan(rows.pd).all(axis=0)
    late = (horizon_ends(rows.day[survived], settings.horizon) > rows.last_day).sum()
    warning = (
        f"{late:,} rows count as survivors though their horizons end after the data, since the defaults run to "
        f"{until}. If they are not complete to that day, set observed_until."
    )
    return outcome, [warning] if late else []


def _scores(rows: Rows, outcome: np.ndarray, settings: Any) -> xr.Dataset:
    """`settings` is a scenario or the arguments of `score`, which name these things alike."""
    has_forecast = ~np.isnan(rows.pd).all(axis=0)
    scored = np.flatnonzero(has_forecast & (outcome <= Outcome.DEFAULTED))
    firms, firm = np.unique(rows.firm[scored], return_inverse=True)
    day = np.zeros(len(scored), int) if rows.day is None else rows.day[scored].astype(int)
    known = (outcome[scored] == Outcome.DEFAULTED, firm, day, max(len(firms), 1))
    forecasts = {
        label: Forecasts(rows.pd[place, scored], rows.distance[place, scored], *known)
        for place, label in enumerate(rows.labels)
    }
    scores = scorecard(forecasts, Resampling(settings.resamples, settings.matched_samples, settings.seed))
    counts = np.bincount(outcome[has_forecast], minlength=len(Outcome))
    return scores.assign_attrs(outcome_counts={one.name.lower(): int(counts[one]) for one in Outcome})


def with_scores(study: "Calibration", root: xr.Dataset) -> tuple[xr.Dataset, list[str]]:
    """A study's summary with its scores, each row's outcome and its empirical PD; and the warnings about them."""
    rows = rows_of_dataset(root, study.market.day.max())
    outcome, assumed = _outcomes(rows, study.default_days, study.last_default, study.settings)
    scores = _scores(rows, outcome, study.settings)
    flags = {"flag_values": list(map(int, Outcome)), "flag_meanings": " ".join(one.name.lower() for one in Outcome)}
    added = {
        "outcome": (("firm", "date"), outcome.reshape(root.equity.shape), {"long_name": "what followed", **flags}),
        "empirical_pd": _mapped(root.distance_to_default, scores),
    }
    return root.assign(added).assign(scores.data_vars).assign_attrs(scores.attrs), [*assumed, *doubts(scores)]
