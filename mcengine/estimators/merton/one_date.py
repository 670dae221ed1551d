"""Estimators that need only one date's equity, its volatility and the debt.

On a series, equity volatility is the sample standard deviation of all its log returns, scaled to a year.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy import ndarray
from scipy.special import ndtr

from mcengine.estimators.base import Estimates, Estimator, Options
from mcengine.estimators.financing import openings
from mcengine.estimators.inversion import discounted_debt, solve_cover
from mcengine.estimators.merton.solver import LIMITS, Method, solve
from mcengine.estimators.sample import DAILY, Sample, Snapshot, frozen
from mcengine.estimators.status import OK
from mcengine.kernels.compile import kernel
from mcengine.kernels.normal import normal_cdf, normal_density
from mcengine.kernels.roots import narrowed, safe_step


@kernel
def _match_volatility(
    leverage: ndarray, target: ndarray, known_cover: ndarray, paid_out: ndarray, out: ndarray
) -> None:
    """The asset spread σ √maturity at which equity's is `target`, and ln(assets / (equity + discounted debt)).

    Where the cover is NaN it is implied anew for each spread.
    """
    for i in range(len(target)):
        cover, payouts = known_cover[i], math.expm1(paid_out[i])
        u = math.log(target[i]) - (math.log1p(leverage[i]) if math.isnan(cover) else cover + math.log(leverage[i]))
        low, high = -math.inf, math.inf
        for _ in range(200):
            spread = math.exp(u)
            if math.isnan(cover):
                shortfall, elasticity, hazard, d1 = solve_cover(leverage[i], spread, paid_out[i])
                slope = hazard * (hazard + d1) - 1.0
            else:
                d1 = cover / spread + 0.5 * spread
                delta = normal_cdf(d1) + payouts
                shortfall, elasticity = 0.0, math.exp(cover) * leverage[i] * delta
                slope = normal_density(d1) / delta * (d1 - spread) - 1.0
            value = math.log(target[i] / (elasticity * spread))
            low, high = narrowed(u, value, low, high)
            if abs(value) < -1e-12 * slope or (high - low < 1e-12 and abs(value) < 1e-5):
                out[0, i], out[1, i] = spread, shortfall
                break
            u += safe_step(u, value, slope, low, high, 1.0)


def _solve_ito(firm: Snapshot, asset: ndarray | None = None) -> Estimates:
    """Solve equity volatility = σ N(d1) assets / equity, at these assets or else together with the equity formula."""
    discounted, root = discounted_debt(firm.debt, firm.rate, firm.maturity), np.sqrt(firm.maturity)
    paid_out = firm.payout * firm.maturity
    cover = np.full(len(firm), np.nan) if asset is None else np.log(asset / discounted) - paid_out
    out = np.full((2, len(firm)), np.nan)
    leverage, target = frozen(discounted / firm.equity), frozen(firm.equity_volatility * root)
    _match_volatility(leverage, target, frozen(cover), frozen(paid_out), out)
    if asset is None:
        out[:, out[0] < LIMITS[0]] = np.nan
    return {
        "asset": (firm.equity + discounted) * np.exp(out[1]) if asset is None else asset,
        "volatility": out[0] / root,
    }


def _jmr_rv(firm: Snapshot, options: Options) -> Estimates:
    """Jones, Mason and Rosenfeld (1984); Ronn and Verma (1986)."""
    return _solve_ito(firm)


def _ehh(firm: Snapshot, options: Options) -> Estimates:
    """Eom, Helwege and Huang (2004), as Shih (2005) and Miyake and Inoue (2009) apply it."""
    return _solve_ito(firm, firm.equity + firm.debt)


def _naive(firm: Snapshot, options: Options) -> Estimates:
    """Bharath and Shumway (2008)."""
    asset, debt_volatility = firm.equity + firm.debt, 0.05 + 0.25 * firm.equity_volatility
    return {"asset": asset, "volatility": (firm.equity * firm.equity_volatility + firm.debt * debt_volatility) / asset}


def _miyake_inoue(firm: Snapshot, options: Options) -> Estimates:
    """The lognormal assets with the mean and variance, at the horizon, of lognormal equity plus constant debt."""
    asset, horizon = firm.equity + firm.debt, options.horizon
    growth = (options.drift - firm.payout * asset / firm.equity) * horizon  # the payout comes out of the equity
    variance = firm.equity_volatility**2 * horizon
    log_share = -np.logaddexp(0, np.log(firm.debt / firm.equity) - growth)  # equity's, of the mean at the horizon
    # ln(1 + share² (e^variance - 1)), safe from both overflow and cancellation.
    log_variance = np.logaddexp(0, 2 * log_share + variance + np.log(-np.expm1(-variance)))
    drift = np.log1p(firm.equity / asset * np.expm1(growth)) / horizon + firm.payout
    # From equity itself, because a sliver of it is lost in the rounding of the assets.
    distance = (np.log1p(firm.equity / firm.debt * np.exp(growth)) - log_variance / 2) / np.sqrt(log_variance)
    found = {
        "asset": asset,
        "volatility": np.sqrt(log_variance / horizon),
        "drift": drift,
        "distance_to_default": distance,
    }
    return found | {"pd": ndtr(-distance)} if options.default == "maturity" else found


def _mean_log_change(sample: Sample, years: ndarray) -> ndarray:
    """Of equity plus debt."""
    if sample.financing:
        return solve(sample.replace(rate=0.0).without("payout"), Method.RISKLESS)["mean"]
    first, last = (end("equity") + end("debt") for end in (sample.first, sample.last))
    return np.log(last / first) / years


def _past_year_return(sample: Sample, years: ndarray) -> ndarray:
    """Equity's simple return since the day nearest to a year before the last, per year of that span."""
    returns = []
    for batch in sample.batches():
        last = (batch.offsets + batch.returns)[:, None]
        back = np.arange(batch.returns.max())
        steps = np.where(back < batch.returns[:, None], batch.flat("step")[last - back], np.inf)
        ages = np.cumsum(steps, axis=1)
        nearest = np.argmin(np.abs(ages - 1), axis=1, keepdims=True)
        equity = batch.flat("equity")
        growth = equity[last] / equity[last - nearest - 1]
        if batch.financing:
            issues = (openings(batch)[0] / equity)[last - back - 1]
            growth /= np.prod(issues, axis=1, where=back <= nearest, keepdims=True)
        returns.append((growth - 1) / np.take_along_axis(ages, nearest, 1))
    return np.concatenate(returns)[:, 0]


def _on_snapshot(rule: Callable[[Snapshot, Options], Estimates], firm: Snapshot, options: Options) -> Estimates:
    return rule(firm, options) | {"equity_volatility": firm.equity_volatility}


def _on_series(rule: Callable[..., Estimates], drift: Any, sample: Sample, options: Options) -> Estimates:
    own = solve(sample.replace(debt=0.0).without("payout"), Method.RISKLESS)
    volatility = own["volatility"] * np.sqrt(sample.returns / (sample.returns - 1))
    firm = Snapshot(equity_volatility=volatility, payout=sample.payout, **{name: sample.last(name) for name in DAILY})
    found = _on_snapshot(rule, firm, options)
    found["status"] = np.maximum(own["status"], found.get("status", OK))
    if "drift" in options.fixed:
        return found | {"drift": np.full(len(sample), options.fixed["drift"])}
    return found | {"drift": drift(sample, own["years"]) + sample.payout} if drift else found


def proxy_assets(sample: Sample, found: Estimates) -> ndarray:
    """Equity plus debt."""
    return sample.flat("equity") + sample.flat("debt")


def one_date_estimator(
    name: str, rule: Callable[..., Estimates], drift: Any = None, assets: Any = proxy_assets
) -> Estimator:
    return Estimator(
        name,
        partial(_on_series, rule, drift),
        parameters=("drift", "volatility") if drift else ("volatility",),
        fit_snapshot=partial(_on_snapshot, rule),
        extras=("equity_volatility",),
        fixable=("drift",) if drift else (),
        cost=6e-9,
        fits_asset_returns=False,
        implied_assets=assets,
    )


JMR_RV = one_date_estimator("jmr_rv", _jmr_rv, assets=None)
EHH = one_date_estimator("ehh", _ehh, _mean_log_change)
NAIVE = one_date_estimator("naive", _naive, _past_year_return)
MIYAKE_INOUE = one_date_estimator("miyake_inoue", _miyake_inoue)
