"""Merton's model fitted to a whole series: KMV's iteration, Duan's likelihood, and the algorithm that Shih prints."""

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


def _estimates(solved: Estimates, options: Options) -> Estimates:
    drift = solved["mean"] + solved["volatility"] ** 2 / 2
    if "drift" in options.fixed:
        drift[:] = options.fixed["drift"]
    return {name: solved[name] for name in ("asset", "volatility", "status")} | {"drift": drift}


def _fit_fixed_point(method: Method, sample: Sample, options: Options) -> Estimates:
    return _estimates(solve(sample, method), options)


def _fit_likelihood(sample: Sample, options: Options) -> Estimates:
    """Duan (1994). The drift is profiled out, and the covariance is the inverse of the observed information."""
    given = options.fixed.get("volatility")
    bounds = options.bounds.get("volatility", LIMITS) if given is None else (given, given)
    solved = solve(sample, Method.LIKELIHOOD, bounds, options.fixed.get("drift", math.nan))
    volatility, at_bound = solved["volatility"], solved["status"] == Status.AT_BOUND
    log_variance = np.where(at_bound, np.nan, -1 / solved["bend"])
    if given is not None:
        volatility[:], log_variance[:] = given, 0.0
        solved["status"][at_bound] = Status.OK
    found = _estimates(solved, options) | {
        "log_likelihood": solved["height"],
        "covariance": _covariance(solved, log_variance, "drift" in options.fixed),
        "asset_gradient": np.column_stack([0 * volatility, solved["asset"] * solved["asset_slope"] / volatility]),
    }
    # The assets fall with the volatility and are far from linear in it, so its interval is carried over whole.
    equity, debt, rate, maturity = map(sample.last, DAILY)
    limits = volatility * np.exp(np.outer([Z_95, -Z_95], np.sqrt(log_variance)))
    low, high = implied_asset(equity, debt, rate, maturity, np.clip(limits, *LIMITS))
    return found | {"asset_low": np.minimum(low, found["asset"]), "asset_high": np.maximum(high, found["asset"])}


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
    return implied_asset(equity, debt, rate, maturity, np.repeat(found["volatility"], sample.observations))


KMV = Estimator("kmv", partial(_fit_fixed_point, Method.KMV), fixable=("drift",), cost=2e-8)
MLE_FROZEN = Estimator("mle_frozen", partial(_fit_fixed_point, Method.FROZEN), fixable=("drift",), cost=2e-8)
MLE = Estimator("mle", _fit_likelihood, likelihood=True, fixable=("drift", "volatility"), boundable=("volatility",))
