"""Closed forms for pairs of firms and for very large portfolios. They take flat arrays of one length."""

from collections.abc import Callable

import numpy as np
from numpy import ndarray
from scipy.special import ndtr, ndtri

from mcengine.errors import InputError

_BASEL_LEVEL = 0.999
_BASEL_PD_FLOOR = 0.0003
BASEL_MATURITY = 2.5

# The tanh-sinh rule on (0, 1), which is at ease with a peak or a singularity at either end.
_STEPS = np.arange(-210, 211) / 64
_NODES = 1 / (1 + np.exp(-np.pi * np.sinh(_STEPS)))
_WEIGHTS = np.pi / 64 * np.cosh(_STEPS) * _NODES * _NODES[::-1]


def basel_correlation(pd: ndarray) -> ndarray:
    """The asset correlation that the IRB formula gives a corporate borrower."""
    return 0.24 - 0.12 * np.expm1(-50 * np.maximum(pd, _BASEL_PD_FLOOR)) / np.expm1(-50)


def chance_below(gap: ndarray, deviation: ndarray | float) -> ndarray:
    """P(deviation × Z < gap), also where the deviation is 0."""
    with np.errstate(over="ignore"):
        return ndtr(gap / np.maximum(deviation, 1e-300))


def joint_pd(pd: ndarray, other_pd: ndarray, asset_correlation: ndarray) -> ndarray:
    """Integrating up from the correlation 0 or -1 adds positive terms, which keeps the far tail's digits."""
    negative = asset_correlation < 0
    start = np.where(negative, np.maximum(pd + other_pd - 1, 0), pd * other_pd)
    rise = _rise(pd, other_pd, np.where(negative, -1.0, 0.0), asset_correlation)
    return np.minimum(start + rise, np.minimum(pd, other_pd))


def _rise(pd: ndarray, other_pd: ndarray, start: ndarray, stop: ndarray) -> ndarray:
    """How much the joint probability gains between two correlations of one sign: its derivative is the density."""
    certain = pd * (1 - pd) * (other_pd > 0) * (other_pd < 1) == 0
    sign = np.where(start + stop < 0, -1.0, 1.0)
    a, b = (ndtri(np.where(certain, 0.5, p))[:, None] for p in (pd, other_pd))
    b = b * sign[:, None]
    # The angle is arccos |ρ|, so that it keeps its digits near the singular end.
    first, last = np.arccos(abs(start)), np.arccos(abs(stop))
    angle = np.maximum(np.minimum(first, last)[:, None] + abs(first - last)[:, None] * _NODES, 1e-150)
    density = np.exp(-0.5 * ((a - b) / np.sin(angle)) ** 2 - a * b / (1 + np.cos(angle)))
    return np.where(certain, 0.0, sign * (first - last) * (density * _WEIGHTS).sum(1) / (2 * np.pi))


def indicator_correlation(pd: ndarray, other_pd: ndarray, asset_correlation: ndarray) -> ndarray:
    spread = np.sqrt(pd * (1 - pd)) * np.sqrt(other_pd * (1 - other_pd))
    return _rise(pd, other_pd, np.zeros(len(pd)), asset_correlation) / np.maximum(spread, 1e-320)


def from_default_correlation(pd: ndarray, other_pd: ndarray, default_correlation: ndarray) -> ndarray:
    return _invert(indicator_correlation, pd, other_pd, default_correlation, "default_correlation")


def from_joint_probability(pd: ndarray, other_pd: ndarray, joint_probability: ndarray) -> ndarray:
    return _invert(joint_pd, pd, other_pd, joint_probability, "joint_probability")


def _invert(forward: Callable[..., ndarray], pd: ndarray, other_pd: ndarray, wanted: ndarray, name: str) -> ndarray:
    from scipy.optimize.elementwise import find_root

    for label, values in (("pd", pd), ("other_pd", other_pd)):
        if (certain := (values == 0) | (values == 1)).any():
            raise InputError(
                f"{label} = {values[certain][0]:g} is certain under any correlation. Give a PD inside 0 to 1."
            )
    ones = np.ones(len(pd))
    low, high = forward(pd, other_pd, -ones), forward(pd, other_pd, ones)
    if (outside := abs(np.clip(wanted, low, high) - wanted) > 1e-10 * abs(wanted)).any():
        row = outside.argmax()
        raise InputError(
            f"{name} = {wanted[row]:g} cannot be reached with PDs {pd[row]:g} and {other_pd[row]:g}. "
            f"Give a value from {low[row]:.6g} to {high[row]:.6g}."
        )
    arguments = (pd, other_pd, np.clip(wanted, low, high))
    found = find_root(
        lambda rho, p, q, aim: forward(p, q, rho) - aim, (-ones, ones), args=arguments, tolerances={"xatol": 1e-15}
    )
    return np.select([wanted >= high, wanted <= low], [1.0, -1.0], found.x)


def vasicek_quantile(pd: ndarray, correlation: ndarray, level: ndarray) -> ndarray:
    return chance_below(ndtri(pd) + np.sqrt(correlation) * ndtri(level), np.sqrt(1 - correlation))


def vasicek_cdf(pd: ndarray, correlation: ndarray, share: ndarray) -> ndarray:
    smooth = ndtr((np.sqrt(1 - correlation) * ndtri(share) - ndtri(pd)) / np.sqrt(correlation))
    certain = (correlation == 0) | (pd == 0) | (pd == 1) | (share == 1)
    return np.select([certain, correlation == 1], [share >= pd, 1 - pd], smooth)


def basel_capital(pd: ndarray, lgd: ndarray, maturity: ndarray) -> ndarray:
    pd = np.maximum(pd, _BASEL_PD_FLOOR)
    slope = (0.11852 - 0.05478 * np.log(pd)) ** 2
    unexpected = vasicek_quantile(pd, basel_correlation(pd), np.array(_BASEL_LEVEL)) - pd
    return lgd * unexpected * (1 + (np.clip(maturity, 1, 5) - BASEL_MATURITY) * slope) / (1 - 1.5 * slope)
