"""Run any estimator over arrays: screen the input, fit what can be fitted, and derive the risk measures."""

import dataclasses
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from numpy import ndarray

from mcengine.errors import InputError, suggest
from mcengine.estimators.base import Estimates, Estimator, Options
from mcengine.estimators.risk import Outlook, parameter_domain, risk_measures, uncertainty
from mcengine.estimators.sample import DAILY, Sample, Snapshot
from mcengine.estimators.status import Status, failed
from mcengine.models.domains import FINITE, POSITIVE
from mcengine.models.registry import model_class


def check_options(estimator: Estimator, options: Options) -> None:
    """Refuse options that this estimator cannot honour."""
    POSITIVE.because("Give the time ahead in years.").check("horizon", options.horizon)
    if options.drift is not None:
        FINITE.check("drift", options.drift)
    rules = model_class(estimator.model)._exact_rules
    if not isinstance(options.default, str) or options.default not in rules:
        fix = suggest(options.default, rules)
        raise InputError(f"default = {options.default!r} has no closed form under {estimator.name}. {fix}")
    _check_names(estimator, "fixed", options.fixed, estimator.fixable)
    _check_names(estimator, "bounds", options.bounds, estimator.boundable)
    for name, value in options.fixed.items():
        if not isinstance(value, Real):
            raise InputError(f"fixed.{name} = {value!r} is not a number. Give one number for all fits.")
        parameter_domain(estimator, name).check(f"fixed.{name}", value)
    for name, pair in options.bounds.items():
        _check_bounds(estimator, name, pair)
        if name in options.fixed:
            raise InputError(f"{name} is both fixed and bounded. Leave it out of fixed or of bounds.")


def _check_names(estimator: Estimator, option: str, given: Any, allowed: tuple[str, ...]) -> None:
    if not isinstance(given, Mapping):
        raise InputError(f"{option} = {given!r} is not a mapping. Give it by parameter name.")
    for name in given:
        if name not in allowed:
            fix = suggest(name, allowed) if allowed else f"It takes no {option}; 'mle' does."
            raise InputError(f"{option}.{name} does not apply to the estimator {estimator.name}. {fix}")


def _check_bounds(estimator: Estimator, name: str, pair: Any) -> None:
    domain = parameter_domain(estimator, name)
    is_pair = isinstance(pair, list | tuple) and len(pair) == 2 and all(isinstance(end, Real) for end in pair)
    if not (is_pair and domain.low <= pair[0] < pair[1] <= domain.high):
        raise InputError(
            f"bounds.{name} = {pair!r} is not a range. "
            f"Give [low, high] with low below high, between {domain.low:g} and {domain.high:g}."
        )


def estimate(estimator: Estimator, data: Sample | Snapshot, options: Options) -> Estimates:
    """One array for each of `estimator.outputs`, with one value a fit. A fit that fails is a status and NaN."""
    check_options(estimator, options)
    fit: Any = estimator.fit if isinstance(data, Sample) else estimator.fit_snapshot
    if fit is None:
        raise InputError(f"estimator = {estimator.name!r} needs a series of equity values. Use fit, not a snapshot.")
    status, clean = data.screened(estimator.min_returns)
    result = {name: np.full(len(data), np.nan) for name in estimator.outputs}
    result["status"], result["observations"] = status, clean.observations
    rows = np.flatnonzero(status == Status.OK)
    if rows.size:
        clean = clean.take(rows)
        options = _for_rows(options, clean, rows, len(data))
        with np.errstate(all="ignore"):
            found = _completed(estimator, clean, options, fit(clean, options))
        for name in result.keys() & found.keys():
            result[name][rows] = found[name]
    return result


def _for_rows(options: Options, data: Sample | Snapshot, rows: ndarray, count: int) -> Options:
    """The options with a horizon and a drift for each fit."""
    horizon = np.broadcast_to(np.asarray(options.horizon, float), count)[rows]
    drift = data.last("rate") if options.drift is None else np.broadcast_to(options.drift, count)[rows].astype(float)
    return dataclasses.replace(options, horizon=horizon, drift=drift)


def _completed(estimator: Estimator, data: Sample | Snapshot, options: Options, found: Estimates) -> Estimates:
    found = {"drift": options.drift, **found}
    status = _checked_status(estimator, found)
    lost = failed(status)
    found = _blanked(found, lost)
    debt, rate, maturity = (data.last(name) for name in DAILY[1:])
    outlook = Outlook(estimator, debt, rate, maturity, options.horizon, options.default)
    found = risk_measures(outlook, found) | found
    if estimator.likelihood:
        free = len(set(estimator.parameters) - set(options.fixed))
        deviance = -2 * found["log_likelihood"]
        criteria = {"aic": deviance + 2 * free, "bic": deviance + free * np.log(data.observations - 1)}
        found = uncertainty(outlook, found) | criteria | found
    return _blanked(found, lost) | {"status": status}


def _checked_status(estimator: Estimator, found: Estimates) -> ndarray:
    """The estimator's own status, or a failure where it gave values that its model cannot take."""
    status = found.pop("status", np.int8(Status.OK))
    sound = POSITIVE.holds(found["asset"])
    for name in {"volatility", *estimator.parameters} & found.keys():
        sound &= parameter_domain(estimator, name).holds(found[name])
    return np.where(sound | failed(status), status, Status.NOT_CONVERGED)


def _blanked(found: Estimates, lost: ndarray) -> Estimates:
    if not lost.any():
        return found
    return {name: np.where(lost, np.nan, np.transpose(values)).T for name, values in found.items()}


def asset_series(estimator: Estimator, sample: Sample, found: Estimates) -> ndarray:
    """The implied assets behind the results of `estimate`: a row for each window, starting at its first column.

    Days that the fit skipped, and fits that failed, are NaN.
    """
    from mcengine.estimators.merton.series import merton_assets

    assets = np.full((len(sample), sample.observations.max(initial=0)), np.nan)
    rows = np.flatnonzero(~failed(found["status"]))
    for batch in sample.screened(estimator.min_returns)[1].take(rows).batches():
        these, rows = rows[: len(batch)], rows[len(batch) :]
        values = (estimator.implied_assets or merton_assets)(batch, {name: found[name][these] for name in found})
        owner = np.repeat(these, batch.observations)
        assets[owner, batch.flat_columns() - sample.windows[owner, 1]] = values
    return assets
