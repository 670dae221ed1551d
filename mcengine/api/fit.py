"""`fit` and `fit_snapshot`: labelled arguments in, a Dataset of estimates out."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd
import xarray as xr

from mcengine.api.labels.alignment import Layout, series_layout, snapshot_layout
from mcengine.api.labels.arguments import (
    fit_options,
    placed_fixed,
    pooled_groups,
    read_arguments,
    read_fixed,
    series_sample,
    stated,
    warn,
    warn_of_strangers,
)
from mcengine.api.labels.arrays import is_chunked
from mcengine.api.labels.results import Fitted, daily_series, labelled_result, skipped_days, without_unreturned
from mcengine.errors import InputError
from mcengine.estimators import driver
from mcengine.estimators.base import Estimates, Estimator, Options
from mcengine.estimators.fit_warnings.messages import doubts, unused_inputs
from mcengine.estimators.fit_warnings.wording import Names
from mcengine.estimators.options import check_options, read_bounds
from mcengine.estimators.registry import NAMES, find_estimator
from mcengine.estimators.sample import Sample, Snapshot
from mcengine.models.domains import Numbers
from mcengine.numerics.small_arrays import extremes, spread_over


def fit(
    equity: Numbers,
    debt: Numbers,
    rate: Numbers,
    maturity: Numbers = 1.0,
    *,
    periods_per_year: float | None = None,
    estimator: Any = "kmv",
    horizon: Numbers = 1.0,
    default: str | None = None,
    drift: Numbers = None,
    fixed: Mapping[str, Any] | None = None,
    bounds: Mapping[str, tuple[float, float]] | str | None = None,
    asset_series: bool = False,
    debt_changes: str | None = None,
    shares: Numbers = None,
    payout: Numbers = None,
    total_assets: Numbers = None,
    other_liabilities: Numbers = None,
    pool: Any = None,
    correction: str | None = None,
    resamples: int | None = None,
    seed: int | None = None,
    level: float | None = None,
    covariance: bool = False,
    barrier: Numbers = None,
) -> xr.Dataset:
    r"""Estimate each firm's assets, their volatility and drift, and its PD, from a series of equity values.

    A firm's assets are not traded, so they must be inferred from its equity. Most estimators take the equity
    :math:`E` to be Merton's (1974) call on the assets :math:`V`, whose strike is the debt :math:`D`:

    .. math::

        E = V N(d + \sigma \sqrt{T}) - D e^{-rT} N(d), \qquad d = \frac{\ln(V/D) + (r - \sigma^2/2) T}{\sigma
        \sqrt{T}}.

    "kmv" finds the volatility :math:`\sigma` that equals that of the assets which it implies, and "mle" maximises
    Duan's (1994) likelihood. For real firms use "mle_adjusted", which does not mistake borrowing for a return on
    the assets. All the estimators are described in `docs/estimators.md`.

    Parameters
    ----------
    equity : array, Series, DataFrame or DataArray
        The market values of equity, in any unit of money. An array has time along its last axis, and a DataFrame
        has a column for each firm. NaN is a missing day. Dask arrays are fitted chunk by chunk.
    debt : float or array
        The default point, in the unit of the equity. Like `rate` and `maturity`, it may be one number, one for each
        firm, or a series. A dated value holds from its date until the next one.
    rate : float or array
        The riskless rate a year, continuously compounded: 0.05 is 5%.
    maturity : float or array, default 1
        The years that the debt has left on each day. One number is a rolling maturity, the same on every day.
    periods_per_year : float, optional
        The number of observations in a year, if each is one period after the last. Without it, a weekday is 1/261
        of a year between dated rows, and a missing day lengthens the step. Undated rows are 1/252 of a year apart,
        unless a DataArray has a `time` coordinate in years.
    estimator : str, function or list, default "kmv"
        An estimator's name, or a function of your own. A list of them adds the dimension `estimator`.
    horizon : float or array, default 1
        The years that the PD covers.
    default : {"maturity", "first_passage"}, optional
        The default rule of the PD. If you leave it out, it is "maturity" for estimators with no barrier.
        "mle_barrier" then also counts the touch of a barrier that it shows to lie above the debt, and the other
        estimators with a barrier use "first_passage".
    drift : float, array or str, optional
        The expected return on the assets a year, for the PD of an estimator that does not estimate one. By default
        it is the rate, and "rate + 0.04" adds a premium to that.
    fixed : dict, optional
        The parameters to hold fixed, by name. Each has one value, or one for each firm. The drift may also be
        "rate", or text such as "rate + 0.04".
    bounds : dict or "plausible", optional
        The `(low, high)` limits of parameters, by name. For jumps and CEV, "plausible" keeps the parameters to what
        the series can show.
    asset_series : bool, default False
        Whether to return each day's implied assets too.
    debt_changes : {"returns", "financing"}, optional
        "returns" counts a change in the debt as a return on the assets, as the textbooks do. "financing" takes it
        as borrowing or repayment. The default is "returns", except for "mle_adjusted".
    shares : float or array, optional
        The number of shares behind each value of `equity`. Under "financing", new shares and buybacks are then not
        counted as returns either.
    payout : float or array, optional
        The share of the assets that is paid to shareholders a year, by default none. If it is a series, the last
        day's value is used.
    total_assets : float or array, optional
        For "mle_duan_wang", the book value of the assets, in money.
    other_liabilities : float or array, optional
        For "mle_duan_wang", the liabilities beside `debt`, in money. An estimated share of them joins the default
        point.
    pool : bool, dict or array, optional
        For "mle_duan_wang", True estimates one such share for all firms. Give each firm's group to estimate one for
        each group.
    correction : {"bootstrap", "jackknife"}, optional
        How to correct the bias that a short series leaves in the parameters, the assets and the risk. The bootstrap
        also gives the standard errors and intervals. See `docs/bias-corrections.md`.
    resamples : int, optional
        The number of the bootstrap's resamples, by default 199, or of the jackknife's subsamples, by default 2.
    seed : int, optional
        The seed of the bootstrap, and of your own function if it takes `random`. By default it is 0.
    level : float, optional
        The confidence level of the intervals, by default 0.95.
    covariance : bool, default False
        Whether to return the covariance of the parameters too.
    barrier : float or array, optional
        For "kmv_barrier", "jmr_rv_barrier" and "mle_barrier", the value of the assets at which the firm is closed.
        It is short for `fixed={"barrier": ...}`.

    Returns
    -------
    xarray.Dataset
        The estimates on each firm's last observed day:

        - `asset`, `volatility` and `drift`: the assets in money, and their volatility and expected return a year.
        - `pd` and `risk_neutral_pd`: the PD within the horizon, under the drift and under the rate.
        - `distance_to_default`, and KMV's `linear_distance_to_default`.
        - `spread`: the yield of the debt above the rate.
        - `observations` and `status`: the number of days used, and how the fit ended. Status 0 is a good fit, and 1
          and 2 flag a doubtful one. From 3 on the fit has failed, and its estimates are NaN.
        - `asset_series`, if you asked for it. Under "financing", its coordinate `financing` holds the part of each
          day's log change that is not a return.
        - `covariance`, over `parameter` and `other_parameter`, if you asked for it.

        Some estimators add parameters of their own. Those with a likelihood add `log_likelihood`, `aic` and `bic`,
        the standard errors `NAME_se`, and intervals from `NAME_low` to `NAME_high`.

    Examples
    --------
    Simulate a year of a firm whose assets have a volatility of 25%, and recover that from its equity alone.

    >>> import mcengine as mc
    >>> model = mc.GBM(drift=0.08, volatility=0.25)
    >>> assets = mc.simulate(model, asset=100, paths=1).values[0]
    >>> equity = model.equity(assets, debt=70, horizon=1, rate=0.03)
    >>> firm = mc.fit(equity, debt=70, rate=0.03, estimator="mle_adjusted")
    >>> firm[["volatility", "volatility_se", "distance_to_default", "pd"]].to_pandas().round(3)
    volatility             0.247
    volatility_se          0.014
    distance_to_default    0.729
    pd                     0.233
    dtype: float64
    """
    estimators, asked = _find_all(estimator), None
    is_plain = correction is resamples is seed is level is None and covariance is False
    if not is_plain or any(one.is_random for one in estimators):
        from mcengine.api.labels.requests import Asked

        asked = Asked(estimators, seed, correction, resamples, level, covariance)
        estimators = asked.estimators
    fixed = _with_barrier(fixed, barrier)
    optional = stated(shares=shares, payout=payout, total_assets=total_assets, other_liabilities=other_liabilities)
    given = read_arguments(True, True, equity=equity, debt=debt, rate=rate, maturity=maturity, **optional)
    numbers, text = _drift_by_kind(drift)
    outlook, by_firm = read_arguments(False, horizon=horizon, **numbers), read_fixed(fixed)
    layout = series_layout(given[0])
    layout.add_axes_of(given[1:] + outlook + by_firm)
    warn_of_strangers(layout, by_firm + outlook[1:] + [one for one in given if one.name == "payout"])
    read: Any
    fit_all: Any
    read, fit_all = _ways_for_chunks() if any(is_chunked(one.values) for one in given) else (series_sample, _fit_loaded)
    sample = read(layout, given, periods_per_year)
    options = fit_options(
        layout,
        outlook,
        fixed=placed_fixed(layout, fixed or {}, by_firm),
        debt_changes=debt_changes,
        groups=pooled_groups(layout, pool),
        **_default_rule(default),
        **read_bounds(bounds),
        **text,
    )
    for one in estimators:
        check_options(one, options)
    results, said = [], unused_inputs(estimators, options, optional)
    if asked:
        options = asked.checked(layout, options)
        said += asked.unused()
    for one, fitted in zip(estimators, fit_all(estimators, sample, options, asset_series, _names(layout)), strict=True):
        said += fitted.doubts
        results.append(_dataset(one, layout, without_unreturned(one, fitted.found), options))
        if asked:
            said += asked.failures(one, fitted.found, _names(layout))
            results[-1] = asked.labelled(one, results[-1])
    for message in dict.fromkeys(said):
        warn(message)
    _warn_of_skipped_days(fitted.skipped_days)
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
    default: str | None = None,
    drift: Numbers = None,
    payout: Numbers = None,
    barrier: Numbers = None,
) -> xr.Dataset:
    r"""Estimate a firm's assets, their volatility and its PD from one date's equity and equity volatility.

    Use it when you have no series to give to `mc.fit`. The default estimator is that of Jones, Mason and Rosenfeld
    (1984) and Ronn and Verma (1986). It solves Merton's two equations for the assets :math:`V` and their volatility
    :math:`\sigma`,

    .. math::

        E = V N(d_1) - D e^{-rT} N(d_2), \qquad \sigma_E E = \sigma V N(d_1),

    where :math:`d_1` and :math:`d_2` are those of Black and Scholes. The arguments broadcast, so one call serves
    many firms. See `docs/estimators.md`.

    Parameters
    ----------
    equity : float or array
        The market value of equity, in any unit of money.
    equity_volatility : float or array
        The volatility of equity a year: 0.8 is 80%.
    debt : float or array
        The default point, in the unit of the equity.
    rate : float or array
        The riskless rate a year, continuously compounded: 0.05 is 5%.
    maturity : float or array, default 1
        The years that the debt has left.
    estimator : str or list, default "jmr_rv"
        One of "jmr_rv", "ehh", "naive", "miyake_inoue" and "jmr_rv_barrier". A list adds the dimension `estimator`.
    horizon : float or array, default 1
        The years that the PD covers.
    default : {"maturity", "first_passage"}, optional
        The default rule of the PD. If you leave it out, it is "first_passage" for "jmr_rv_barrier", and otherwise
        "maturity".
    drift : float, array or str, optional
        The expected return a year, for the PD. By default it is the rate, and "rate + 0.04" adds a premium to that.
        It is the return on the assets, except that "miyake_inoue" takes the return on equity.
    payout : float or array, optional
        The share of the assets that is paid to shareholders a year. By default there is none.
    barrier : float or array, optional
        For "jmr_rv_barrier", the value of the assets at which the firm is closed.

    Returns
    -------
    xarray.Dataset
        These variables, in the shape of the arguments:

        - `asset`, `volatility` and `drift`: the assets in money, and their volatility and expected return a year.
        - `pd` and `risk_neutral_pd`: the PD within the horizon, under the drift and under the rate.
        - `distance_to_default`, and KMV's `linear_distance_to_default`.
        - `spread`: the yield of the debt above the rate.
        - `equity_volatility`, `observations` and `status`, as in `mc.fit`. Status 0 is a good fit.

    Examples
    --------
    >>> import mcengine as mc
    >>> firm = mc.fit_snapshot(equity=3, equity_volatility=0.8, debt=10, rate=0.05)
    >>> firm[["asset", "volatility", "pd"]].to_pandas().round(3)
    asset         12.395
    volatility     0.212
    pd             0.127
    dtype: float64
    """
    estimators = _find_all(estimator)
    firm = {"equity": equity, "equity_volatility": equity_volatility, "debt": debt, "rate": rate, "maturity": maturity}
    given = read_arguments(False, **firm, **stated(payout=payout))
    numbers, text = _drift_by_kind(drift)
    fixed = stated(barrier=barrier)
    outlook, by_firm = read_arguments(False, horizon=horizon, **numbers), read_fixed(fixed)
    layout = snapshot_layout(given + outlook + by_firm)
    layout.add_axes_of(given + outlook + by_firm)
    warn_of_strangers(layout, given[len(firm) :] + outlook[1:] + by_firm)
    placed = (layout.place(one, as_of=not one.name.startswith("equity")) for one in given)
    firms = Snapshot(*(spread_over(values, layout.shape).ravel() for values in placed))
    options = fit_options(layout, outlook, fixed=placed_fixed(layout, fixed, by_firm), **_default_rule(default), **text)
    results = []
    said: list[str] = []
    for one in estimators:
        found = driver.estimate(one, firms, options)
        results.append(_dataset(one, layout, found, options))
        said += doubts(one, firms, options, found, _names(layout))
    for message in dict.fromkeys(said):
        warn(message)
    return _joined(results, estimator)


def _fit_loaded(
    estimators: list[Estimator], sample: Sample, options: Options, with_series: bool, names: Names
) -> Iterator[Fitted]:
    for one in estimators:
        found = driver.estimate(one, sample, options)
        said = list(doubts(one, sample, options, found, names))
        series = daily_series(one, sample, found, options.debt_changes) if with_series else {}
        yield Fitted(found | series, said, skipped_days(sample, found) if one is estimators[-1] else 0)


def _ways_for_chunks() -> tuple[Any, Any]:
    """To read and to fit. They import Dask, which a plain call must not wait for."""
    from mcengine.api.labels.chunked_fits import fit_chunks
    from mcengine.api.labels.chunks import ChunkedSample

    return ChunkedSample, fit_chunks


def _default_rule(default: str | None) -> dict[str, Any]:
    return {"default": "maturity" if default is None else default, "count_high_barrier": default is None}


def _with_barrier(fixed: Any, barrier: Numbers) -> Any:
    if barrier is None or not isinstance(fixed or {}, Mapping):
        return fixed
    if "barrier" in (fixed or {}):
        raise InputError("barrier is given twice, as an argument and in fixed. Leave one out.")
    return {**(fixed or {}), "barrier": barrier}


def _drift_by_kind(drift: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """As a keyword for the numbers that are lined up with the firms, or as one for the text that is not."""
    return ({}, {"drift": drift}) if isinstance(drift, str) else (stated(drift=drift), {})


def _names(layout: Layout) -> Names:
    return Names(layout.describe_fit, lambda fit, column: layout.axes[-1].describe(column))


def _find_all(estimator: Any) -> list[Estimator]:
    chosen = estimator if isinstance(estimator, (list, tuple)) else [estimator]
    found = [find_estimator(one) for one in chosen]
    if not found or len({one.name for one in found}) < len(found):
        raise InputError(
            f"estimator = {estimator!r} must name at least one, each once. Choose from: {', '.join(NAMES)}."
        )
    return found


def _warn_of_skipped_days(skipped: int) -> None:
    if skipped:
        warn(
            f"{skipped} equity values were skipped: they have no debt, rate or maturity yet, or fall on a weekend. "
            "Give earlier values of those, or periods_per_year to count weekends.",
            4,
        )


def _dataset(estimator: Estimator, layout: Layout, found: Estimates, options: Options) -> xr.Dataset:
    attrs: dict[str, Any] = {"estimator": estimator.name, "default": estimator.default_rule(options)}
    shortest, longest = extremes(options.horizon)
    if shortest == longest:
        attrs["horizon"] = float(longest)
    return labelled_result(layout, found, dict.fromkeys(("asset_series", "financing"), layout.axes[-1:]), attrs)


def _joined(results: list[xr.Dataset], estimator: Any) -> xr.Dataset:
    joined = results[0]
    if isinstance(estimator, (list, tuple)):
        names = pd.Index([result.attrs.pop("estimator") for result in results], name="estimator", dtype=object)
        joined = xr.concat(results, names, data_vars="all", coords="minimal", compat="override", join="exact")
    # As a coordinate it travels with `asset_series`, to `diagnose` for one.
    is_output = "financing" in joined and "financing" in joined.data_vars
    return joined.assign_coords(financing=joined.financing.fillna(0.0)) if is_output else joined
