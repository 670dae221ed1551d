"""How deep a CEV path dips between two dates when it is near zero, where a Brownian bridge is a poor guide.

Let x, y and b be the heights above zero of a step's ends and of a level, in standard deviations of the step. A Bessel
bridge of order v reaches the level with a chance of about g(b (x + y - b)) / g(x y), where g = I_v / K_v. That is
exact at order 1/2, tends to the Brownian law far from zero, and to the ratio of scale functions close to it.
"""

from functools import lru_cache

import numpy as np
from scipy.special import ive, kve

_HIGHEST_ORDER = 20
"""Beyond it the elasticity is so close to 1 that paths stay far from zero."""


def deepen_near_zero(order: float, zero: float, variance: np.ndarray, position: np.ndarray, dips: np.ndarray) -> None:
    """Replace each exponential draw by the one that makes a Brownian bridge dip as far as the Bessel bridge does."""
    if order > _HIGHEST_ORDER:
        return
    log_z, log_g = _table(order)
    far = np.exp(log_z[-1])
    lanes = np.flatnonzero(np.minimum(position.min(axis=0), 0) - zero < np.sqrt(far * variance.max()))
    height = np.vstack([np.zeros(len(lanes)), position[:, lanes]]) - zero
    product = height[:-1] * height[1:] / variance[:, None]
    rows, columns = np.nonzero((product > 0) & (product < far))
    z, places = product[rows, columns], (rows, lanes[columns])
    lowest = np.interp(np.interp(np.log(z), log_z, log_g) - dips[places], log_g, log_z)
    dips[places] = 2 * np.maximum(z - np.exp(lowest), 0)


@lru_cache(maxsize=16)
def _table(order: float) -> tuple[np.ndarray, np.ndarray]:
    """ln z and ln g(z), up to where the Brownian law takes over."""
    tiny = np.geomspace(10 ** -min(150, 100 / order), 1e-3, 500, endpoint=False)
    z = np.concatenate([tiny, np.geomspace(1e-3, 30 + 10 * order, 3000)])
    return np.log(z), np.log(ive(order, z)) - np.log(kve(order, z)) + 2 * z
