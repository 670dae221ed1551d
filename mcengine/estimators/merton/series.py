"""Merton's model fitted to a whole series: KMV's iteration, Duan's likelihood, and the algorithm that Shih prints."""

import dataclasses
import math
from functools import partial

import numpy as np
from numpy import ndarray

from mcengine.estimators.base import Estimates, Estimator, Options
from mcengine.estimators.inversion import implied_asset
from mcengine.estimators.merton.solver import LIMITS, Method, solve
from mcengine.estimators.sample import DAILY, Sample
from mcengine.estimators.status import Status
from mcengine.numerics.confidence import Z_95
from mcengine.numerics.small_arrays import clipped


def _estimates(solved: Estimates, sample: Sample, options: Options) -> Estimates:
    drift = solved["mean"] + solved["volatility"] ** 2 / 2 + sample.payout
    if "drift" in options.fixed:
        drift[:] = options.fixed["drift"]
    return {"asset": solved["asset"], "volatility": solved["volatility"], "status": solved["status"], "drift": drift}


def _fit_fixed_point(method: Method, sample: Sample, options: Options) -> Estimates:
    return _estimates(solve(sample, method), sample, options)


def maximise_likelihood(sample: Sample, options: Options) -> Estimates:
    """What `solve` gives, with any fixed drift, and with the volatility fixed or bounded."""
    given = options.fixed.get("volatility")
    bounds = options.bounds.get("volatility", LIMITS) if given is None else (given, given)
    return solve(sample, Method.LIKELIHOOD, bounds, options.fixed.get("drift", math.nan))


def fit_likelihood(sample: Sample, options: Options) -> Estimates:
    """Duan (1994). The drift is profiled out, and the covariance is the inverse of the observed information."""
    solved, given = maximise_likelihood(sample, options), options.fixed.get("volatility")
    volatility, at_bound = solved["volatility"], solved["status"] == Status.AT_BOUND
    log_variance = np.where(at_bound, np.nan, -1 / solved["bend"])
    if given is not None:
        volatility[:], log_variance[:] = given, 0.0
        solved["status"][at_bound] = Status.OK
    found = _estimates(solved, sample, options) | {
        "log_likelihood": solved["height"],
        "covariance": _covariance(solved, log_variance, "drift" in options.fixed),
        "asset_gradient": np.column_stack([0 * volatility, solved["asset"] * solved["asset_slope"] / volatility]),
    }
    return found | asset_interval(sample, found, np.sqrt(log_variance))


def asset_interval(
    sample: Sample, found: Estimates, log_volatility_error: ndarray, equity: ndarray | None = None
) -> Estimates:
    """The assets fall with the volatility and are far from linear in it, so its interval is carried over whole."""
    debt, rate, maturity = map(sample.last, DAILY[1:])
    equity = sample.last("equity") if equity is None else equity
    limits = found["volatility"] * np.exp(np.outer([Z_95, -Z_95], log_volatility_error))
    low, high = implied_asset(equity, debt, rate, maturity, clipped(limits, *LIMITS), sample.payout)
    return {"asset_low": np.minimum(low, found["asset"]), "asset_high": np.maximum(high, found["asset"])}


def _fit_adjusted(sample: Sample, options: Options) -> Estimates:
    """The PD takes the given drift, because a year's own is too noisy for its level. That one still helps to rank."""
    found = fit_likelihood(sample, options)
    return found | {
        "drift": np.full(len(sample), options.fixed.get("drift", options.drift)),
        "fitted_drift": found["drift"],
        "fitted_drift_se": np.sqrt(found["covariance"][:, 0, 0]),
        "covariance": found["covariance"][:, 1:, 1:],
        "asset_gradient": found["asset_gradient"][:, 1:],
    }


def _covariance(solved: Estimates, log_variance: ndarray, drift_fixed: bool) -> ndarray:
    """Of drift and volatility: the mean's own noise, plus what follows the log volatility along the profile."""
    volatility = solved["volatility"]
    slopes = np.column_stack([solved["mean_slope"] + volatility**2, volatility])
    covariance = slopes[:, :, None] * slopes[:, None, :] * log_variance[:, None, None]
    own = 0.0 if drift_fixed else volatility**2 / solved["years"]
    covariance[:, 0, 0] = np.nan_to_num(covariance[:, 0, 0]) + own
    return covariance


def merton_assets(sample: Sample, found: Estimates) -> ndarray:
    """The assets that each day's equity implies at the fitted volatility."""
    equity, debt, rate, maturity = map(sample.flat, DAILY)
    volatility, payout = (np.repeat(values, sample.observations) for values in (found["volatility"], sample.payout))
    return implied_asset(equity, debt, rate, maturity, volatility, payout)


KMV = Estimator("kmv", partial(_fit_fixed_point, Method.KMV), fixable=("drift",), cost=2e-8)
MLE_FROZEN = Estimator("mle_frozen", partial(_fit_fixed_point, Method.FROZEN), fixable=("drift",), cost=2e-8)
MLE = Estimator("mle", fit_likelihood, likelihood=True, fixable=("drift", "volatility"), boundable=("volatility",))
MLE_ADJUSTED = dataclasses.replace(
    MLE,
    name="mle_adjusted",
    fit=_fit_adjusted,
    parameters=("volatility",),
    extras=("fitted_drift", "fitted_drift_se"),
    debt_changes=("financing",),
)
