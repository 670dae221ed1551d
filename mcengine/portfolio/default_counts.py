"""The PD and asset correlation of a pool, from its defaults period by period, under one Gaussian factor."""

import math

import numpy as np
from scipy import optimize, special

from mcengine.kernels.normal import LOG_ROOT_TWO_PI
from mcengine.models.broadcasting import broadcast
from mcengine.numerics.confidence import Z_95
from mcengine.portfolio.formulas import from_joint_probability

OUTPUTS = (
    "pd",
    "pd_se",
    "asset_correlation",
    "asset_correlation_se",
    "asset_correlation_low",
    "asset_correlation_high",
    "log_likelihood",
)
_HIGHEST = 0.99
_STRETCH = np.linspace(-7.0, 7.0, 281)


def by_moments(defaults: np.ndarray, obligors: np.ndarray) -> dict[str, float]:
    """Match the mean default rate and the mean rate at which pairs default. The errors are the jackknife's."""
    rates = np.array([defaults / obligors, defaults * (defaults - 1) / (obligors * (obligors - 1))])
    periods, total = len(defaults), rates.sum(1, keepdims=True)
    pd, joint = np.hstack([total / periods, np.maximum(total - rates, 0) / (periods - 1)])
    usable, correlation = (pd > 0) & (pd < 1), np.zeros(periods + 1)
    joint = np.clip(joint, pd**2, pd)[usable]
    pairs = {"pd": pd[usable], "other_pd": pd[usable], "joint_probability": joint}
    correlation[usable] = np.where(joint > pd[usable] ** 2, broadcast(from_joint_probability, pairs), 0)
    pd_se, error = (math.sqrt(periods - 1) * values[1:].std() for values in (pd, correlation))
    low, high = np.clip(correlation[0] + Z_95 * np.array([-error, error]), 0, 1)
    return dict(zip(OUTPUTS, (pd[0], pd_se, correlation[0], error, low, high, math.nan), strict=True))


def by_likelihood(defaults: np.ndarray, obligors: np.ndarray) -> dict[str, float]:
    """Maximise the likelihood. The interval is the profile likelihood's, which stays right near a correlation of 0."""
    start = special.ndtri((defaults / obligors).mean())

    def likelihood(cutoff: float, correlation: float) -> float:
        return log_likelihood(defaults, obligors, cutoff, correlation)

    def profile(correlation: float) -> tuple[float, float]:
        best = optimize.minimize_scalar(lambda cutoff: -likelihood(cutoff, correlation), (start - 0.1, start), tol=1e-8)
        return -best.fun, best.x

    search = {"bounds": (0, _HIGHEST), "method": "bounded", "options": {"xatol": 1e-8}}
    correlation = optimize.minimize_scalar(lambda value: -profile(value)[0], **search).x
    correlation = 0.0 if profile(0.0)[0] >= profile(correlation)[0] else correlation
    peak, cutoff = profile(correlation)

    def margin(value: float) -> float:
        return profile(value)[0] - peak + Z_95**2 / 2

    low = optimize.brentq(margin, 0, correlation, xtol=1e-8) if margin(0) < 0 else 0.0
    high = optimize.brentq(margin, correlation, _HIGHEST, xtol=1e-8) if margin(_HIGHEST) < 0 else 1.0
    # On the edge, differences are taken just inside it.
    step = np.array([1e-3, min(1e-3, (high - low) / 100)])
    centre = max(correlation, step[1])
    grid = np.array([[likelihood(cutoff + i * step[0], centre + j * step[1]) for j in (-1, 0, 1)] for i in (-1, 0, 1)])
    cross = (grid[0, 0] + grid[2, 2] - grid[0, 2] - grid[2, 0]) / 4
    curvature = np.array([[np.diff(grid[:, 1], 2)[0], cross], [cross, np.diff(grid[1], 2)[0]]]) / np.outer(step, step)
    if np.linalg.eigvalsh(curvature).max() < 0:
        cutoff_se, error = np.sqrt(np.diag(np.linalg.inv(-curvature)))
    else:
        cutoff_se, error = abs(curvature[0, 0]) ** -0.5, (high - low) / Z_95
    pd_se = cutoff_se * math.exp(-(cutoff**2) / 2 - LOG_ROOT_TWO_PI)
    return dict(zip(OUTPUTS, (special.ndtr(cutoff), pd_se, correlation, error, low, high, peak), strict=True))


def log_likelihood(defaults: np.ndarray, obligors: np.ndarray, cutoff: float, correlation: float) -> float:
    """Each period's binomial, integrated over the factor on nodes that crowd around the integrand's peak."""
    centre, slope = cutoff / math.sqrt(1 - correlation), math.sqrt(correlation / (1 - correlation))
    fallen, standing = defaults[:, None], (obligors - defaults)[:, None]
    peak = np.zeros_like(fallen, dtype=float)
    for _ in range(100):
        score = centre + slope * peak
        up, down = (np.exp(-(score**2) / 2 - LOG_ROOT_TWO_PI - special.log_ndtr(s)) for s in (score, -score))
        sharpness = 1 + slope**2 * (fallen * up * (up + score) + standing * down * (down - score))
        move = (slope * (fallen * up - standing * down) - peak) / sharpness
        peak += move
        if abs(move).max() < 1e-9:
            break
    width = 0.5 / np.sqrt(sharpness)
    factor = peak + width * np.sinh(_STRETCH)
    score = centre + slope * factor
    terms = fallen * special.log_ndtr(score) + standing * special.log_ndtr(-score) - factor**2 / 2 - LOG_ROOT_TWO_PI
    terms += np.log(width * np.cosh(_STRETCH) * (_STRETCH[1] - _STRETCH[0]))
    top = terms.max(1, keepdims=True)
    ways = -np.log1p(obligors) - special.betaln(defaults + 1, obligors - defaults + 1)
    return float((ways + top[:, 0] + np.log(np.exp(terms - top).sum(1))).sum())
