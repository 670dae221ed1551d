"""Katz's q-Gaussian, fitted by maximum likelihood to the log returns of implied assets or of equity plus debt.

A return over the root of its step is Student's t with (3 - q) / (q - 1) degrees of freedom, centred on zero as the
model is.
"""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mcengine.estimators.base import Estimates, Estimator, Options, in_batches
from mcengine.estimators.merton.one_date import proxy_assets
from mcengine.estimators.merton.series import asset_interval
from mcengine.estimators.merton.solver import Method, solve
from mcengine.estimators.qgaussian.intervals import AssetNoise, region_intervals
from mcengine.estimators.qgaussian.student import ProfilePoint, StudentFit, fit_student, profile_end
from mcengine.estimators.risk import Outlook
from mcengine.estimators.sample import Sample
from mcengine.estimators.status import Status, failed

Q_BOUNDS = (1.0, 2.9)


def _tail(q: ArrayLike) -> np.ndarray:
    """One over the degrees of freedom."""
    with np.errstate(divide="ignore"):
        return np.minimum(np.subtract(q, 1) / np.subtract(3.0, q), 1e3)


def fit_returns(returns: np.ndarray, counts: np.ndarray, bounds: tuple[ArrayLike, ArrayLike] = Q_BOUNDS) -> StudentFit:
    with np.errstate(divide="ignore"):
        most, fewest = (np.subtract(3.0, q) / np.subtract(q, 1) for q in bounds)
    return fit_student(returns, counts, np.maximum(fewest, 1e-3), most)


def tsallis_parameters(law: StudentFit) -> tuple[np.ndarray, np.ndarray]:
    """q and beta."""
    return 1 + 2 / (law.freedom + 1), law.precision * (1 + 1 / law.freedom)


def _asset_noise(assets: Estimates, counts: np.ndarray, tail: np.ndarray) -> AssetNoise:
    """KMV's volatility is a fixed point, so an error in the returns' own comes back through the assets.

    A sample's kurtosis is too low just when its volatility is, so that of a law with this tail is the least taken.
    """
    squares, starts = assets["returns"] ** 2, np.cumsum(counts) - counts
    kurtosis = counts * np.add.reduceat(squares * squares, starts) / np.add.reduceat(squares, starts) ** 2
    kurtosis = np.maximum(kurtosis, 3 + 6 * tail / np.maximum(1 - 4 * tail, 0.25))
    gain = 1 / (1 - np.minimum(assets["echo"], 0.999))
    return AssetNoise(np.sqrt((kurtosis - 1) / (4 * counts)), 2 - 2 * gain, assets["asset_slope"] * gain)


def _fit_batch(method: Method, sample: Sample, options: Options) -> Estimates:
    assets = solve(sample if method is Method.KMV else sample.replace(rate=0.0), method, keep_returns=True)
    given = options.fixed.get("q")
    bounds = options.bounds.get("q", Q_BOUNDS) if given is None else (given, given)
    law, lost = fit_returns(assets["returns"], sample.returns, bounds), failed(assets["status"])
    peak = ProfilePoint(1 / law.freedom, np.log(np.where(lost, np.nan, law.precision)), np.zeros(len(sample)))
    ends = [profile_end(assets["returns"], sample.returns, law, np.full(len(sample), _tail(end))) for end in bounds]
    noise = _asset_noise(assets, sample.returns, (peak.tail + ends[1].tail) / 2)
    q, beta = tsallis_parameters(law)
    # The derivatives of q and beta in the search's own parameters.
    slopes = np.array([[(q - 1) * (3 - q) / 2, 0 * q], [beta * (q - 1) / 2, beta]])
    covariance: Any = sum(
        slopes[:, i].T[:, :, None] * law.covariance[:, i, j, None, None] * slopes[:, j].T[:, None, :]
        for i, j in np.ndindex(2, 2)
    )
    own = 2 * (1 + 3 / law.freedom) / sample.returns
    covariance[:, 1, 1] += beta**2 * (noise.precision_variance(own) - own)
    flagged = law.at_bound & (given is None)
    covariance = np.where(flagged[:, None, None] & np.array([[True, True], [True, False]]), np.nan, covariance)
    found = {
        "asset": np.where(lost, np.nan, assets["asset"]),
        "volatility": assets["volatility"],
        "drift": np.zeros(len(sample)),
        "q": q if given is None else np.full(len(sample), given),
        "beta": np.where(lost, np.nan, beta),
        "log_likelihood": law.log_likelihood - assets["jacobian"],
        "covariance": covariance,
        "asset_gradient": np.zeros((len(sample), 2)),
        "status": np.where(flagged & ~lost, Status.AT_BOUND, assets["status"]),
        "asset_se": assets["asset"] * np.abs(noise.to_assets) * noise.error,
    }
    if method is Method.KMV:
        found |= asset_interval(sample, found, noise.error * (1 - noise.to_precision / 2))
    return found | region_intervals(
        Outlook.of(QGAUSSIAN, sample, options, found), found, peak, ends, sample.returns, noise
    )


def _fit(method: Method, sample: Sample, options: Options) -> Estimates:
    return in_batches(
        partial(_fit_batch, method), sample if method is Method.KMV else sample.without("payout"), options
    )


_declare = partial(
    Estimator,
    model="qgaussian",
    parameters=("q", "beta"),
    likelihood=True,
    fixable=("q",),
    boundable=("q",),
    min_returns=10,
    cost=2e-7,
    revision=1,
)
QGAUSSIAN = _declare("qgaussian", partial(_fit, Method.KMV))
QGAUSSIAN_PROXY = _declare("qgaussian_proxy", partial(_fit, Method.RISKLESS), implied_assets=proxy_assets)
