"""Katz's q-Gaussian, fitted by maximum likelihood to the log returns of implied assets or of equity plus debt.

A return over the root of its step is Student's t with (3 - q) / (q - 1) degrees of freedom, centred on zero as the
model is. Standard errors take the assets as known.
"""

import math
from functools import partial

import numpy as np

from mcengine.estimators.base import Estimates, Estimator, Options
from mcengine.estimators.merton.one_date import proxy_assets
from mcengine.estimators.merton.solver import Method, solve
from mcengine.estimators.sample import Sample
from mcengine.estimators.status import Status, failed
from mcengine.estimators.student import StudentFit, fit_student

Q_BOUNDS = (1.0, 2.9)


def fit_returns(returns: np.ndarray, counts: np.ndarray, bounds: tuple[float, float] = Q_BOUNDS) -> StudentFit:
    most, fewest = ((3 - q) / (q - 1) if q > 1 else math.inf for q in bounds)
    return fit_student(returns, counts, max(fewest, 1e-3), most)


def tsallis_parameters(law: StudentFit) -> tuple[np.ndarray, np.ndarray]:
    """q and beta."""
    return 1 + 2 / (law.freedom + 1), law.precision * (1 + 1 / law.freedom)


def _fit_batch(method: Method, sample: Sample, options: Options) -> Estimates:
    assets = solve(sample if method is Method.KMV else sample.replace(rate=0.0), method, keep_returns=True)
    given = options.fixed.get("q")
    law = fit_returns(
        assets["returns"], sample.returns, options.bounds.get("q", Q_BOUNDS) if given is None else (given, given)
    )
    q, beta = tsallis_parameters(law)
    # The derivatives of q and beta in the search's own parameters.
    slopes = np.array([[(q - 1) * (3 - q) / 2, 0 * q], [beta * (q - 1) / 2, beta]])
    covariance = sum(
        slopes[:, i].T[:, :, None] * law.covariance[:, i, j, None, None] * slopes[:, j].T[:, None, :]
        for i, j in np.ndindex(2, 2)
    )
    flagged = law.at_bound & (given is None)
    covariance = np.where(flagged[:, None, None] & np.array([[True, True], [True, False]]), np.nan, covariance)
    return {
        "asset": assets["asset"],
        "volatility": assets["volatility"],
        "drift": np.zeros(len(sample)),
        "q": q if given is None else np.full(len(sample), given),
        "beta": beta,
        "log_likelihood": law.log_likelihood - assets["jacobian"],
        "covariance": covariance,
        "asset_gradient": np.zeros((len(sample), 2)),
        "status": np.where(flagged & ~failed(assets["status"]), Status.AT_BOUND, assets["status"]),
    }


def _fit(method: Method, sample: Sample, options: Options) -> Estimates:
    parts = [_fit_batch(method, batch, options) for batch in sample.batches()]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


_declare = partial(
    Estimator,
    model="qgaussian",
    parameters=("q", "beta"),
    likelihood=True,
    fixable=("q",),
    boundable=("q",),
    min_returns=10,
    cost=2e-7,
)
QGAUSSIAN = _declare("qgaussian", partial(_fit, Method.KMV))
QGAUSSIAN_PROXY = _declare("qgaussian_proxy", partial(_fit, Method.RISKLESS), implied_assets=proxy_assets)
