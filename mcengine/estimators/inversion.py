"""Merton's equity formula, inverted for the assets.

With K the discounted debt, the unknown is the cover x = ln(assets / K), and s = σ √maturity is the spread of its law.
Equity over K is then c(x) = e^x N(d1) - N(d2), where d1 = x / s + s / 2 and d2 = d1 - s. Because ln c is concave and
rising, Newton's method on it converges from anywhere.

With a payout q, the cover counts only the assets that stay until maturity, a share e^(-q maturity). Equity gets the
rest too, which adds a e^x to c, where a = e^(q maturity) - 1. Then ln c is no longer concave, but c is still convex.
"""

import math

import numpy as np
from numpy import ndarray

from mcengine.estimators.sample import frozen
from mcengine.kernels.compile import inline, kernel, routine
from mcengine.kernels.elementary import exp_unchecked, expm1
from mcengine.kernels.normal import PEAK_DENSITY, mills_ratio_unchecked

# Stands in for no debt, so that the cover stays finite; it is far below the rounding of any valid equity.
LEAST_DEBT = 1e-120
LEAST_COVER = -600.0


@inline
def clamp(value: float, low: float, high: float) -> float:
    value = low if value < low else value
    return high if value > high else value


@inline
def held_in_range(cover: float, spread: float, ceiling: float) -> float:
    """The cover, at most that of riskless debt and never so low that the price underflows."""
    floor = -spread * (20.0 + 0.5 * spread)
    return clamp(cover, floor if floor > LEAST_COVER else LEAST_COVER, ceiling)


@inline
def rough_density(d2: float) -> float:
    """The normal density, cheaply: it loses a few digits in the far tail, and never underflows."""
    return PEAK_DENSITY * exp_unchecked(-0.5 * clamp(d2 * d2, 0.0, 1150.0))


@inline
def price_terms(growth: float, density: float, d1: float, d2: float) -> tuple[float, float]:
    """c and its first term e^x N(d1), from e^x and the density at d2, which equals e^x times that at d1."""
    tail1 = density * mills_ratio_unchecked(clamp(abs(d1), 0.0, 1e9))
    tail2 = density * mills_ratio_unchecked(clamp(abs(d2), 0.0, 1e9))
    first = growth - tail1 if d1 > 0.0 else tail1
    return first - (1.0 - tail2 if d2 > 0.0 else tail2), first


@inline
def halley_shift(miss: float, spread: float, price: float, first: float, hazard: float) -> float:
    """The step in the cover, in units of the spread, when ln c is too high by `miss`. `hazard` is φ(d1) / N(d1)."""
    scale = first * spread
    # Halley's correction to Newton's step; the clamp keeps it small, and so safe, far from the root.
    bend = clamp(0.5 * miss * (scale - price * (spread + hazard)), -0.5 * scale, scale)
    shift, furthest = -miss * price / (scale + bend), -4.0 - 4.0 * spread
    return shift if shift > furthest else furthest


@inline
def convex_shift(miss: float, spread: float, price: float, first: float, hazard: float) -> float:
    """Like `halley_shift`, but on c itself, for a firm that pays out."""
    scale, excess = first * spread, -price * expm1(clamp(-miss, -600.0, 3.0))
    return -excess / (scale + clamp(-0.5 * excess * (spread + hazard), -0.5 * scale, scale))


@routine
def solve_cover(leverage: float, spread: float, paid_out: float) -> tuple[float, float, float, float]:
    """Given K over equity and q maturity: ln(assets / (equity + K)), equity's elasticity, the hazard and d1; or NaN."""
    cover = ceiling = math.log1p(1.0 / leverage) - paid_out
    for _ in range(200):
        d1 = cover / spread + 0.5 * spread
        density = rough_density(d1 - spread)
        price, first = price_terms(math.exp(cover), density, d1, d1 - spread)
        if paid_out > 0.0:
            payouts = math.expm1(paid_out) * math.exp(cover)
            price, first = price + payouts, first + payouts
            step = spread * convex_shift(math.log(price * leverage), spread, price, first, density / first)
            moved = clamp(cover + step, LEAST_COVER, ceiling)
        else:
            step = spread * halley_shift(math.log(price * leverage), spread, price, first, density / first)
            moved = held_in_range(cover + step, spread, ceiling)
        if abs(step) <= 1e-12 * spread + 1e-14 * (1.0 + abs(cover)):
            return moved - ceiling, first * leverage, density / first, d1
        cover = moved
    return math.nan, math.nan, math.nan, math.nan


@kernel
def _fill_assets(equity: ndarray, discounted: ndarray, spread: ndarray, paid_out: ndarray, assets: ndarray) -> None:
    for i in range(len(assets)):
        shortfall = solve_cover(discounted[i] / equity[i], spread[i], paid_out[i])[0]
        assets[i] = (equity[i] + discounted[i]) * math.exp(shortfall)


def discounted_debt(debt: ndarray, rate: ndarray, maturity: ndarray) -> ndarray:
    return np.maximum(debt * np.exp(-rate * maturity), LEAST_DEBT)


def implied_asset(
    equity: ndarray, debt: ndarray, rate: ndarray, maturity: ndarray, volatility: ndarray, payout: ndarray | float = 0.0
) -> ndarray:
    """The assets at which Merton's formula gives this equity. The arguments broadcast."""
    discounted = discounted_debt(debt, rate, maturity)
    inputs = np.broadcast_arrays(equity, discounted, volatility * np.sqrt(maturity), payout * maturity)
    assets = np.empty(inputs[0].shape)
    equity, discounted, spread, paid_out = (frozen(values.flatten()) for values in inputs)
    _fill_assets(equity, discounted, spread, paid_out, assets.reshape(-1))
    return assets
