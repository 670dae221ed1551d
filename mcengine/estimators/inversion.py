"""Merton's equity formula, inverted for the assets.

With K the discounted debt, the unknown is the cover x = ln(assets / K), and s = σ √maturity is the spread of its law.
Equity over K is then c(x) = e^x N(d1) - N(d2), where d1 = x / s + s / 2 and d2 = d1 - s. Because ln c is concave and
rising, Newton's method on it converges from anywhere.
"""

import math

import numpy as np
from numpy import ndarray

from mcengine.estimators.sample import frozen
from mcengine.kernels.compile import inline, kernel, routine
from mcengine.kernels.elementary import exp_unchecked, log_unchecked
from mcengine.kernels.normal import PEAK_DENSITY, mills_ratio_unchecked

# Stands in for no debt, so that the cover stays finite; it is far below the rounding of any valid equity.
LEAST_DEBT = 1e-120


@inline
def clamp(value: float, low: float, high: float) -> float:
    value = low if value < low else value
    return high if value > high else value


@inline
def held_in_range(cover: float, spread: float, ceiling: float) -> float:
    """The cover, at most that of riskless debt and never so low that the price underflows."""
    floor = -spread * (20.0 + 0.5 * spread)
    return clamp(cover, floor if floor > -600.0 else -600.0, ceiling)


@inline
def price_terms(cover: float, d1: float, d2: float) -> tuple[float, float, float]:
    """c, its first term e^x N(d1), and the normal density at d2, which equals e^x times that at d1."""
    size1, size2 = clamp(abs(d1), 0.0, 1e9), clamp(abs(d2), 0.0, 34.0)
    density = PEAK_DENSITY * exp_unchecked(-0.5 * size2 * size2)
    tail1, tail2 = density * mills_ratio_unchecked(size1), density * mills_ratio_unchecked(size2)
    first = exp_unchecked(cover) - tail1 if d1 > 0.0 else tail1
    return first - (1.0 - tail2 if d2 > 0.0 else tail2), first, density


@inline
def halley_step(leverage: float, spread: float, price: float, first: float, hazard: float) -> float:
    """The step in the cover toward c = 1 / leverage, where leverage is K over equity and hazard is φ(d1) / N(d1)."""
    miss = log_unchecked(price * leverage)
    # Halley's step is Newton's over 1 + bend; the clamp keeps it near Newton's, and so safe, far from the root.
    bend = 0.5 * miss * (first * spread - price * (spread + hazard))
    scale = first * spread
    step = -miss * price * spread / (scale + clamp(bend, -0.5 * scale, scale))
    return step if step > -4.0 * spread - 4.0 * spread * spread else -4.0 * spread - 4.0 * spread * spread


@routine
def solve_cover(leverage: float, spread: float) -> tuple[float, float, float, float]:
    """For one day: ln(assets / (equity + K)), equity's elasticity to assets, φ(d1) / N(d1) and d1; or NaN."""
    cover = ceiling = math.log1p(1.0 / leverage)
    for _ in range(200):
        d1 = cover / spread + 0.5 * spread
        price, first, density = price_terms(cover, d1, d1 - spread)
        step = halley_step(leverage, spread, price, first, density / first)
        moved = held_in_range(cover + step, spread, ceiling)
        if abs(step) <= 1e-12 * spread + 1e-15 * (1.0 + abs(cover)):
            return moved - ceiling, first * leverage, density / first, d1
        cover = moved
    return math.nan, math.nan, math.nan, math.nan


@kernel
def _fill_assets(equity: ndarray, discounted: ndarray, spread: ndarray, assets: ndarray) -> None:
    for i in range(len(assets)):
        assets[i] = (equity[i] + discounted[i]) * math.exp(solve_cover(discounted[i] / equity[i], spread[i])[0])


def discounted_debt(debt: ndarray, rate: ndarray, maturity: ndarray) -> ndarray:
    return np.maximum(debt * np.exp(-rate * maturity), LEAST_DEBT)


def implied_asset(equity: ndarray, debt: ndarray, rate: ndarray, maturity: ndarray, volatility: ndarray) -> ndarray:
    """The assets at which Merton's formula gives this equity. The arguments broadcast."""
    inputs = np.broadcast_arrays(equity, discounted_debt(debt, rate, maturity), volatility * np.sqrt(maturity))
    assets = np.empty(inputs[0].shape)
    equity, discounted, spread = (frozen(values.flatten()) for values in inputs)
    _fill_assets(equity, discounted, spread, assets.reshape(-1))
    return assets
