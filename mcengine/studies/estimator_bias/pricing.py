"""The true equity of whole samples, far faster than the closed forms of the jump and CEV models can give it.

Equity over assets depends on a firm only through two numbers: the diffusion's variance to maturity, and the level
ln(debt / forward assets). The plane of ln(variance) and asinh(level / √variance) is cut into fixed squares, and on
each square that a sample visits the log price is interpolated at Chebyshev points. The closed form prices the points
of any square whose interpolant has not converged. So a price never depends on what else is priced with it.
"""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy import ndarray

from mcengine.estimators.inversion import clamp, discounted_debt, price_terms, rough_density
from mcengine.estimators.sample import frozen
from mcengine.kernels.compile import kernel
from mcengine.kernels.elementary import log_unchecked
from mcengine.models.pricing import PricingModel

_ORDER = 16
_TOLERANCE = 1e-10
_WIDTH = 0.5
_REACH = 64
"""Squares from the origin along either axis."""

_ANGLES = np.pi * (np.arange(_ORDER) + 0.5) / _ORDER
_NODES = (1 + np.cos(_ANGLES)) / 2
_TO_COEFFICIENTS = np.cos(np.outer(np.arange(_ORDER), _ANGLES)) * np.append(1, np.full(_ORDER - 1, 2))[:, None] / _ORDER


def price_equity(model: Any, asset: ndarray, debt: ndarray, maturity: ndarray, rate: float) -> ndarray:
    """Over (replication, day), as `asset` is. `debt` may have one row for all, and `maturity` is over days."""
    if not isinstance(model, PricingModel):
        return model.equity(asset, debt, maturity, rate)
    if model._kind == "gbm" and model.payout == 0:
        equity, spread = np.empty(asset.shape), model.volatility * np.sqrt(maturity)
        _fill_merton(frozen(asset), frozen(discounted_debt(debt, np.asarray(rate), maturity)), frozen(spread), equity)
        return equity
    with np.errstate(all="ignore"):
        law, level = model._priced(asset, debt, maturity, rate)
        log_share = _interpolated(model, np.arcsinh(level / np.sqrt(law.variance)), np.log(law.variance))
        equity = asset * model._with_payouts(np.exp(np.minimum(log_share, 0)), maturity)
    equity[asset == 0] = 0.0
    rest = np.isnan(equity) & np.isfinite(asset)
    if rest.any():
        equity[rest] = model.equity(*(values[rest] for values in np.broadcast_arrays(asset, debt, maturity)), rate)
    return equity


def _interpolated(model: PricingModel, depth: ndarray, log_variance: ndarray) -> ndarray:
    """The log of equity over assets, or NaN where no interpolant serves."""
    places = [values.ravel() / _WIDTH + _REACH for values in np.broadcast_arrays(depth, log_variance)]
    inside = (np.abs(places[0] - _REACH) < _REACH - 1) & (np.abs(places[1] - _REACH) < _REACH - 1)
    squares = np.where(inside, np.floor(places[0]) * 2 * _REACH + np.floor(places[1]), 0).astype(np.int64)
    is_visited = np.bincount(squares) > 0
    tables = np.array([_coefficients(model, int(square)) for square in np.flatnonzero(is_visited)])
    values = np.empty(len(squares))
    _fill_interpolated(tables, (np.cumsum(is_visited) - 1)[squares], places[0], places[1], values)
    return values.reshape(depth.shape)


@lru_cache(maxsize=1 << 14)
def _coefficients(model: PricingModel, square: int) -> ndarray:
    """Over (degree in depth, degree in log variance). Square 0 stands for all that lies out of reach."""
    unusable = np.full((_ORDER, _ORDER), np.nan)
    if square == 0:
        return unusable
    depth, log_variance = ((corner - _REACH + _NODES) * _WIDTH for corner in divmod(square, 2 * _REACH))
    variance, asset = np.exp(log_variance), getattr(model, "reference_asset", 1.0)
    debt, horizon = asset * np.exp(np.outer(np.sinh(depth), np.sqrt(variance))), variance / model.volatility**2
    if not (np.isfinite(debt).all() and debt.min() > 1e-300 and horizon.max() < 1e6):
        return unusable
    log_share = np.log(model._with(payout=0.0).equity(asset, debt, horizon, 0.0) / asset)
    table = np.einsum("ia,ab,jb->ij", _TO_COEFFICIENTS, log_share, _TO_COEFFICIENTS)
    return table if np.abs(table[-2:]).sum() + np.abs(table[:, -2:]).sum() < _TOLERANCE else unusable


@kernel
def _fill_interpolated(tables: ndarray, which: ndarray, first: ndarray, second: ndarray, values: ndarray) -> None:
    """Clenshaw's sum along the first axis, for all degrees of the second at once, and then along the second."""
    ahead, behind = np.empty(_ORDER), np.empty(_ORDER)
    for point in range(len(values)):
        table = tables[which[point]]
        x, y = 2 * (first[point] - np.floor(first[point])) - 1, 2 * (second[point] - np.floor(second[point])) - 1
        for j in range(_ORDER):
            ahead[j] = behind[j] = 0.0
        for i in range(_ORDER - 1, 0, -1):
            for j in range(_ORDER):
                ahead[j], behind[j] = 2 * x * ahead[j] + (table[i, j] - behind[j]), ahead[j]
        near = far = 0.0
        for j in range(_ORDER - 1, 0, -1):
            near, far = 2 * y * near + (x * ahead[j] + (table[0, j] - behind[j]) - far), near
        values[point] = y * near + (x * ahead[0] + (table[0, 0] - behind[0]) - far)


@kernel
def _fill_merton(asset: ndarray, discounted: ndarray, spread: ndarray, equity: ndarray) -> None:
    for row in range(len(asset)):
        assets, debts, out = asset[row], discounted[row if len(discounted) > 1 else 0], equity[row]
        for day in range(len(out)):
            ratio = clamp(assets[day] / debts[day], 1e-300, 1e300)
            d2 = log_unchecked(ratio) / spread[day] - 0.5 * spread[day]
            out[day] = debts[day] * price_terms(ratio, rough_density(d2), d2 + spread[day], d2)[0]
