"""Forecasts against real defaults: each one's outcome, and the scores of them all."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtri

from mcengine.scoring.comparisons import Comparisons, ranking_by
from mcengine.scoring.default_map import apply_map
from mcengine.scoring.forecasts import Forecasts
from mcengine.scoring.out_of_time import LEAST_DEFAULTERS, Record, by_distance, out_of_time_pd, with_covariates
from mcengine.scoring.outcomes import Outcome, horizon_ends, outcomes
from mcengine.scoring.resampling import Later, Resampling, Tasks
from mcengine.scoring.scorecard import FEW_DEFAULTERS, doubts, scorecard
from mcengine.studies.calibration.covariates import covariate, fitted_map, map_doubts, maps_dataset
from mcengine.studies.calibration.forecasts import Rows
from mcengine.studies.calibration.unscored import Defaulters, unscored_warnings
from mcengine.tables.defaults import DefaultDays
from mcengine.tables.histories import UNDATED
from mcengine.tables.wording import counted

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


@dataclass(frozen=True)
class Brief:
    """What to score, as far as it is known before the rows are."""

    labels: Sequence[str]
    has_baseline: bool
    may_have_maps: bool
    covariates: Sequence[str]
    are_covariates_given: bool
    horizon: float
    resampling: Resampling

    @classmethod
    def of(cls, settings: Any, labels: Sequence[str], usual_covariates: Sequence[str]) -> "Brief":
        """`settings` is a scenario, or the like-named arguments of `score`."""
        names = usual_covariates if settings.covariates is None else settings.covariates
        resampling = Resampling(settings.resamples, settings.matched_samples, settings.seed)
        return cls(labels, True, True, tuple(names), bool(settings.covariates), settings.horizon, resampling)

    @property
    def maps(self) -> list[str]:
        return list(_MAPS)[: 2 if self.covariates else 1]

    @property
    def mapped_names(self) -> list[str]:
        return [_MAPS[kind][1] for kind in self.maps]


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


def dated_outcomes(rows: Rows, listing: DefaultDays, horizon: float, observed_until: Any) -> tuple[Observed, list[str]]:
    """Each row's outcome, and a warning if some rest on a default that lies past every horizon."""
    assert rows.day is not None
    until = np.datetime64(observed_until) if observed_until else max(rows.last_day, listing.last_day)
    observed = Observed(outcomes(rows.day, listing.days[rows.firm], horizon, until), listing, until)
    if observed_until or until <= horizon_ends(np.array([rows.last_day]), horizon)[0]:
        return observed, []
    survived = (observed.outcome == Outcome.SURVIVED) & _has_forecast(rows)
    late = (horizon_ends(rows.day[survived], horizon) > rows.last_day).sum()
    survivors = counted(
        late, "row counts as a survivor though its horizon ends", "rows count as survivors though their horizons end"
    )
    warning = (
        f"{survivors} after the data, since the defaults run to {until}. "
        "If they are not complete to that day, set observed_until."
    )
    return observed, [warning] if late else []


def scores_of(rows: Rows, observed: Observed, settings: Any) -> tuple[xr.Dataset, list[str]]:
    """The scores, and what limits them."""
    brief = Brief.of(settings, rows.labels, rows.usual_covariates)
    brief = replace(brief, has_baseline=rows.equity_over_debt is not None, may_have_maps=_has_maps(rows, brief))
    return later_scores(rows, observed, brief, Tasks())


def later_scores(rows: Later, observed: Later, brief: Brief, tasks: Tasks) -> Later:
    """`scores_of`, as tasks."""
    later, places = tasks.later, range(len(brief.labels))
    scored = later(_scored, rows, observed)
    forecasts = [later(_forecasts, rows, observed, scored, place) for place in places]
    card = scorecard(dict(zip(brief.labels, forecasts, strict=True)), brief.resampling, tasks)
    comparisons, baseline, beside = Comparisons(brief.resampling, tasks), None, None
    if brief.has_baseline:
        baseline = later(_baseline, rows, scored, forecasts[0])
        beside = comparisons.with_baseline(forecasts, baseline)
    if not brief.may_have_maps:
        return later(_assembled, rows, observed, brief, card, beside)
    record = later(_record, rows, observed, brief.horizon)
    terms = [later(_terms, rows, brief.covariates, place) for place in places]
    mapped = [[_later_pd(one, record, kind, tasks) for kind in brief.maps] for one in terms]
    on_maps = [[later(_with_pd, one, pd, scored) for pd in pds] for one, pds in zip(forecasts, mapped, strict=True)]
    fitted = [later(fitted_map, one, record) for one in terms if brief.covariates]
    out_of_time = comparisons.out_of_time(forecasts, on_maps, baseline)
    return later(_assembled, rows, observed, brief, card, beside, [fitted, mapped, out_of_time])


def _has_maps(rows: Rows, brief: Brief) -> bool:
    return rows.day is not None and bool(brief.covariates or not np.isnan(rows.distance).all())


def _has_forecast(rows: Rows) -> np.ndarray:
    return ~np.isnan(rows.pd).all(axis=0)


def _scored(rows: Rows, observed: Observed) -> np.ndarray:
    return np.flatnonzero(_has_forecast(rows) & (observed.outcome <= Outcome.DEFAULTED))


def _forecasts(rows: Rows, observed: Observed, scored: np.ndarray, place: int) -> Forecasts:
    firms, firm = np.unique(rows.firm[scored], return_inverse=True)
    day = np.zeros(len(scored), int) if rows.day is None else rows.day[scored].astype(int)
    defaulted = observed.outcome[scored] == Outcome.DEFAULTED
    return Forecasts(rows.pd[place, scored], rows.distance[place, scored], defaulted, firm, day, max(len(firms), 1))


def _baseline(rows: Rows, scored: np.ndarray, like: Forecasts) -> Forecasts:
    assert rows.equity_over_debt is not None
    return ranking_by(rows.equity_over_debt[scored], like)


def _record(rows: Rows, observed: Observed, horizon: float) -> Record:
    assert rows.day is not None
    ends = horizon_ends(rows.day, horizon)
    is_settled = (observed.outcome <= Outcome.DEFAULTED) & (ends <= observed.until)
    settled = np.where(is_settled, ends, np.datetime64("NaT", "D"))
    return Record(rows.firm, rows.day, settled, observed.outcome == Outcome.DEFAULTED)


def _terms(rows: Rows, names: Sequence[str], place: int) -> np.ndarray:
    """One estimator's, over (row, term)."""
    pd, distance = rows.pd[place], rows.distance[place]
    first = -ndtri(pd) if np.isnan(distance).all() else np.where(np.isnan(pd), np.nan, distance)
    return np.column_stack([first, *(np.broadcast_to(covariate(rows, name), rows.pd.shape)[place] for name in names)])


def _later_pd(terms: Later, record: Later, kind: str, tasks: Tasks) -> Later:
    predict = _MAPS[kind][0]
    parts = [tasks.later(out_of_time_pd, terms, record, predict, part, tasks.parts) for part in range(tasks.parts)]
    return parts[0] if len(parts) == 1 else tasks.later(functools.reduce, np.fmax, parts)


def _with_pd(forecasts: Forecasts, pd: np.ndarray, scored: np.ndarray) -> Forecasts:
    return replace(forecasts, pd=pd[scored])


def _assembled(
    rows: Rows,
    observed: Observed,
    brief: Brief,
    scores: xr.Dataset,
    beside_baseline: dict[str, xr.Variable] | None,
    of_maps: Sequence[Any] = (),
) -> tuple[xr.Dataset, list[str]]:
    outcome, has_forecast = observed.outcome, _has_forecast(rows)
    defaulters = Defaulters(rows, outcome, observed.listing, observed.until)
    reasons = np.array([defaulters.reasons(place) for place in range(len(rows.labels))], object)
    scores.coords["defaulter"] = defaulters.names
    scores["unscored_reason"] = _reasons(("estimator",), reasons, "no score")
    scores["unscored_defaulters"] = (
        "estimator",
        (reasons != "").sum(axis=1),
        {"long_name": "defaulters with no score"},
    )

    if beside_baseline is not None:
        scores = scores.assign(beside_baseline)
        ratio = np.where(has_forecast, rows.equity_over_debt, np.nan)  # type: ignore[arg-type]
        lost = defaulters.further_reasons(reasons.min(axis=0), ratio, "no equity or no debt")
        scores["baseline_unscored_reason"] = _reasons((), lost, "no score by equity over debt")

    if _has_maps(rows, brief):
        fitted, mapped, out_of_time = of_maps
        maps = _empirical_maps(rows, brief, fitted, np.array(mapped))
        scores = scores.assign(maps.data_vars).assign_coords(maps.coords).assign(out_of_time)
        early = [
            [defaulters.further_reasons(why, pd, "no map yet") for pd in pds]
            for why, pds in zip(reasons, mapped, strict=True)
        ]
        scores["out_of_time_unscored_reason"] = _reasons(("estimator", "empirical_map"), early, "no score out of time")

    counts = np.bincount(outcome[has_forecast], minlength=len(Outcome))
    scores.attrs["outcome_counts"] = {one.name.lower(): int(counts[one]) for one in Outcome}
    notes = [*doubts(scores), *unscored_warnings(scores)]
    if brief.are_covariates_given:
        notes += [
            *_gaps(rows, brief.covariates, _scored(rows, observed)),
            *map_doubts(scores),
            *out_of_time_doubts(scores),
        ]
    if rows.looks_ahead:
        notes.append('interpolation = "linear" uses balance sheets before they were known, which flatters every score.')
    return scores, notes


def _reasons(dims: tuple[str, ...], reasons: Any, lack: str) -> xr.Variable:
    text = f"why the defaulter has {lack}; blank if it has one"
    return xr.Variable((*dims, "defaulter"), np.array(reasons, object), {"long_name": text})


def _empirical_maps(rows: Rows, brief: Brief, fitted: Sequence[dict[str, object]], mapped: np.ndarray) -> xr.Dataset:
    """The map with covariates, if any; and the PDs out of time, which come over (estimator, empirical_map, row)."""
    maps = maps_dataset(fitted, brief.covariates) if fitted else xr.Dataset()
    for (_, name, text), values in zip(_MAPS.values(), mapped.swapaxes(0, 1), strict=False):
        if (laid_out := rows.on_grid(values)) is not None:
            maps[name] = laid_out.assign_attrs(long_name=text)
    return maps.assign_coords(empirical_map=np.array(brief.maps, object))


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
