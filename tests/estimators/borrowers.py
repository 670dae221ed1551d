"""Simulated firms that borrow and repay, and slow, plain versions of what is fitted to them."""

import numpy as np
import pandas as pd
from scipy import stats

import mcengine as mc


def borrowers(count, leverage, volatility, seed=0, days=253, drift=0.03, rate=0.03, size=0.05):
    """Equity, debt and assets. Each quarter the debt steps, and the assets with it so that the equity stays."""
    random, model = np.random.default_rng(seed), mc.GBM(volatility=volatility)
    growth = np.exp((drift - volatility**2 / 2) / 252 + volatility / 252**0.5 * random.standard_normal((days, count)))
    assets, debt = np.full((days, count), 100.0), np.full((days, count), 100.0 * leverage)
    for day in range(1, days):
        opening = assets[day - 1]
        if day % 63 == 30:
            debt[day:] *= np.exp(size * random.standard_normal(count))
            opening = implied(model, model.equity(opening, debt[day - 1], 1, rate), debt[day], rate, 1)
        assets[day] = opening * growth[day]
    return model.equity(assets, debt, 1, rate).T, debt.T, assets.T


def implied(model, equity, debt, rate, maturity, **claim):
    """The assets, by bisection in logs."""
    low, high = np.log(equity), np.log(equity + 1.5 * debt + claim.get("barrier", 0))
    for _ in range(52):
        middle = (low + high) / 2
        above = model.equity(np.exp(middle), debt, maturity, rate, **claim) > equity
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    return np.exp(low)


def step_ends(model, equity, debt, rate, maturity, issued=1.0, **claim):
    """The assets at the start and at the end of each step, both at the later debt; and the log of Duan's Jacobian."""
    equity, debt, rate, maturity = np.broadcast_arrays(equity, debt, rate, maturity)
    start = implied(model, equity[:-1] * issued, debt[1:], rate[:-1], maturity[:-1], **claim)
    end = implied(model, equity[1:], debt[1:], rate[1:], maturity[1:], **claim)
    return start, end, np.log(end * model.delta(end, debt[1:], maturity[1:], rate[1:], **claim) / equity[1:]).sum()


def adjusted_likelihood(data, step, volatility, payout=0.0, issued=1.0):
    start, end, jacobian = step_ends(mc.GBM(volatility=volatility, payout=payout), **data, issued=issued)
    returns, step = np.log(end / start), step[1:]
    return stats.norm.logpdf(returns, returns.sum() / step.sum() * step, volatility * step**0.5).sum() - jacobian


def us_financials(shared):
    """Equity and liabilities with a column for each firm, and the rate."""
    equity, debt, rate = (
        pd.read_csv(shared / f"data/us_financials/{file}.csv", parse_dates=["date"])
        for file in ("equity", "liabilities", "rates")
    )
    equity, debt = (table.pivot(index="date", columns="firm", values=table.columns[-1]) for table in (equity, debt))
    return equity, debt, rate.set_index("date").rate


def covered(fits, name, truth):
    """The share of the fits whose interval holds the truth. NaN holds nothing."""
    slack = 1e-12 * np.abs(truth)
    return np.mean((fits[f"{name}_low"].values - slack <= truth) & (truth <= fits[f"{name}_high"].values + slack))
