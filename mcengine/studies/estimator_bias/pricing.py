"""The true equity of whole samples, far faster than the closed forms of the jump and CEV models can give it.

Equity over assets depends on a firm only through two numbers: the diffusion's variance to maturity, and the level
ln(debt / forward assets). The plane of ln(variance) and asinh(level / √variance) is cut into fixed squares, and on
each square that a sample visits the log price is interpolated at Chebyshev points. The closed form prices the points
of any square whose interpolant has not converged. So a price never depends on what else is priced with it.
Heston's equity also depends on the day's variance, and has a fast way of its own.
"""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy import ndarray

from mcengine.estimators.inversion import discounted_debt
from mcengine.estimators.sample import frozen
from mcengine.models.pricing import PricingModel
from mcengine.studies.estimator_bias.pricing_kernels import ORDER, REACH, WIDTH, fill_merton, interpolate, locate

_TOLERANCE = 1e-10
_TILE_VALUES = 1 << 15


def price_equity(model: Any, asset: ndarray, debt: ndarray, maturity: ndarray, rate: float) -> ndarray:
    """Over (replication, day), as `asset` is. `debt` may have one row for all, and `maturity` is over days.

    A model with a state comes `_at_state`, which is over (replication, day) too.
    """
    if not isinstance(model, PricingModel):
        return model.equity(asset, debt, maturity, rate)
    if model._kind == "heston":
        from mcengine.models.assets.heston.shared_contours import sample_equity

        return sample_equity(model, asset, debt, maturity, rate)
    equity = np.empty(asset.shape)
    if model._kind == "gbm" and model.payout == 0:
        spread = model.volatility * np.sqrt(maturity)
        fill_merton(frozen(asset), frozen(discounted_debt(debt, np.asarray(rate), maturity)), frozen(spread), equity)
        return equity
    rows, debt = max(1, _TILE_VALUES // len(maturity)), np.broadcast_to(debt, asset.shape)
    with np.errstate(all="ignore"):
        for tile in (slice(first, first + rows) for first in range(0, len(asset), rows)):
            equity[tile] = _by_interpolation(model, asset[tile], debt[tile], maturity, rate)
    rest = np.isnan(equity)
    if rest.any():
        equity[rest] = model.equity(asset[rest], debt[rest], np.broadcast_to(maturity, asset.shape)[rest], rate)
    return equity


def _by_interpolation(model: PricingModel, asset: ndarray, debt: ndarray, maturity: ndarray, rate: float) -> ndarray:
    """NaN where no interpolant serves. Assets of zero or infinity are their own equity."""
    usable = np.where((asset > 0) & (asset < np.inf), asset, _reference_asset(model))
    law, level = model._priced(usable, debt, maturity, np.asarray(rate))
    squares, across, up = np.empty(level.size, np.int64), np.empty(level.size), np.empty(level.size)
    locate(frozen(level.ravel()), frozen(np.broadcast_to(law.variance, level.shape).ravel()), squares, across, up)
    visited = np.flatnonzero(np.bincount(squares))
    position = np.empty(visited[-1] + 1, np.int64)
    position[visited] = np.arange(len(visited))
    share = np.empty(level.size)
    interpolate(np.array([_polynomial(model, one) for one in visited.tolist()]), position[squares], across, up, share)
    return np.where(usable == asset, asset * model._with_payouts(share.reshape(asset.shape), maturity), asset)


def _reference_asset(model: PricingModel) -> float:
    """Assets at which the diffusion's variance is the square of the volatility."""
    return getattr(model, "reference_asset", 1.0)


@lru_cache(maxsize=1 << 15)
def _polynomial(model: PricingModel, square: int) -> ndarray:
    """The log of equity over assets on a square, by (power across, power up), flattened. NaN if it is not accurate."""
    nodes, to_chebyshev, to_powers = _basis()
    depth, log_variance = ((corner - REACH + (1 + nodes) / 2) * WIDTH for corner in divmod(square, 2 * REACH))
    variance, asset = np.exp(log_variance), _reference_asset(model)
    debt, horizon = asset * np.exp(np.outer(np.sinh(depth), np.sqrt(variance))), variance / model.volatility**2
    if square and 1e-300 < debt.min() <= debt.max() < 1e300:
        log_share = np.log(model._with(payout=0.0).equity(asset, debt, horizon, 0.0) / asset)
        chebyshev = to_chebyshev @ log_share @ to_chebyshev.T
        if np.abs(chebyshev[-2:]).sum() + np.abs(chebyshev[:, -2:]).sum() < _TOLERANCE:
            return (to_powers @ chebyshev @ to_powers.T).ravel()
    return np.full(ORDER**2, np.nan)


@lru_cache(maxsize=1)
def _basis() -> tuple[ndarray, ndarray, ndarray]:
    """Chebyshev points, and the matrices from values there to Chebyshev coefficients and from those to powers."""
    from numpy.polynomial import chebyshev

    nodes = chebyshev.chebpts1(ORDER)
    powers = [np.pad(chebyshev.cheb2poly(unit), (0, ORDER - 1 - degree)) for degree, unit in enumerate(np.eye(ORDER))]
    return nodes, np.linalg.inv(chebyshev.chebvander(nodes, ORDER - 1)), np.transpose(powers)
