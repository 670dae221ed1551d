"""What creditors recover under Black and Cox's covenant: the assets, at the barrier or at the horizon."""

import numpy as np
from numpy import ndarray
from scipy.special import log_ndtr

from mcengine.numerics.logarithms import log_complement


def recovery_value(barrier: ndarray, debt: ndarray, variance: ndarray, rate: ndarray, payout: ndarray) -> ndarray:
    """Today's value of the assets at default, as a share of today's. The arguments are those of `down_and_out`."""
    floor, deviation = np.log(barrier), np.sqrt(variance)
    strike, mean = np.maximum(np.log(debt), floor), rate - payout + variance / 2  # with outcomes weighted by assets

    def ends_short(centre: ndarray) -> ndarray:
        """The log probability between the barrier and the debt, from whichever tails are the small ones."""
        low, high = (floor - centre) / deviation, (strike - centre) / deviation
        outer, inner = log_ndtr(np.minimum(low, -high)), log_ndtr(np.minimum(high, -low))
        return inner + log_complement(outer - inner)

    mirrored = 2 * mean * floor / variance + ends_short(mean + 2 * floor)
    at_horizon = np.maximum(np.exp(ends_short(mean) - payout) - np.exp(mirrored - payout), 0)
    root = np.sqrt(mean * mean + 2 * payout * variance)
    at_barrier = (
        np.exp((mean + speed) * floor / variance + log_ndtr((floor + speed) / deviation)) for speed in (root, -root)
    )
    return sum(at_barrier, at_horizon)
