"""Quantile functions as cubic tables over the normal score, which is how a correlated normal becomes another law."""

from functools import cache

import numpy as np
from numba import uint64
from scipy import special

from mcengine.kernels.compile import inline, kernel
from mcengine.kernels.normal import LOG_ROOT_TWO_PI

BETA_REACH = 6.0
_FEW_LAWS = 500
_RADIUS_REACH = 12.0
_RADIUS_NODES = 1537
_LOG_TINY = -600.0


@inline
def curve_at(curves: np.ndarray, row: int, reach: float, score: float) -> float:
    """`curves` is over (row, node, value or slope), on even nodes from -reach to reach. Beyond them it is straight."""
    node, share, beyond = place_on_curves(curves, reach, score)
    return curve_at_place(curves, row, reach, node, share, beyond)


@inline
def place_on_curves(curves: np.ndarray, reach: float, score: float) -> tuple[int, float, float]:
    """The node before a score, the share of the way to the next, and how far the score is beyond the reach."""
    steps = curves.shape[1] - 1
    inside = -reach if score < -reach else reach if score > reach else score
    position = (inside + reach) / (2.0 * reach / steps)
    node = int(position) if position < steps else steps - 1
    return node, position - node, score - inside


@inline
def curve_at_place(curves: np.ndarray, row: int, reach: float, node: int, share: float, beyond: float) -> float:
    step = 2.0 * reach / (curves.shape[1] - 1)
    left, right, line = uint64(node), uint64(node + 1), uint64(row)
    rise = curves[line, right, 0] - curves[line, left, 0]
    early, late = step * curves[line, left, 1] - rise, step * curves[line, right, 1] - rise
    value = curves[line, left, 0] + share * (rise + (1.0 - share) * (early - share * (early + late)))
    return value + beyond * curves[line, right if beyond > 0.0 else left, 1] if beyond else value


@kernel
def curves_at(curves: np.ndarray, reach: float, scores: np.ndarray) -> np.ndarray:
    """Every curve at every score."""
    out = np.empty((len(curves), len(scores)))
    for row in range(len(curves)):
        for index in range(len(scores)):
            out[row, index] = curve_at(curves, row, reach, scores[index])
    return out


def beta_shapes(mean: np.ndarray, deviation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    total = mean * (1 - mean) / deviation**2 - 1
    return mean * total, (1 - mean) * total


def beta_curves(mean: np.ndarray, deviation: np.ndarray) -> np.ndarray:
    """The logit of the beta quantile, which stays smooth even where the law is U-shaped."""
    a, b = (shape[:, None] for shape in beta_shapes(mean, deviation))
    scores = np.linspace(-BETA_REACH, BETA_REACH, 193 if len(mean) <= _FEW_LAWS else 49)
    log_beta = special.betaln(a, b)
    # Of x and 1 - x, solve for the smaller one.
    sign = np.where(special.ndtr(scores) <= special.betainc(a, b, 0.5), 1.0, -1.0)
    near, far = np.where(sign > 0, a, b), np.where(sign > 0, b, a)
    log_small = (special.log_ndtr(sign * scores) + np.log(near) + log_beta) / near
    solve = log_small > _LOG_TINY
    log_small[solve] = np.log(special.betaincinv(near[solve], far[solve], special.ndtr(sign * scores)[solve]))
    log_large = np.log1p(-np.exp(log_small))
    log_slope = log_beta - near * log_small - far * log_large - scores**2 / 2 - LOG_ROOT_TWO_PI
    return np.stack([sign * (log_small - log_large), np.exp(log_slope)], axis=-1)


@cache
def _log_radius_curve(degrees_of_freedom: float) -> np.ndarray:
    shape = degrees_of_freedom / 2
    scores = np.linspace(-_RADIUS_REACH, _RADIUS_REACH, _RADIUS_NODES)
    tail = special.ndtr(-abs(scores))
    gamma = np.where(scores < 0, special.gammaincinv(shape, tail), special.gammainccinv(shape, tail))
    log_slope = special.gammaln(shape) + gamma - shape * np.log(gamma) - scores**2 / 2 - LOG_ROOT_TWO_PI
    return np.stack([np.log(gamma / shape), np.exp(log_slope)], axis=-1)[None] / 2


def t_radius(degrees_of_freedom: float, scores: np.ndarray) -> np.ndarray:
    """sqrt(χ² / degrees of freedom) at these normal scores. A normal over it has Student's law."""
    return np.maximum(np.exp(curves_at(_log_radius_curve(degrees_of_freedom), _RADIUS_REACH, scores)[0]), 1e-35)
