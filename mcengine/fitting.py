"""`fit` and `fit_snapshot`: labelled arguments in, a Dataset of estimates out."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy import ndarray

from mcengine.aligning import Layout, series_layout, snapshot_layout, without_repeats
from mcengine.errors import InputError, ResultWarning
from mcengine.estimators import driver
from mcengine.estimators.base import Estimates, Estimator, Options
from mcengine.estimators.registry import NAMES, find_estimator
from mcengine.estimators.sample import VALID, Sample, Snapshot, weekday_steps
from mcengine.estimators.status import failed
from mcengine.estimators.variables import attributes
from mcengine.labelled import Axis, Labelled, read_argument
from mcengine.models.domains import FINITE, NOT_NEGATIVE, POSITIVE, Domain, Numbers

UNDATED_PERIODS_PER_YEAR = 252

# For a single number, which would spoil every fit. A bad value in an array is a status of the fits that use it.
_DOMAINS = {
    "equity": POSITIVE.because("Give the market value of all shares."),
    "equity_volatility": POSITIVE.because("Give 0.4 for 40% a year."),
    "debt": NOT_NEGATIVE.because("Give the face value that is owed."),
    "rate": Domain(*VALID["rate"], advice="Give 0.03 for 3% a year."),
    "maturity": Domain(0, VALID["maturity"][1], open_low=True, advice="Give the years that the debt has left."),
    "horizon": POSITIVE.because("Give the time ahead in years."),
    "drift": FINITE,
}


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
        estimator: A name, or a list of them, which adds the dimension `estimator`.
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
    given = _read(True, equity=equity, debt=debt, rate=rate, maturity=maturity)
    outlook = _read(False, horizon=horizon, **({} if drift is None else {"drift": drift}))
    layout = series_layout(given[0])
    layout.add_axes_of(given[1:] + outlook)
    sample = _sample(layout, given, periods_per_year)
    options = _options(layout, outlook, default=default, fixed=fixed or {}, bounds=bounds or {})
    for one in estimators:
        driver.check_options(one, options)
    if drift is not None and all("drift" in one.parameters for one in estimators):
        _warn(f"drift is not used: {estimators[0].name} estimates it. To set it, give fixed={{'drift': ...}}.")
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
    given = _read(False, equity=equity, equity_volatility=equity_volatility, debt=debt, rate=rate, maturity=maturity)
    outlook = _read(False, horizon=horizon, **({} if drift is None else {"drift": drift}))
    layout = snapshot_layout(given + outlook)
    layout.add_axes_of(given + outlook)
    placed = (layout.place(one, as_of=not one.name.startswith("equity")) for one in given)
    firms = Snapshot(*(np.broadcast_to(values, layout.shape).ravel() for values in placed))
    options = _options(layout, outlook, default=default)
    return _joined(
        [_dataset(one, layout, driver.estimate(one, firms, options), options) for one in estimators], estimator
    )


def _warn(message: str, depth: int = 3) -> None:
    warnings.warn(message, ResultWarning, stacklevel=depth)


def _find_all(estimator: Any) -> list[Estimator]:
    chosen = estimator if isinstance(estimator, list | tuple) else [estimator]
    found = [find_estimator(one) for one in chosen]
    if not found or len({one.name for one in found}) < len(found):
        raise InputError(
            f"estimator = {estimator!r} must name at least one, each once. Choose from: {', '.join(NAMES)}."
        )
    return found


def _read(unstack: bool, **arguments: Numbers) -> list[Labelled]:
    given = [read_argument(name, value, unstack) for name, value in arguments.items()]
    for one in given:
        if not one.values.size:
            raise InputError(f"{one.name} is empty. Give at least one value.")
        if not one.values.ndim:
            _DOMAINS[one.name].check(one.name, float(one.values))
        if one.name == "rate" and (one.values > 1).any():
            _warn(f"rate reaches {np.nanmax(one.values):g}, over 100% a year. Divide percentages by 100.", 4)
    return given


def _options(layout: Layout, outlook: list[Labelled], **rest: Any) -> Options:
    shape = layout.shape[:-1] if layout.has_time else layout.shape
    per_fit = {one.name: np.broadcast_to(layout.place_per_fit(one), shape).ravel() for one in outlook}
    for name, values in per_fit.items():
        if np.isnan(values).any():
            raise InputError(f"{name} is missing (NaN) for {np.isnan(values).sum()} of the fits. Give it for each.")
    return Options(**per_fit, **rest)


def _sample(layout: Layout, given: list[Labelled], periods_per_year: float | None) -> Sample:
    """The arguments as rows of days. Sorts the layout's dates."""
    inputs = {one.name: layout.place(one, as_of=one is not given[0]) for one in given}
    inputs["equity"] = np.broadcast_to(inputs["equity"], layout.shape)
    inputs = {name: _as_rows(values, layout.shape[:-1]) for name, values in inputs.items()}
    time = layout.axes[-1]
    dates: Any = time.labels
    if time.dated and not (dates.is_monotonic_increasing and dates.is_unique):
        for name, values in inputs.items():
            if values.shape[1] == time.size:
                inputs[name] = without_repeats(name, pd.DataFrame(values.T, dates)).sort_index().to_numpy().T
        dates = dates.unique().sort_values()
        layout.axes[-1] = time = Axis(time.name, len(dates), dates)
    step = _steps(time, periods_per_year)
    return Sample(**inputs, step=step, windows=None, gaps_lengthen=periods_per_year is None)


def _as_rows(values: ndarray, firms: tuple[int, ...]) -> ndarray:
    """Two dimensions, with a single row for values that all firms share."""
    days = values.shape[-1]
    return (values if values.size == days else np.broadcast_to(values, (*firms, days))).reshape(-1, days)


def _steps(time: Axis, periods_per_year: float | None) -> ndarray | float:
    if periods_per_year is not None:
        if np.ndim(periods_per_year):
            raise InputError(f"periods_per_year = {periods_per_year!r} is not one number. Give 252 for daily values.")
        Domain(1e-3, 1e9, advice="Give 252 for daily values.").check("periods_per_year", periods_per_year)
        return 1 / periods_per_year
    labels: Any = time.labels
    if time.dated:
        steps = weekday_steps(labels)
        if not labels.normalize().is_unique:
            raise InputError("equity has several values on one day. Give periods_per_year, or one value a day.")
        return steps
    if labels is not None and labels.inferred_type == "string":
        raise InputError(
            f"equity is indexed by text such as {labels[0]!r}, so its time steps are unknown. "
            "Convert the index with pandas.to_datetime, or give periods_per_year."
        )
    if time.name == "time" and time.size > 1 and labels is not None and labels.dtype.kind == "f":
        steps = np.diff(labels)  # years, as `simulate` labels its paths
        if ((steps > 0) & (steps < 1)).all():
            return np.append(steps[0], steps)
    return 1 / UNDATED_PERIODS_PER_YEAR


def _warn_of_skipped_days(sample: Sample, found: Estimates) -> None:
    short = np.flatnonzero(~failed(found["status"]) & (found["observations"] < sample.observations))
    skipped = np.count_nonzero(~np.isnan(sample.equity[short])) - found["observations"][short].sum()
    if skipped:
        _warn(
            f"{skipped} equity values were skipped: they have no debt, rate or maturity yet, or fall on a weekend. "
            "Give earlier values of those, or periods_per_year to count weekends.",
            4,
        )


def _dataset(estimator: Estimator, layout: Layout, found: Estimates, options: Options) -> xr.Dataset:
    firms = layout.axes[:-1] if layout.has_time else layout.axes
    used = layout.axes if "asset_series" in found else firms
    # A dimension named after an output, as in a sweep over `drift`, would hide that output.
    names = {axis.name: f"{axis.name}_given" if axis.name in found else axis.name for axis in used}
    variables = {}
    for name, values in found.items():
        axes = used if name == "asset_series" else firms
        shaped = values.reshape([axis.size for axis in axes])
        variables[name] = xr.Variable([names[axis.name] for axis in axes], shaped, attributes(name), fastpath=True)
    result = xr.Dataset(variables, attrs={"estimator": estimator.name, "default": options.default})
    if math.isclose(options.horizon.min(), options.horizon.max()):
        result.attrs["horizon"] = float(options.horizon[0])
    for axis in used:
        if isinstance(axis.labels, pd.MultiIndex):
            result = result.assign_coords(xr.Coordinates.from_pandas_multiindex(axis.labels, names[axis.name]))
        elif axis.labels is not None:
            result.coords[names[axis.name]] = (names[axis.name], axis.labels.to_numpy())
    for name, coord in layout.side_coords.items():
        if set(coord.dims) <= {axis.name for axis in firms} & set(result.dims) and name not in result.variables:
            result.coords[name] = coord
    return result


def _joined(results: list[xr.Dataset], estimator: Any) -> xr.Dataset:
    if not isinstance(estimator, list | tuple):
        return results[0]
    names = pd.Index([result.attrs.pop("estimator") for result in results], name="estimator", dtype=object)
    return xr.concat(results, names, data_vars="all", coords="minimal", compat="override", join="exact")
