"""Forecasts against real defaults: each one's outcome, and the scores of them all."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtri

from mcengine.scoring.comparisons import Comparisons, ranking_by
from mcengine.scoring.default_map import apply_map
from mcengine.scoring.forecasts import Forecasts
from mcengine.scoring.out_of_time import LEAST_DEFAULTERS, Record, by_distance, out_of_time_pd, with_covariates
from mcengine.scoring.outcomes import Outcome, horizon_ends, outcomes
from mcengine.scoring.scorecard import FEW_DEFAULTERS, Resampling, doubts, scorecard
from mcengine.studies.calibration.covariates import (
    BUILT_IN,
    covariate,
    fitted_maps,
    map_doubts,
    past_return,
    without_new_shares,
)
from mcengine.studies.calibration.design import Design
from mcengine.studies.calibration.forecasts import Rows, rows_of_dataset
from mcengine.studies.calibration.unscored import Defaulters, unscored_warnings
from mcengine.tables.defaults import DefaultDays
from mcengine.tables.histories import UNDATED

_MAPS = {
    "distance": (by_distance, "out_of_time_pd", "PD on the map of distance, fitted on earlier outcomes"),
    "covariates": (
        with_covariates,
        "out_of_time_covariate_pd",
        "PD on the map with covariates, fitted on earlier outcomes",
    ),
}


@dataclass(frozen=True)
class Observed:
    """What followed each row. Undated rows have only their outcomes."""

    outcome: np.ndarray
    listing: DefaultDays | None = None
    until: np.datetime64 = UNDATED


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


def dated_outcomes(rows: Rows, listing: DefaultDays, settings: Any) -> tuple[Observed, list[str]]:
    """Each row's outcome, and a warning if some rest on a default that lies past every horizon."""
    assert rows.day is not None
    until = np.datetime64(settings.observed_until) if settings.observed_until else max(rows.last_day, listing.last_day)
    observed = Observed(outcomes(rows.day, listing.days[rows.firm], settings.horizon, until), listing, until)
    if settings.observed_until or until <= horizon_ends(np.array([rows.last_day]), settings.horizon)[0]:
        return observed, []
    survived = (observed.outcome == Outcome.SURVIVED) & ~np.isnan(rows.pd).all(axis=0)
    late = (horizon_ends(rows.day[survived], settings.horizon) > rows.last_day).sum()
    warning = (
        f"{late:,} rows count as survivors though their horizons end after the data, since the defaults run to "
        f"{until}. If they are not complete to that day, set observed_until."
    )
    return observed, [warning] if late else []


def scores_of(rows: Rows, observed: Observed, settings: Any) -> tuple[xr.Dataset, list[str]]:
    """The scores, and what limits them. `settings` is a scenario, or the like-named arguments of `score`."""
    outcome, has_forecast = observed.outcome, ~np.isnan(rows.pd).all(axis=0)
    scored = np.flatnonzero(has_forecast & (outcome <= Outcome.DEFAULTED))
    firms, firm = np.unique(rows.firm[scored], return_inverse=True)
    day = np.zeros(len(scored), int) if rows.day is None else rows.day[scored].astype(int)
    known = (outcome[scored] == Outcome.DEFAULTED, firm, day, max(len(firms), 1))
    forecasts = [Forecasts(pd[scored], far[scored], *known) for pd, far in zip(rows.pd, rows.distance, strict=True)]
    resampling = Resampling(settings.resamples, settings.matched_samples, settings.seed)
    scores = scorecard(dict(zip(rows.labels, forecasts, strict=True)), resampling)

    defaulters = Defaulters(rows, outcome, observed.listing, observed.until)
    reasons = np.array([defaulters.reasons(place) for place in range(len(forecasts))], object)
    scores.coords["defaulter"] = defaulters.names
    scores["unscored_reason"] = _reasons(("estimator",), reasons, "no score")
    scores["unscored_defaulters"] = (
        "estimator",
        (reasons != "").sum(axis=1),
        {"long_name": "defaulters with no score"},
    )

    comparisons, baseline = Comparisons(resampling), None
    if rows.equity_over_debt is not None:
        ratio = np.where(has_forecast, rows.equity_over_debt, np.nan)
        baseline = ranking_by(ratio[scored], forecasts[0])
        scores = scores.assign(comparisons.with_baseline(forecasts, baseline))
        lost = defaulters.further_reasons(reasons.min(axis=0), ratio, "no equity or no debt")
        scores["baseline_unscored_reason"] = _reasons((), lost, "no score by equity over debt")

    names = rows.usual_covariates if settings.covariates is None else settings.covariates
    if rows.day is not None and (names or not np.isnan(rows.distance).all()):
        maps, mapped = _empirical_maps(rows, observed, names, settings.horizon)
        scores = scores.assign(maps.data_vars).assign_coords(maps.coords)
        scores = scores.assign(comparisons.out_of_time(forecasts, mapped[..., scored], baseline))
        early = [
            [defaulters.further_reasons(why, pd, "no map yet") for pd in pds]
            for why, pds in zip(reasons, mapped, strict=True)
        ]
        scores["out_of_time_unscored_reason"] = _reasons(("estimator", "empirical_map"), early, "no score out of time")

    counts = np.bincount(outcome[has_forecast], minlength=len(Outcome))
    scores.attrs["outcome_counts"] = {one.name.lower(): int(counts[one]) for one in Outcome}
    notes = [*doubts(scores), *unscored_warnings(scores)]
    if settings.covariates:
        notes += [*_gaps(rows, names, scored), *map_doubts(scores), *out_of_time_doubts(scores)]
    if rows.looks_ahead:
        notes.append('interpolation = "linear" uses balance sheets before they were known, which flatters every score.')
    return scores, notes


def _reasons(dims: tuple[str, ...], reasons: Any, lack: str) -> xr.Variable:
    text = f"why the defaulter has {lack}; blank if it has one"
    return xr.Variable((*dims, "defaulter"), np.array(reasons, object), {"long_name": text})


def _empirical_maps(
    rows: Rows, observed: Observed, names: Sequence[str], horizon: float
) -> tuple[xr.Dataset, np.ndarray]:
    """The map with covariates, if any; and the PDs out of time, over (estimator, empirical_map, row)."""
    assert rows.day is not None
    ends = horizon_ends(rows.day, horizon)
    is_settled = (observed.outcome <= Outcome.DEFAULTED) & (ends <= observed.until)
    settled = np.where(is_settled, ends, np.datetime64("NaT", "D"))
    record = Record(rows.firm, rows.day, settled, observed.outcome == Outcome.DEFAULTED)
    further = [np.broadcast_to(covariate(rows, name), rows.pd.shape) for name in names]
    terms = []
    for pd, distance, *columns in zip(rows.pd, rows.distance, *further, strict=True):
        first = -ndtri(pd) if np.isnan(distance).all() else np.where(np.isnan(pd), np.nan, distance)
        terms.append(np.column_stack([first, *columns]))
    kinds = list(_MAPS)[: 2 if names else 1]
    mapped = np.array([[out_of_time_pd(one, record, _MAPS[kind][0]) for kind in kinds] for one in terms])
    maps = fitted_maps(terms, names, record) if names else xr.Dataset()
    for (_, name, text), values in zip(_MAPS.values(), mapped.swapaxes(0, 1), strict=False):
        if (laid_out := rows.on_grid(values)) is not None:
            maps[name] = laid_out.assign_attrs(long_name=text)
    return maps.assign_coords(empirical_map=np.array(kinds, object)), mapped


def _gaps(rows: Rows, names: Sequence[str], scored: np.ndarray) -> Iterator[str]:
    for name in names:
        lacking = np.isnan(covariate(rows, name)) & ~np.isnan(rows.pd)
        if count := lacking[:, scored].any(axis=0).sum():
            yield f"{name} is missing on {count:,} of {len(scored):,} scored rows, where the map takes its median."


def out_of_time_doubts(scores: xr.Dataset) -> Iterator[str]:
    if scores.out_of_time_auc.isnull().all():
        yield (
            f"No map has an AUC out of time. That needs {LEAST_DEFAULTERS} defaulted firms in horizons that are over "
            "before some date, and both defaults and survivals after it."
        )
    elif (firms := int(scores.out_of_time_defaulted_firms.min())) < FEW_DEFAULTERS:
        yield f"The scores out of time rest on only {firms} defaulted firms, so their intervals are too narrow."


def with_scores(study: Design, root: xr.Dataset) -> tuple[xr.Dataset, list[str]]:
    """A study's summary with its scores, each row's outcome and its empirical PDs; and the warnings about them."""
    market, last, grid = study.market, study.windows.stop - 1, ("firm", "date")
    equity = without_new_shares(market)
    change = np.where(root.equity.isnull(), np.nan, past_return(equity, market.firm[last], market.day[last]))
    root = root.assign(past_return=(grid, change, {"long_name": BUILT_IN["past_return"]}))
    rows = rows_of_dataset(root.assign_attrs(scenario=study.scenario), market.day.max(), study.settings.covariates)
    observed, assumed = dated_outcomes(rows, study.default_days, study.settings)
    scores, notes = scores_of(rows, observed, study.settings)
    flags = {"flag_values": list(map(int, Outcome)), "flag_meanings": " ".join(one.name.lower() for one in Outcome)}
    added = {
        "leverage": (grid, covariate(rows, "leverage").reshape(last.shape), {"long_name": BUILT_IN["leverage"]}),
        "outcome": (grid, observed.outcome.reshape(last.shape), {"long_name": "what followed", **flags}),
        "empirical_pd": mapped_pd(root.distance_to_default, scores),
    }
    return root.assign(added).assign(scores.data_vars).assign_attrs(scores.attrs), [*assumed, *notes]
