"""Equity as a down-and-out call under GBM (Brockman and Turtle), with the payouts until the barrier is touched."""

import numpy as np
from numpy import ndarray
from scipy.special import log_ndtr

from mcengine.models.laws import Lognormal


def down_and_out(barrier: ndarray, debt: ndarray, variance: ndarray, rate: ndarray, payout: ndarray) -> ndarray:
    """Equity over assets, and that share's derivative in log assets.

    The barrier and the debt are shares of the assets; the other arguments are totals over the horizon.
    """
    floor, deviation = np.log(barrier), np.sqrt(variance)
    mean = rate - payout - variance / 2
    share_mean = mean + variance

    def term(log_factor: ndarray, power: ndarray | float, end: ndarray, sign: int) -> ndarray:
        """factor * N(end / deviation), where the factor goes as assets to a power and ``end`` as sign * their log."""
        value = np.exp(log_factor + log_ndtr(end / deviation))
        density = np.exp(log_factor + Lognormal(variance).log_density(end - variance / 2))
        return np.array([value, power * value + sign * density])

    def survives(log_factor: ndarray, power: float, mean: ndarray, level: ndarray) -> ndarray:
        """The factor times the probability of ending above ``level`` untouched, by reflection."""
        tilt = 2 * mean / variance
        mirrored = term(log_factor + tilt * floor, power - tilt, mean + 2 * floor - level, -1)
        return term(log_factor, power, mean - level, 1) - mirrored

    strike = np.maximum(np.log(debt), floor)
    call = survives(-payout, 0, share_mean, strike) - survives(np.log(debt) - rate, -1, mean, strike)
    # What is not paid out is still there at the horizon, or goes to the creditors at the barrier.
    root = np.sqrt(share_mean**2 + 2 * payout * variance)
    kept = survives(-payout, 0, share_mean, floor)
    for speed in (root, -root):
        tilt = (share_mean + speed) / variance
        kept += term(tilt * floor, -tilt, floor + speed, -1)
    return call + np.where(payout > 0, np.array([[1], [0]]) - kept, 0)
