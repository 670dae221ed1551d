"""How well the normal and the q-Gaussian law fit one series of returns, after Katz.

The textbook p-values of these statistics are far too high once parameters are fitted to the same data. These come
from a parametric bootstrap, which fits them again to every resample.
"""

import numpy as np
from numpy import ndarray
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from mcengine.estimators.base import Estimates
from mcengine.estimators.qgaussian.estimator import Q_BOUNDS, fit_returns, tsallis_parameters
from mcengine.estimators.qgaussian.student import StudentFit

LAWS = {"normal": (1.0, 1.0), "qgaussian": Q_BOUNDS}
STATISTICS = ("kolmogorov_smirnov", "cramer_von_mises", "anderson_darling", "chi_square")
_VALUES_PER_BATCH = 2**18


def diagnose_returns(returns: ndarray, lags: int, resamples: int, seed: int) -> Estimates:
    """For returns over the root of their steps. What depends on the law has a first axis over LAWS."""
    by_law = [_test_law(returns, bounds, resamples, np.random.default_rng(seed)) for bounds in LAWS.values()]
    found = {name: np.array([one[name] for one in by_law]) for name in by_law[0]}
    return found | {"sample_quantile": np.sort(returns), "autocorrelation": _autocorrelation(np.abs(returns), lags)}


def _test_law(returns: ndarray, bounds: tuple[float, float], resamples: int, random: np.random.Generator) -> Estimates:
    count = len(returns)
    law, observed = _fit_and_measure(returns[None], bounds)
    freedom, (q, beta) = law.freedom[0], tsallis_parameters(law)
    levels = (np.arange(count) + 0.5) / count
    standard = ndtri(levels) if np.isinf(freedom) else stdtrit(freedom, levels)
    found = {"q": q[0], "beta": beta[0], "fitted_quantile": standard / np.sqrt(law.precision[0])}
    beyond, fitted, batch = np.ones(len(STATISTICS)), 1, max(1, _VALUES_PER_BATCH // count)
    for done in range(0, resamples, batch):
        shape = (min(batch, resamples - done), count)
        draws = random.standard_normal(shape) if np.isinf(freedom) else random.standard_t(freedom, shape)
        statistics = _fit_and_measure(draws, bounds)[1]
        beyond += (statistics >= observed).sum(axis=1)
        fitted += int(np.isfinite(statistics[0]).sum())
    for name, statistic, p_value in zip(STATISTICS, observed[:, 0], beyond / fitted, strict=True):
        found |= {name: statistic, f"{name}_p": np.where(np.isnan(statistic), np.nan, p_value)}
    return found


def _fit_and_measure(rows: ndarray, bounds: tuple[float, float]) -> tuple[StudentFit, ndarray]:
    """The law fitted to each row, and the STATISTICS over (statistic, row)."""
    count = rows.shape[1]
    law = fit_returns(rows.ravel(), np.full(len(rows), count), bounds)
    scores, normal = np.sort(rows) * np.sqrt(law.precision)[:, None], np.isinf(law.freedom)
    tails = ndtr(-np.abs(scores))
    tails[~normal] = stdtr(law.freedom[~normal, None], -np.abs(scores[~normal]))
    tails = np.maximum(tails, np.finfo(float).tiny)
    below, above = np.where(scores < 0, tails, 1 - tails), np.where(scores < 0, 1 - tails, tails)
    levels = (np.arange(count) + 0.5) / count
    bins = int(np.ceil(2 * count**0.4))  # Moore's rule
    filled = np.diff(
        [(below < edge).sum(axis=1) for edge in np.arange(1, bins) / bins], axis=0, prepend=0, append=count
    )
    statistics = [
        np.abs(below - levels).max(axis=1) + 0.5 / count,
        ((below - levels) ** 2).sum(axis=1) + 1 / (12 * count),
        -count - 2 * (levels * np.log(below) + (1 - levels) * np.log(above)).sum(axis=1),
        (filled**2).sum(axis=0) * bins / count - count,
    ]
    return law, np.where(np.isnan(law.precision), np.nan, statistics)


def _autocorrelation(values: ndarray, lags: int) -> ndarray:
    """At lags 1 to `lags`; NaN past the length of the series."""
    centred = values - values.mean()
    products = [centred[lag:] @ centred[:-lag] if lag < len(values) else np.nan for lag in range(1, lags + 1)]
    with np.errstate(invalid="ignore"):
        return np.array(products) / (centred @ centred)
