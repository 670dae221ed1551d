"""Heston's equity on whole samples, in which every day has its own variance.

The transform's log is linear in the variance and the level, so firms of one maturity that are roughly alike can share
a contour and all that is costly on it. They are grouped on a fixed grid, so a price never depends on what else is
priced with it. Each sum checks its own accuracy, and the closed form prices any that fails.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy import ndarray
from scipy.special import exprel

from mcengine.kernels.compile import kernel
from mcengine.kernels.elementary import exp, expm1
from mcengine.models.assets.heston.law import Contour
from mcengine.models.assets.heston.transform import Dynamics
from mcengine.numerics.complex_lanes import complex_exp

_WIDTH = 0.3
"""Of a group, in the log of the expected variance to maturity and in asinh(level / its root)."""
_REACH = 128
_NODES, _SPACING = 160, 0.09
_AGREEMENT = 1e-6
"""Between the sums over even and odd nodes. The whole sum's error is about the square of that."""
_NEGLIGIBLE = 1e-12
_MOST_KEPT = 1 << 14
_DAYS_AT_ONCE = 64
_RULES_AT_ONCE = 96
"""On arrays of 256 kB NumPy reuses temporaries, which reorders complex products and so changes their last bits."""

_kept: dict[tuple[Any, ...], ndarray] = {}


@np.errstate(all="ignore")
def sample_equity(model: Any, asset: ndarray, debt: ndarray, maturity: ndarray, rate: float) -> ndarray:
    """Over (replication, day), as `asset` and the model's volatility may be. `maturity` is over days."""
    asset, debt, volatility = np.broadcast_arrays(asset, debt, model.volatility)
    level, share = np.log(debt / asset) - (rate - model.payout) * maturity, np.empty(asset.shape)
    at_once = _DAYS_AT_ONCE if np.ptp(maturity) else len(maturity)
    for days in (slice(first, first + at_once) for first in range(0, len(maturity), at_once)):
        share[:, days] = _calls(model._with(volatility=volatility[:, days]), level[:, days], maturity[days])
    usable = (asset > 0) & (asset < np.inf)
    equity = np.where(usable, asset * model._with_payouts(share, maturity), asset)
    if (rest := usable & np.isnan(share)).any():
        firms = asset[rest], debt[rest], np.broadcast_to(maturity, asset.shape)[rest]
        equity[rest] = model._with(volatility=volatility[rest]).equity(*firms, rate)
    return equity


def _calls(model: Any, level: ndarray, maturity: ndarray) -> ndarray:
    """Calls on a unit of forward assets. NaN where no shared contour serves."""
    dynamics, (maturities, term) = model._dynamics(maturity), np.unique(maturity, return_inverse=True)
    variance = dynamics.mean_variance()
    depth, size = (
        np.clip(np.nan_to_num(np.floor(place / _WIDTH)), -_REACH, _REACH - 1).astype(int) + _REACH
        for place in (np.arcsinh(level / np.sqrt(variance)), np.log(variance))
    )
    groups, group = np.unique(((term * 2 * _REACH + depth) * 2 * _REACH + size).ravel(), return_inverse=True)
    terms, depths, sizes = np.unravel_index(groups, (len(maturities), 2 * _REACH, 2 * _REACH))
    rules = _kept_rules(model, maturities[terms], depths - _REACH, sizes - _REACH)
    calls, edges = np.empty(level.size), np.cumsum([0, *map(len, rules)])
    _sum(np.concatenate(rules), edges, depths >= _REACH, group, dynamics.start.flatten(), level.flatten(), calls)
    return calls.reshape(level.shape)


def _kept_rules(model: Any, maturity: ndarray, depth: ndarray, size: ndarray) -> list[ndarray]:
    law = model.long_run_volatility, model.reversion, model.volatility_of_variance, model.correlation
    keys = [(law, *group) for group in zip(maturity.tolist(), depth.tolist(), size.tolist(), strict=True)]
    found: list[Any] = [_kept.get(key) for key in keys]
    missing = [place for place, rule in enumerate(found) if rule is None]
    if missing and len(_kept) > _MOST_KEPT:
        _kept.clear()
    for new in (missing[first : first + _RULES_AT_ONCE] for first in range(0, len(missing), _RULES_AT_ONCE)):
        columns = np.broadcast_arrays(*model._with(volatility=0.0)._dynamics(maturity[new]))
        for place, rule in zip(new, _rules(Dynamics(*columns), depth[new], size[new]), strict=True):
            found[place] = _kept[keys[place]] = rule
    return found


def _rules(dynamics: Dynamics, depth: ndarray, size: ndarray) -> Iterator[ndarray]:
    """Six rows over nodes, flattened: a term's log and its slopes in the variance and level, real then imaginary.

    The terms add up to a put out of the money: under the dual law, if the level is above 0.
    """
    variance = np.exp((size + 0.5) * _WIDTH)
    start = np.maximum(variance - dynamics.mean_variance(), 0.01 * variance) / exprel(-dynamics.reversion)
    level = -np.abs(np.sinh((depth + 0.5) * _WIDTH)) * np.sqrt(variance)
    dynamics = Dynamics(*np.where(depth >= 0, dynamics.dual(), dynamics))._replace(start=start)
    power, slope = Contour(dynamics, level, np.full(len(level), -1.0)).nodes(_SPACING * np.arange(_NODES))
    by_inflow, by_start = dynamics.take(np.arange(len(level))[:, None]).exponents(power)
    poles = power * (power - 1)
    fixed = poles * dynamics.inflow[:, None] * by_inflow + np.log(_SPACING / np.pi * slope / poles)
    fixed[:, 0] -= math.log(2)
    parts = np.stack([fixed, poles * by_start, -power], axis=1)
    sizes = parts[:, 0].real + start[:, None] * parts[:, 1].real + level[:, None] * parts[:, 2].real
    needed = np.logical_and.accumulate(sizes > sizes[:, :1] - 40, axis=1).sum(axis=1)
    for rule, count in zip(parts, (needed + 10) // 8 * 8, strict=True):
        yield np.append(rule[:, :count].real, rule[:, :count].imag)


@kernel
def _sum(
    rules: ndarray, edges: ndarray, is_dual: ndarray, group: ndarray, start: ndarray, level: ndarray, calls: ndarray
) -> None:
    terms = np.empty(_NODES)
    for point in range(len(calls)):
        rule, dual = rules[edges[group[point]] : edges[group[point] + 1]], is_dual[group[point]]
        count, variance, depth = len(rule) // 6, start[point], -level[point] if dual else level[point]
        rows = rule.reshape(6, count)
        for node in range(count):
            real = rows[0, node] + variance * rows[1, node] + depth * rows[2, node]
            imaginary = rows[3, node] + variance * rows[4, node] + depth * rows[5, node]
            terms[node] = complex_exp(complex(real, imaginary)).real
        even = odd = 0.0
        for pair in range(count // 2):
            even, odd = even + terms[2 * pair], odd + terms[2 * pair + 1]
        factor = 1.0 if dual else exp(depth)
        call = factor * (even + odd) - (0.0 if dual else expm1(depth))
        left_out = abs(terms[count - 1]) + abs(terms[count - 2])
        error = factor * max(abs(even - odd) / _AGREEMENT, left_out / _NEGLIGIBLE)
        calls[point] = call if error <= call <= 1.0 else math.nan
