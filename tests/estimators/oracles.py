"""Slow, plain versions of the estimators, and firms to try them on."""

import numpy as np
from scipy import optimize, special, stats

from benchmarks.baselines import merton_equity


def firm(seed=0, days=120, debt=80.0, volatility=0.3, rows=()):
    """Equity under Merton's model, with debt, rate, maturity and steps that all vary."""
    random = np.random.default_rng(seed)
    step = random.choice([1, 1, 1, 2, 5], days) / 261
    moves = (0.05 - volatility**2 / 2) * step + volatility * step**0.5 * random.standard_normal((*rows, days))
    terms = {
        "debt": debt * (1 + 0.02 * (np.arange(days) // 40)),
        "rate": 0.03 + 0.01 * np.sin(np.arange(days) / 20),
        "maturity": 1 + step.sum() - step.cumsum(),
    }
    return {"equity": merton_equity(100 * np.exp(moves.cumsum(-1)), **terms, volatility=volatility)[0], **terms}, step


def assets(equity, debt, rate, maturity, volatility):
    """By bisection in logs."""
    low, high = np.log(equity), np.log(equity + debt * np.exp(-rate * maturity))
    for _ in range(60):
        middle = (low + high) / 2
        above = merton_equity(np.exp(middle), debt, rate, maturity, volatility)[0] > equity
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    return np.exp(low)


def moments(asset, step):
    """The mean log change per year, and the volatility."""
    returns, step = np.diff(np.log(asset)), step[1:]
    mean = returns.sum() / step.sum()
    return mean, np.sqrt(np.mean((returns - mean * step) ** 2 / step))


def log_likelihood(data, step, volatility, drift=None, asset=None):
    """Duan's, for the log changes in equity."""
    asset = assets(**data, volatility=volatility) if asset is None else asset
    mean = moments(asset, step)[0] if drift is None else drift - volatility**2 / 2
    d1 = merton_equity(asset, data["debt"], data["rate"], data["maturity"], volatility)[1]
    density = stats.norm.logpdf(np.diff(np.log(asset)), mean * step[1:], volatility * step[1:] ** 0.5)
    return density.sum() - (np.log(asset / data["equity"]) + special.log_ndtr(d1))[1:].sum()


def peak(function, low=1e-7, high=20.0, points=40):
    """The highest point of a function of the volatility."""
    grid = np.linspace(np.log(low), np.log(high), points)
    best = np.argmax([function(np.exp(u)) for u in grid])
    around = grid[max(best - 1, 0)], grid[min(best + 1, points - 1)]
    found = optimize.minimize_scalar(lambda u: -function(np.exp(u)), bounds=around, options={"xatol": 1e-9})
    return np.exp(found.x)
