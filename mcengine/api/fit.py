"""`fit` and `fit_snapshot`: labelled arguments in, a Dataset of estimates out."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcengine.api.labels.alignment import Layout, series_layout, snapshot_layout
from mcengine.api.labels.arguments import fit_options, read_arguments, series_sample, warn
from mcengine.api.labels.results import labelled_result
from mcengine.errors import InputError
from mcengine.estimators import driver
from mcengine.estimators.base import Estimates, Estimator, Options
from mcengine.estimators.registry import NAMES, find_estimator
from mcengine.estimators.sample import Sample, Snapshot
from mcengine.estimators.status import failed
from mcengine.models.domains import Numbers
from mcengine.models.registry import model_class


def fit(
    equity: Numbers,
    debt: Numbers,
    rate: Numbers,
    maturity: Numbers = 1.0,
    *,
    periods_per_year: float | None = None,
    estimator: Any = "kmv",
    horizon: Numbers = 1.0,
    default: str = "maturity",
    drift: Numbers = None,
    fixed: Mapping[str, float] | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    asset_series: bool = False,
) -> xr.Dataset:
    """Estimate each firm's assets, their volatility and drift, and its PD, from a series of equity values.

    Args:
        equity: Market values, with time along the last axis; or a Series, a DataFrame with a column for each firm,
            or a DataArray. NaN is a missing day.
        debt: The default point, in equity's unit. Like `rate` and `maturity` it is a number or a series; a dated one
            holds from its date until the next.
        rate: The continuously compounded riskless rate, as a fraction.
        maturity: The years that the debt has left on each day. One number is a rolling maturity.
        periods_per_year: Makes each observation one period. Without it, dated rows are weekdays / 261 years apart,
            undated rows 1 / 252, and a missing day lengthens the step.
        estimator: A name or your own function; or a list of them, which adds the dimension `estimator`.
        horizon: The years that the PD covers.
        default: "maturity" or "first_passage".
        drift: The drift of the PD, for an estimator that estimates none. By default the rate.
        fixed: Parameters to hold at a value, by name.
        bounds: (low, high) for parameters, by name.
        asset_series: Also return each day's implied assets, under this name.

    Returns:
        The estimates on each firm's last observed day. A fit that fails has a `status` above 2 and NaN.
    """
    estimators = _find_all(estimator)
    given = read_arguments(True, equity=equity, debt=debt, rate=rate, maturity=maturity)
    outlook = read_arguments(False, horizon=horizon, **({} if drift is None else {"drift": drift}))
    layout = series_layout(given[0])
    layout.add_axes_of(given[1:] + outlook)
    sample = series_sample(layout, given, periods_per_year)
    options = fit_options(layout, outlook, default=default, fixed=fixed or {}, bounds=bounds or {})
    for one in estimators:
        driver.check_options(one, options)
    if drift is not None and not any(map(_takes_drift, estimators)):
        warn(
            f"drift is not used: {estimators[0].name} has its own. To set an estimated one, give fixed={{'drift': x}}."
        )
    results = []
    for one in estimators:
        found = driver.estimate(one, sample, options)
        series = {"asset_series": driver.asset_series(one, sample, found)} if asset_series else {}
        results.append(_dataset(one, layout, found | series, options))
    _warn_of_skipped_days(sample, found)
    return _joined(results, estimator)


def fit_snapshot(
    equity: Numbers,
    equity_volatility: Numbers,
    debt: Numbers,
    rate: Numbers,
    maturity: Numbers = 1.0,
    *,
    estimator: Any = "jmr_rv",
    horizon: Numbers = 1.0,
    default: str = "maturity",
    drift: Numbers = None,
) -> xr.Dataset:
    """Estimate assets, their volatility and the PD from one date's equity and its yearly volatility.

    The arguments are those of `fit`, and broadcast against each other. The estimator is "jmr_rv", "ehh", "naive" or
    "miyake_inoue". The PD uses `drift`, or else the rate.
    """
    estimators = _find_all(estimator)
    given = read_arguments(
        False, equity=equity, equity_volatility=equity_volatility, debt=debt, rate=rate, maturity=maturity
    )
    outlook = read_arguments(False, horizon=horizon, **({} if drift is None else {"drift": drift}))
    layout = snapshot_layout(given + outlook)
    layout.add_axes_of(given + outlook)
    placed = (layout.place(one, as_of=not one.name.startswith("equity")) for one in given)
    firms = Snapshot(*(np.broadcast_to(values, layout.shape).ravel() for values in placed))
    options = fit_options(layout, outlook, default=default)
    return _joined(
        [_dataset(one, layout, driver.estimate(one, firms, options), options) for one in estimators], estimator
    )


def _find_all(estimator: Any) -> list[Estimator]:
    chosen = estimator if isinstance(estimator, list | tuple) else [estimator]
    found = [find_estimator(one) for one in chosen]
    if not found or len({one.name for one in found}) < len(found):
        raise InputError(
            f"estimator = {estimator!r} must name at least one, each once. Choose from: {', '.join(NAMES)}."
        )
    return found


def _takes_drift(estimator: Estimator) -> bool:
    return "drift" not in estimator.parameters and hasattr(model_class(estimator.model), "drift")


def _warn_of_skipped_days(sample: Sample, found: Estimates) -> None:
    short = np.flatnonzero(~failed(found["status"]) & (found["observations"] < sample.observations))
    skipped = np.count_nonzero(~np.isnan(sample.equity[short])) - found["observations"][short].sum()
    if skipped:
        warn(
            f"{skipped} equity values were skipped: they have no debt, rate or maturity yet, or fall on a weekend. "
            "Give earlier values of those, or periods_per_year to count weekends.",
            4,
        )


def _dataset(estimator: Estimator, layout: Layout, found: Estimates, options: Options) -> xr.Dataset:
    result = labelled_result(layout, found, {"asset_series": layout.axes[-1:]})
    result.attrs = {"estimator": estimator.name, "default": options.default}
    if np.ptp(options.horizon) == 0:
        result.attrs["horizon"] = float(options.horizon[0])
    return result


def _joined(results: list[xr.Dataset], estimator: Any) -> xr.Dataset:
    if not isinstance(estimator, list | tuple):
        return results[0]
    names = pd.Index([result.attrs.pop("estimator") for result in results], name="estimator", dtype=object)
    return xr.concat(results, names, data_vars="all", coords="minimal", compat="override", join="exact")
