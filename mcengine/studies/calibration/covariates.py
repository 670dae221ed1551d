"""The covariates of the empirical map: those that are built in, and the map that is fitted to them."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr

from mcengine.errors import InputError, suggest
from mcengine.estimators.financing import new_share_factors
from mcengine.scoring.covariate_map import CovariateMap, coefficient_errors, fit_covariate_map, is_separated
from mcengine.scoring.out_of_time import LEAST_DEFAULTERS, Record
from mcengine.studies.calibration.forecasts import Rows
from mcengine.studies.calibration.inputs.market import Market
from mcengine.tables.histories import History, keys_of

BUILT_IN = {
    "past_return": "log change in the market value of equity over the past year, net of any known new shares",
    "leverage": "debt over the sum of debt and equity",
}
_YEAR, _LEEWAY = np.timedelta64(365, "D"), np.timedelta64(45, "D")
_DEFAULTERS_PER_TERM = 10
_FIELDS = [field.name for field in dataclasses.fields(CovariateMap)]
_LONG_NAMES = {
    "intercept": "log odds of default with every term at 0",
    "coefficient": "log odds of default per unit of the term",
    "floor": "least value of the term that the map tells apart",
    "cap": "greatest value of the term that the map tells apart",
    "fill": "value taken for a missing covariate",
    "coefficient_se": "standard error of the coefficient, clustered by firm",
    "defaulted_firms": "defaulted firms that the map with covariates learns from",
    "separated": "whether the terms part the defaults from the survivals perfectly",
}


def without_new_shares(market: Market) -> History:
    """The value of each firm's first shares: it moves as the market value does, but for issues and buybacks."""
    equity = market.inputs["equity"]
    if "shares" in market.inputs:
        with np.errstate(divide="ignore", invalid="ignore"):
            issued = np.cumsum(np.nan_to_num(np.log(new_share_factors(equity, market.inputs["shares"])), neginf=0))
        equity = equity / np.exp(issued - issued[market.offsets[market.firm]])
    return History(market.firm, market.day, equity)


def past_return(equity: History, firm: np.ndarray, day: np.ndarray) -> np.ndarray:
    """From the firm's value nearest to a year before `day`, to its value on that day."""
    wanted = day - _YEAR
    before, after = equity.latest(firm, wanted), np.searchsorted(equity.keys, keys_of(firm, wanted))
    after = np.where(np.append(equity.firm, -1)[after] == firm, after, -1)
    days = np.append(equity.day, np.datetime64("9999-01-01"))
    nearest = np.where(abs(days[before] - wanted) <= abs(days[after] - wanted), before, after)
    start = np.where(abs(days[nearest] - wanted) <= _LEEWAY, equity.at(nearest), np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        change = np.log(equity.on(firm, day) / start)
    return np.where(np.isfinite(change), change, np.nan)


def covariate(rows: Rows, name: str) -> np.ndarray:
    """The fits' own column of that name, or else the one that is built in. Over row, and perhaps estimator first."""
    if name in rows.columns:
        return rows.columns[name]
    if name not in BUILT_IN:
        raise InputError(f"covariates names {name!r}, which fits lacks. {suggest(name, [*BUILT_IN, *rows.offered])}")
    if name == "leverage" and rows.equity_over_debt is not None:
        return 1 / (1 + rows.equity_over_debt)
    if name == "past_return" and rows.equity is not None and rows.day is not None:
        known = np.flatnonzero(rows.equity > 0)
        known = known[np.argsort(keys_of(rows.firm[known], rows.day[known]))]
        return past_return(History(rows.firm, rows.day, rows.equity).take(known), rows.firm, rows.day)
    needed = "equity and debt" if name == "leverage" else "equity"
    raise InputError(f"covariates names {name!r}, and fits has neither that nor {needed}. Add one, or leave it out.")


def maps_dataset(maps: Sequence[dict[str, object]], names: Sequence[str]) -> xr.Dataset:
    """From each estimator's `fitted_map`."""
    variables = {}
    for name, text in _LONG_NAMES.items():
        values = np.array([one[name] for one in maps])
        variables[f"covariate_{name}"] = (("estimator", "term")[: values.ndim], values, {"long_name": text})
    return xr.Dataset(variables, {"term": np.array(["distance_to_default", *names], object)})


def fitted_map(terms: np.ndarray, record: Record) -> dict[str, object]:
    """The map with covariates, from terms over (row, term) and every horizon that is over."""
    rows = np.flatnonzero(~np.isnan(terms[:, 0]) & ~np.isnat(record.settled))
    terms, defaulted, firm = terms[rows], record.defaulted[rows], record.firm[rows]
    nothing = np.full(terms.shape[1], np.nan)
    fitted, errors, separated = CovariateMap(np.array(np.nan), nothing, nothing, nothing, nothing), nothing, False
    if record.is_enough(rows):
        fitted = fit_covariate_map(terms, defaulted)
        separated = is_separated(fitted, terms, defaulted)
        errors = nothing if separated else coefficient_errors(fitted, terms, defaulted, firm)
    further = {"coefficient_se": errors, "defaulted_firms": len(np.unique(firm[defaulted])), "separated": separated}
    return dataclasses.asdict(fitted) | further


def covariate_pd(terms: xr.DataArray, scores: xr.Dataset) -> xr.DataArray:
    """`terms` is over `term`, as `scores` has it, and any other dimensions."""
    mapped = xr.apply_ufunc(
        lambda values, *fields: CovariateMap(*fields)(values),
        terms.compute(),
        *(scores[f"covariate_{name}"].compute() for name in _FIELDS),
        input_core_dims=[["term"], [], *[["term"]] * (len(_FIELDS) - 1)],
        keep_attrs=False,
    )
    return mapped.rename("empirical_pd").assign_attrs(long_name="PD on the empirical map with covariates")


def map_doubts(scores: xr.Dataset) -> Iterator[str]:
    """What limits the map with covariates."""
    firms, terms = int(scores.covariate_defaulted_firms.min()), scores.sizes["term"]
    fitted = scores.covariate_intercept.notnull()
    if not fitted.all():
        whose = f" for {', '.join(scores.estimator.values[~fitted.values])}" if fitted.any() else ""
        yield (
            f"There is no map with covariates{whose}. It needs survivors and {LEAST_DEFAULTERS} defaulted firms in "
            f"horizons that are over, and has {firms}."
        )
    elif firms < _DEFAULTERS_PER_TERM * terms:
        yield (
            f"The map with covariates has {terms} terms and only {firms} defaulted firms, where about "
            f"{_DEFAULTERS_PER_TERM} a term are needed. Judge it by its scores out of time."
        )
    if scores.covariate_separated.any():
        yield (
            "The map's terms separate the defaults from the survivals, so the size of its coefficients comes from the "
            "prior, and they have no errors. Check that no covariate was recorded after the default."
        )
    if idle := scores.term.values[((scores.covariate_floor == scores.covariate_cap).any("estimator")).values].tolist():
        yield f"The map cannot use {', '.join(idle)}, which is missing or has one value on nearly all rows."
