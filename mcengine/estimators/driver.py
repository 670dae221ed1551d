"""Run any estimator over arrays: screen the input, fit what can be fitted, and derive the risk measures."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy import ndarray

from mcengine.errors import InputError
from mcengine.estimators.base import Estimates, Estimator, Options
from mcengine.estimators.financing import following_days, openings
from mcengine.estimators.options import check_options, fixed_status, resolved
from mcengine.estimators.risk import Outlook, parameter_domain, risk_measures, uncertainty, with_rival
from mcengine.estimators.sample import BALANCE_SHEET, Sample, Snapshot
from mcengine.estimators.status import OK, Status, failed
from mcengine.models.domains import POSITIVE
from mcengine.numerics.small_arrays import all_of, any_of


def screened(estimator: Estimator, sample: Sample, debt_changes: str | None = None) -> tuple[ndarray, Sample]:
    """Each window's status, and the sample as this estimator fits it. Inputs that it does not use spoil nothing."""
    if lacking := [name for name in estimator.needs if name not in sample.inputs]:
        raise InputError(
            f"{estimator.name} needs {' and '.join(lacking)}. Give total_assets and other_liabilities from the "
            "balance sheet, and as debt the short-term debt plus half of the long-term debt."
        )
    financing = estimator.takes_financing(debt_changes)
    unused = [name for name in BALANCE_SHEET if name not in estimator.needs] + ["shares"] * (not financing)
    status, clean = sample.without(*unused).screened(estimator.min_returns)
    return status, clean.with_financing(financing)


def estimate(estimator: Estimator, data: Sample | Snapshot, options: Options) -> Estimates:
    """One array for each of `estimator.outputs`, with one value a fit. A fit that fails is a status and NaN."""
    check_options(estimator, options)
    fit: Any = estimator.fit if isinstance(data, Sample) else estimator.fit_snapshot
    if fit is None:
        raise InputError(f"estimator = {estimator.name!r} needs a series of equity values. Use fit, not a snapshot.")
    status, clean = standing(estimator, data, options)
    table = np.empty((len(estimator.outputs) - 2, len(status)))
    table.fill(np.nan)
    result = dict(zip(estimator.outputs, [*table, clean.observations, status], strict=True))
    rows: Any = slice(None)
    if any_of(status):
        rows = np.flatnonzero(status == OK)
        clean, options = clean.take(rows), options.take(rows)
    if len(clean):
        options = resolved(options, clean.last("rate"))
        with np.errstate(all="ignore"):
            found = _completed(estimator, clean, options, fit(clean, options))
            if estimator.finish:
                found = estimator.finish(estimator, clean, options, found)
        for name in result.keys() & found.keys():
            result[name][rows] = found[name]
    return result


def standing(estimator: Estimator, data: Sample | Snapshot, options: Options) -> tuple[ndarray, Any]:
    """Each fit's status before it is tried, and the data as the estimator fits them."""
    status, clean = (
        screened(estimator, data, options.debt_changes)
        if isinstance(data, Sample)
        else data.screened(estimator.min_returns)
    )
    held = fixed_status(estimator, options, len(status), isinstance(data, Snapshot))
    return np.where(status == OK, held, status) if any_of(held) else status, clean


def _completed(estimator: Estimator, data: Sample | Snapshot, options: Options, found: Estimates) -> Estimates:
    found = {"drift": options.drift, **found}
    status = _checked_status(estimator, found)
    lost = failed(status)
    found = _blanked(found, lost)
    outlook = Outlook.of(estimator, data, options, found)
    found = risk_measures(outlook, found) | found
    if estimator.likelihood:
        free = len(set(estimator.parameters + ("drift",) * ("fitted_drift" in found)) - set(options.fixed))
        deviance = -2 * found["log_likelihood"]
        criteria = {"aic": deviance + 2 * free, "bic": deviance + free * np.log(data.observations - 1)}
        found = uncertainty(outlook, found) | criteria | found
        found |= with_rival(outlook, found)
    return _blanked(found, lost) | {"status": status}


def _checked_status(estimator: Estimator, found: Estimates) -> ndarray:
    """The estimator's own status, or a failure where it gave values that its model cannot take."""
    status: Any = found.pop("status", OK)
    sound = POSITIVE.holds(found["asset"])
    for name in {"volatility", *estimator.parameters} & found.keys():
        sound &= parameter_domain(estimator, name).holds(found[name])
    return status if all_of(sound) else np.where(sound | failed(status), status, Status.NOT_CONVERGED)


def _blanked(found: Estimates, lost: ndarray) -> Estimates:
    if not any_of(lost):
        return found
    return {name: np.where(lost, np.nan, np.transpose(values)).T for name, values in found.items()}


def asset_series(estimator: Estimator, sample: Sample, found: Estimates, debt_changes: str | None = None) -> ndarray:
    """The implied assets behind the results of `estimate`: a row for each window, starting at its first column.

    Days that the fit skipped, and fits that failed, are NaN.
    """
    return _by_day(implied_assets, estimator, sample, found, debt_changes)


def asset_returns(
    estimator: Estimator, sample: Sample, found: Estimates, debt_changes: str | None = None, hold_rate: bool = False
) -> ndarray:
    """The log asset returns that the fits rest on, net of whatever they took as financing.

    They are laid out as `asset_series` is, each at the day on which it ends. So a window's first day is NaN.
    With `hold_rate`, a change of the rate counts as financing too: it revalues the debt, and earns nothing.
    """
    return _by_day(partial(net_returns, held=("rate",) * hold_rate), estimator, sample, found, debt_changes)


def implied_assets(estimator: Estimator, sample: Sample, found: Estimates) -> ndarray:
    """On the days of `Sample.flat`, for a screened sample and good fits."""
    from mcengine.estimators.merton.series import merton_assets

    return (estimator.implied_assets or merton_assets)(sample.with_financing(False), found)


def net_returns(estimator: Estimator, sample: Sample, found: Estimates, held: tuple[str, ...] = ()) -> ndarray:
    """`asset_returns`, laid out as `implied_assets` is."""
    closing = opening = implied_assets(estimator, sample, found)
    if sample.financing:
        equity, debt = openings(sample)
        later = {name: sample.flat(name)[following_days(sample)] for name in (*estimator.needs, *held)}
        opening = implied_assets(estimator, sample.packed().replace(equity=equity, debt=debt, **later), found)
    elif "total_assets" in estimator.needs:
        closing = opening = closing / sample.flat("total_assets")
    returns = np.log(closing) - np.roll(np.log(opening), 1)
    returns[sample.offsets] = np.nan
    return returns


def _by_day(
    daily: Callable[[Estimator, Sample, Estimates], ndarray],
    estimator: Estimator,
    sample: Sample,
    found: Estimates,
    debt_changes: str | None,
) -> ndarray:
    table = np.full((len(sample), sample.observations.max(initial=0)), np.nan)
    rows = np.flatnonzero(~failed(found["status"]))
    for batch in screened(estimator, sample, debt_changes)[1].take(rows).batches():
        these, rows = rows[: len(batch)], rows[len(batch) :]
        fits = {name: found[name][these] for name in found}
        seen = batch.packed().replace(equity=clean(batch, fits)) if (clean := estimator.filtered_equity) else batch
        values = daily(estimator, seen, fits)
        owner = np.repeat(these, batch.observations)
        table[owner, batch.flat_columns() - sample.windows[owner, 1]] = values
    return table
