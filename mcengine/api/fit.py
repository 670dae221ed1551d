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
from mcengine.estimators.fit_warnings.messages import Names, doubts, unused_inputs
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
    """Estimate each firm's assets, their volatility and drift, and its PD, from a series of equity values.

    Args:
        equity: Market values, with time along the last axis; or a Series, a DataFrame with a column for each firm,
            or a DataArray. NaN is a missing day. Dask-backed series are fitted chunk by chunk.
        debt: The default point, in equity's unit. Like `rate` and `maturity` it is a number or a series; a dated one
            holds from its date until the next.
        rate: The continuously compounded riskless rate, as a fraction.
        maturity: The years that the debt has left on each day. One number is a rolling maturity.
        periods_per_year: Makes each observation one period. Without it, dated rows are weekdays / 261 years apart,
            undated rows 1 / 252, and a missing day lengthens the step.
        estimator: A name or your own function; or a list of them, which adds the dimension `estimator`. For real
            firms use "mle_adjusted".
        horizon: The years that the PD covers.
        default: "maturity" or "first_passage". Left out it is "maturity", but counts the touch of a barrier that
            "mle_barrier" shows to lie above the debt; it is "first_passage" for the other estimators with a barrier.
        drift: The drift of the PD, for an estimator that estimates none. By default the rate; "rate + 0.04" adds
            a premium to it.
        fixed: Parameters to hold, by name: at one value, or at one for each firm, matched as `debt` is. The drift may
            also be "rate", or such as "rate + 0.04".
        bounds: (low, high) for parameters, by name. For jumps and CEV, "plausible" keeps to what the series shows.
        asset_series: Also return each day's implied assets, under this name. Where the fit takes financing out of the
            returns, the coordinate `financing` has that part of each day's log change.
        debt_changes: "returns" counts a change of debt as a return on the assets, as the textbooks do. "financing"
            takes it as borrowing or repayment. By default "returns", but "financing" for "mle_adjusted".
        shares: The count of shares behind `equity`. With financing, new shares are then no return either.
        payout: The share of the assets that is paid to shareholders a year. Of a series, the last day's is used.
        total_assets: For "mle_duan_wang", the book value of the assets.
        other_liabilities: For "mle_duan_wang", the liabilities of which a share joins `debt` in the default point.
        pool: True to estimate one such share for all firms, or each firm's group to estimate one for each group.
        correction: "bootstrap" or "jackknife", to correct the bias of the parameters, the assets and the risk. The
            bootstrap also gives the standard errors and the intervals.
        resamples: The bootstrap's resamples, by default 199; or the jackknife's subsamples, by default 2.
        seed: Of the bootstrap, and of your own function if it takes `random`. By default 0.
        level: Of the intervals. By default 0.95.
        covariance: Also return the parameters' `covariance`, over `parameter` and `other_parameter`.
        barrier: For "kmv_barrier", "jmr_rv_barrier" and "mle_barrier", the assets at which the firm is closed. It is
            short for `fixed={"barrier": ...}`.

    Returns:
        The estimates on each firm's last observed day. A fit that fails has a `status` above 2 and NaN.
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
    """Estimate assets, their volatility and the PD from one date's equity and its yearly volatility.

    The arguments are those of `fit`, and broadcast against each other. The estimator is "jmr_rv", "ehh", "naive",
    "miyake_inoue" or "jmr_rv_barrier", which alone takes a `barrier`. The PD uses `drift`, or else the rate.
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
