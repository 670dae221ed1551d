"""How deep a CEV path dips between two dates when it is near zero, where a Brownian bridge is a poor guide.

Let x, y and b be the heights above zero of a step's ends and of a level, in standard deviations of the step. A Bessel
bridge of order v reaches the level with a chance of about g(b (x + y - b)) / g(x y), where g = I_v / K_v. That is
exact at order 1/2, tends to the Brownian law far from zero, and to the ratio of scale functions close to it.
In between it errs by a few percent, which a table of the exact law takes out.
"""

from functools import lru_cache

import numpy as np
from scipy.ndimage import map_coordinates
from scipy.special import ive, kve

_HIGHEST_ORDER = 20
"""Beyond it the elasticity is so close to 1 that paths stay far from zero."""
_HIGHEST_EXACT_ORDER = 2
"""Beyond it the table's integral cancels, and only a barrier below a thousandth of the assets is near zero."""
_HIGHER_ENDS, _END_RATIOS, _DRAWS = np.geomspace(0.05, 12, 20), np.geomspace(0.01, 1, 16), np.geomspace(3e-3, 30, 16)
_CONTOUR = np.arange(0.15, 8.5, 0.3)


def height_clear_of_zero(order: float, variance: np.ndarray) -> float:
    """From this height above zero, Brownian bridges find the touches of a barrier."""
    return np.sqrt(_far_product(order) * variance.max()) if order <= _HIGHEST_ORDER else 0.0


def _far_product(order: float) -> float:
    """From this x y, the Brownian law takes over."""
    return 30 + 10 * order


def deepen_near_zero(
    order: float, zero: float, variance: np.ndarray, barriers: np.ndarray, position: np.ndarray, dips: np.ndarray
) -> None:
    """Replace each exponential draw by the one that makes a Brownian bridge dip as far as the Bessel bridge does."""
    far, near = _far_product(order), height_clear_of_zero(order, variance)
    if not near or barriers[-1] - zero >= near:  # a step that ends near zero has crossed every barrier anyway
        return
    lanes = np.flatnonzero(np.minimum(position.min(axis=0), 0) - zero < near)
    height = np.vstack([np.zeros(len(lanes)), position[:, lanes]]) - zero
    product = height[:-1] * height[1:] / variance[:, None]
    rows, columns = np.nonzero((product > 0) & (product < far))
    start, end = height[rows, columns], height[rows + 1, columns]
    # Under either law, a draw below a quarter of what a Brownian bridge needs cannot reach the next barrier down.
    levels = np.append(-np.inf, barriers[::-1] - zero)
    level = levels[np.searchsorted(levels, np.minimum(start, end)) - 1]
    matters = 2 * dips[rows, lanes[columns]] * variance[rows] > (start - level) * (end - level)
    rows, columns, higher = rows[matters], columns[matters], np.maximum(start, end)[matters]
    z, places = product[rows, columns], (rows, lanes[columns])
    draws = dips[places]
    if order <= _HIGHEST_EXACT_ORDER and len(z):
        higher /= np.sqrt(variance[rows])
        point = [_place(*pair) for pair in ((higher, _HIGHER_ENDS), (z / higher**2, _END_RATIOS), (draws, _DRAWS))]
        draws *= map_coordinates(_exact_factors(order), point, order=1, mode="nearest")
    dips[places] = 2 * np.maximum(z - _product_at_dip(order, z, draws), 0)


def _place(values: np.ndarray, axis: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(values, axis[0]) / axis[0]) / np.log(axis[1] / axis[0])


def _product_at_dip(order: float, z: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """b (x + y - b) at the level that the approximate law reaches with a chance of exp(-draw), where z is x y."""
    log_z, log_g = _table(order)
    return np.exp(np.interp(np.interp(np.log(z), log_z, log_g) - draws, log_g, log_z))


@lru_cache(maxsize=16)
def _exact_factors(order: float) -> np.ndarray:
    """Over the three axes: what to multiply a draw by, so that the approximate law dips as the exact one does."""
    x, y = _HIGHER_ENDS[:, None, None], np.outer(_HIGHER_ENDS, _END_RATIOS)[..., None]
    product = _product_at_dip(order, x * y, _DRAWS)
    level = 2 * product / (x + y + np.sqrt((x + y) ** 2 - 4 * product))
    with np.errstate(all="ignore"):
        exact = np.log(-_log_chance_of_dip(order, x, y, level))
    factors = np.ones(exact.shape)
    for ends in np.ndindex(exact.shape[:2]):
        sound = np.isfinite(exact[ends]) & (level[ends] > 1e-140)
        if sound.any():
            factors[ends] = np.interp(np.log(_DRAWS), exact[ends][sound], (_DRAWS / np.exp(exact[ends]))[sound])
    return factors


def _log_chance_of_dip(order: float, x: np.ndarray, y: np.ndarray, level: np.ndarray) -> np.ndarray:
    """The paths that touch have the Laplace transform 2 K(x s) K(y s) I(b s) / K(b s) at s² / 2.

    It is inverted on an upright line through the saddle point, and divided by the density of all paths.
    """
    distance = x + y - 2 * level
    s = np.maximum(distance, 1.5)[..., None] + 1j * _CONTOUR
    at_level = level[..., None] * s
    scaled = kve(order, x[..., None] * s) * kve(order, y[..., None] * s) * ive(order, at_level) / kve(order, at_level)
    exponent = s**2 / 2 - (x + y)[..., None] * s + at_level + at_level.real + distance[..., None] ** 2 / 2
    touching = (s * scaled * np.exp(exponent)).real.sum(axis=-1) * 2 * (_CONTOUR[1] - _CONTOUR[0]) / np.pi
    return np.log(touching / ive(order, x * y)) - 2 * (x - level) * (y - level)


@lru_cache(maxsize=16)
def _table(order: float) -> tuple[np.ndarray, np.ndarray]:
    """ln z and ln g(z)."""
    tiny = np.geomspace(10 ** -min(150, 100 / order), 1e-3, 500, endpoint=False)
    z = np.concatenate([tiny, np.geomspace(1e-3, 240, 4000)])
    return np.log(z), np.log(ive(order, z)) - np.log(kve(order, z)) + 2 * z
