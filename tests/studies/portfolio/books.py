"""Small portfolios, and independent routes to their figures."""

import itertools
import warnings

import numpy as np
import pandas as pd
from scipy import special, stats

import mcengine as mc


def run(holdings, store=None, **keys):
    """Without the warnings, which stay in the result's attributes."""
    scenario = {"study": "portfolio", "seed": 1, "holdings": holdings} | keys
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mc.ResultWarning)
        warnings.simplefilter("error", RuntimeWarning)
        return mc.run(scenario, store=store, threads=1)


def loans(count=None, **columns):
    count = count or max(np.size(values) for values in columns.values())
    return pd.DataFrame({"firm": [f"f{n}" for n in range(count)], "exposure": 1.0, "lgd": 1.0} | columns)


def mixed(count=60, seed=0):
    rng = np.random.default_rng(seed)
    return loans(
        exposure=rng.lognormal(0, 0.7, count),
        lgd=rng.uniform(0.3, 0.7, count),
        pd=rng.uniform(0.005, 0.05, count),
        market=rng.uniform(0.3, 0.6, count),
        energy=np.where(np.arange(count) % 3 == 0, 0.4, 0.0),
        sector=np.where(np.arange(count) % 3 == 0, "energy", "other"),
    )


def twenty_one_factors():
    k = np.arange(1, 1001)
    columns = {"market": np.full(1000, 0.8)}
    columns |= {f"industry{j}": 0.4 * ((k - 1) // 100 == j) for j in range(10)}
    columns |= {f"region{j}": 0.4 * ((k - 1) // 10 % 10 == j) for j in range(10)}
    book = loans(exposure=1 + 99 * (k - 1) / 999, pd=0.01 * (1 + np.sin(16 * np.pi * k / 1000)), **columns)
    return book, list(columns)


def outcomes(pd, loading, degrees_of_freedom=None):
    """Every pattern of defaults of a few one-factor firms, and its probability, by quadrature."""
    pd, loading = np.broadcast_arrays(np.array(pd, float), np.array(loading, float))
    factor, weight = special.roots_hermitenorm(120)
    radius, share, cutoff = np.ones(1), np.ones(1), stats.norm.ppf(pd)
    if degrees_of_freedom:
        score, share = special.roots_hermitenorm(60)
        radius = np.sqrt(stats.chi2.ppf(stats.norm.cdf(np.minimum(score, 8)), degrees_of_freedom) / degrees_of_freedom)
        cutoff = stats.t.ppf(pd, degrees_of_freedom)
    given = stats.norm.cdf((cutoff * radius[:, None, None] - loading * factor[:, None]) / np.sqrt(1 - loading**2))
    patterns = np.array(list(itertools.product([0, 1], repeat=len(pd))))
    chances = [share @ np.where(pattern, given, 1 - given).prod(-1) @ weight for pattern in patterns]
    return patterns, np.array(chances) / weight.sum() / share.sum()


def tail_of(parts, chances, level):
    """VaR, shortfall and its contributions, from every outcome's loss by firm."""
    loss = parts.sum(1).round(9)
    value = min(x for x in loss if chances[loss > x].sum() <= 1 - level)
    tie = (1 - level - chances[loss > value].sum()) / chances[loss == value].sum()
    contributions = chances * ((loss > value) + tie * (loss == value)) @ parts / (1 - level)
    return value, contributions.sum(), contributions


def agrees(result, name, truth, errors=4.0):
    """Within a few of its own standard errors."""
    gap = abs(result[name].values - np.asarray(truth))
    assert (gap <= errors * result[f"{name}_se"].values + 1e-10 * abs(np.asarray(truth))).all(), (
        result[name].values,
        truth,
        result[f"{name}_se"].values,
    )
