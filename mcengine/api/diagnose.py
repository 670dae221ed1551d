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
    """Test whether a firm's asset returns are normal, fat-tailed, or clustered in size.

    Use it to see whether a normal model can be trusted with the tail. Following Katz, it fits the normal law and
    the q-Gaussian law, both centred on zero, to the log returns over the root of their time steps. The p-values
    allow for that fitting, as they come from simulated series that are each fitted again.

    Parameters
    ----------
    assets : array, Series, DataFrame or DataArray
        The values of the assets, such as the `asset_series` of a fit, in any form that `mc.fit` takes for equity.
    periods_per_year : float, optional
        The number of observations in a year, as in `mc.fit`.
    lags : int, default 50
        The longest lag of the autocorrelation, in observations.
    resamples : int, default 199
        The number of simulated series behind each p-value. No p-value is below `1 / (resamples + 1)`.
    seed : int, default 0
        The seed of those series.
    debt_changes : {"financing", "returns"}, optional
        "financing" takes borrowing and new shares out of the returns, and "returns" leaves them in. By default they
        are taken out where they are known, either from `debt` or from the coordinate `financing` of an
        `asset_series`.
    debt : float or array, optional
        For assets that do not come from `mc.fit`, the value of the debt in the same unit. Its changes count as
        borrowing.

    Returns
    -------
    xarray.Dataset
        These variables for each firm. The dimension `law` has the labels "normal" and "qgaussian".

        - `q` and `beta`, over `law`: the fitted parameters, as in `mc.QGaussian`.
        - `kolmogorov_smirnov`, `cramer_von_mises`, `anderson_darling` and `chi_square`, over `law`: the tests of
          fit. Each has a p-value, `NAME_p`, and a small one rejects that law.
        - `sample_quantile`, over `rank`, and `fitted_quantile`, over `law` and `rank`: the axes of a Q-Q plot.
        - `autocorrelation`, over `lag`: that of the absolute returns. A slow decay means that volatility clusters.
        - `observations` and `status`, as in `mc.fit`. A series that cannot be used has NaN for its results.

    Examples
    --------
    These assets jump, so the normal law is rejected.

    >>> import mcengine as mc
    >>> model = mc.Kou(drift=0.08, volatility=0.15, jump_rate=20, up_probability=0.3, up_decay=25, down_decay=20)
    >>> checks = mc.diagnose(mc.simulate(model, asset=100, paths=1).values[0], resamples=99)
    >>> checks.anderson_darling_p.sel(law="normal").item()
    0.01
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
