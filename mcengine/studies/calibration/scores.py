"""Forecasts against real defaults: each one's outcome, and the scores of them all."""

from typing import Any

import numpy as np
import xarray as xr

from mcengine.scoring.default_map import apply_map
from mcengine.scoring.forecasts import Forecasts
from mcengine.scoring.outcomes import Outcome, horizon_ends, outcomes
from mcengine.scoring.scorecard import Resampling, doubts, scorecard
from mcengine.studies.calibration.design import Design
from mcengine.studies.calibration.forecasts import Rows, rows_of_dataset


def mapped_pd(distance: xr.DataArray, scores: xr.Dataset) -> xr.DataArray:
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


def dated_outcomes(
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


def scores_of(rows: Rows, outcome: np.ndarray, settings: Any) -> xr.Dataset:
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


def with_scores(study: Design, root: xr.Dataset) -> tuple[xr.Dataset, list[str]]:
    """A study's summary with its scores, each row's outcome and its empirical PD; and the warnings about them."""
    rows = rows_of_dataset(root, study.market.day.max())
    outcome, assumed = dated_outcomes(rows, study.default_days, study.last_default, study.settings)
    scores = scores_of(rows, outcome, study.settings)
    flags = {"flag_values": list(map(int, Outcome)), "flag_meanings": " ".join(one.name.lower() for one in Outcome)}
    added = {
        "outcome": (("firm", "date"), outcome.reshape(root.equity.shape), {"long_name": "what followed", **flags}),
        "empirical_pd": mapped_pd(root.distance_to_default, scores),
    }
    return root.assign(added).assign(scores.data_vars).assign_attrs(scores.attrs), [*assumed, *doubts(scores)]
