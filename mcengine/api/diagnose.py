"""`diagnose`: whether a firm's asset returns are normal, fat-tailed, or clustered in size."""

from numbers import Integral

import numpy as np
import pandas as pd
import xarray as xr

from mcengine.api.labels.alignment import series_layout
from mcengine.api.labels.arguments import read_arguments, series_sample, warn
from mcengine.api.labels.arrays import Axis, read_argument
from mcengine.api.labels.results import labelled_result
from mcengine.errors import InputError
from mcengine.estimators.base import Estimates
from mcengine.estimators.options import check_debt_changes
from mcengine.estimators.sample import Sample
from mcengine.estimators.status import Status
from mcengine.models.domains import Numbers


def diagnose(
    assets: Numbers,
    *,
    periods_per_year: float | None = None,
    lags: int = 50,
    resamples: int = 199,
    seed: int = 0,
    debt_changes: str | None = None,
    debt: Numbers = None,
) -> xr.Dataset:
    """Katz's diagnostics of log returns: Q-Q data, goodness of fit, and the autocorrelation of absolute returns.

    Args:
        assets: Asset values, such as the `asset_series` of a fit, in any form that `fit` takes for equity.
        periods_per_year: As in `fit`.
        lags: The longest lag of the autocorrelation, in observations.
        resamples: The bootstrap samples behind each p-value, which is at least 1 / (resamples + 1).
        seed: Seeds the bootstrap.
        debt_changes: "financing" takes borrowing and new shares out of the returns, and "returns" leaves them in. By
            default they are taken out where they are known: from `debt`, or from the coordinate `financing` that
            the `asset_series` of a fit with financing carries.
        debt: For assets from elsewhere: the value of the debt, whose changes are then the proceeds.

    Returns:
        Over `law`, "normal" and "qgaussian": `q`, `beta`, four statistics with their NAME_p, and `fitted_quantile`
        beside `sample_quantile` over `rank`. Over `lag`: `autocorrelation`. A series that cannot be used has a
        `status` and NaN.
    """
    from mcengine.estimators.diagnostics import LAWS, STATISTICS, diagnose_returns
    from mcengine.estimators.qgaussian.estimator import QGAUSSIAN

    _check_count("lags", lags, 1, 10**5)
    _check_count("resamples", resamples, 1, 10**5)
    _check_count("seed", seed, 0, 2**63 - 1)
    assets, debt = _net_of_financing(assets, debt, debt_changes)
    given = read_arguments(True, assets=assets, debt=debt, rate=0.0, maturity=1.0)
    layout = series_layout(given[0])
    status, sample = series_sample(layout, given, periods_per_year).screened(QGAUSSIAN.min_returns)
    law = Axis("law", len(LAWS), pd.Index(list(LAWS), dtype=object))
    rank, lag = _counting("rank", max(sample.returns.max(), 0)), _counting("lag", lags)
    axes = {name: [law] for name in ("q", "beta", *STATISTICS, *(f"{name}_p" for name in STATISTICS))}
    axes |= {"sample_quantile": [rank], "fitted_quantile": [law, rank], "autocorrelation": [lag]}
    found: Estimates = {name: np.full([len(sample), *(axis.size for axis in axes[name])], np.nan) for name in axes}
    for row in np.flatnonzero(status == Status.OK).tolist():
        returns = _scaled_returns(sample, row)
        if not np.isfinite(returns).all():  # more was repaid than the assets were worth
            status[row] = Status.BAD_DEBT
            continue
        for name, values in diagnose_returns(returns, lags, resamples, seed).items():
            found[name][row, ..., : values.shape[-1]] = values
    status[(status == Status.OK) & np.isnan(found["beta"]).any(axis=1)] = Status.NOT_CONVERGED
    return labelled_result(layout, found | {"observations": sample.observations, "status": status}, axes)


def _net_of_financing(assets: Numbers, debt: Numbers, debt_changes: str | None) -> tuple[Numbers, Numbers]:
    """The assets less any financing that a fit has marked, and the debt whose changes are still to be taken out."""
    if debt_changes is not None:
        check_debt_changes(debt_changes)
    marked = isinstance(assets, xr.DataArray) and "financing" in assets.coords
    if debt is not None and (marked or debt_changes == "returns"):
        warn("debt is not used: the assets carry their own financing, or debt_changes leaves it in the returns.", 4)
    if debt_changes == "returns":
        return assets, 0.0
    if marked:
        time = series_layout(read_argument("assets", assets)).axes[-1].name
        return assets * np.exp(-assets.financing.variable.cumsum(time)), 0.0
    if debt is None and debt_changes == "financing":
        raise InputError(
            'debt_changes = "financing" needs to know the financing. Give debt, or the asset_series of a fit by '
            'mle_adjusted or with debt_changes = "financing".'
        )
    return assets, 0.0 if debt is None else debt


def _check_count(name: str, value: int, least: int, most: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= value <= most:
        raise InputError(f"{name} = {value!r} is out of range. Give a whole number from {least} to {most:,}.")


def _counting(name: str, size: int) -> Axis:
    return Axis(name, size, pd.RangeIndex(1, size + 1))


def _scaled_returns(sample: Sample, row: int) -> np.ndarray:
    series = sample.series(row)
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.log(series.equity[1:] / (series.equity[:-1] + np.diff(series.debt))) / np.sqrt(series.step)
