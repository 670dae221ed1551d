"""Borrowing, repaying and issuing shares move the assets, but are no return on them.

So a step's return is taken from its opening: the day before, with the debt and the shares of the day itself.
"""

import numpy as np
from numpy import ndarray

from mcengine.estimators.sample import Sample

# In logs. Below this a split cannot be told from a day's move in the price, and does as little harm.
_LEAST_SPLIT = 0.04


def new_share_factors(equity: ndarray, shares: ndarray) -> ndarray:
    """By how much new shares multiplied the equity since the previous value along the last axis.

    A split leaves the market value where it was, and an issue or a buyback leaves the price. Each change in the
    count is taken for the one that it is nearer to.
    """
    factors = np.ones(equity.shape)
    with np.errstate(all="ignore"):
        ratio = np.broadcast_to(shares[..., 1:] / shares[..., :-1], factors[..., 1:].shape)
        changed = np.nonzero(np.isfinite(ratio) & (ratio != 1))
        count, value = np.log(ratio[changed]), np.log(equity[..., 1:][changed] / equity[..., :-1][changed])
    is_split = (np.abs(count) > _LEAST_SPLIT) & (np.abs(value) < np.abs(value - count))
    factors[..., 1:][changed] = np.where(is_split, 1.0, ratio[changed])
    return factors


def issue_factors(sample: Sample) -> ndarray:
    """On the rows and columns of a screened sample; a single 1 where no new shares count."""
    shares = sample.inputs.get("shares")
    if not sample.financing or shares is None or shares.shape[1] == 1:
        return np.ones((1, 1))
    return new_share_factors(sample.equity, shares)


def following_days(sample: Sample) -> ndarray:
    """For each day of `Sample.flat`, the next one of its window; for a last day, itself."""
    following = np.arange(1, sample.observations.sum() + 1)
    following[sample.offsets + sample.returns] -= 1
    return following


def openings(sample: Sample) -> tuple[ndarray, ndarray]:
    """The equity and the debt with which each day of `Sample.flat` opens the next step. A last day keeps its own."""
    equity, debt = sample.flat("equity"), sample.flat("debt")
    if not sample.financing:
        return equity, debt
    following = following_days(sample)
    if "shares" in sample.inputs:
        factors = new_share_factors(equity, sample.flat("shares"))[following]
        factors[sample.offsets + sample.returns] = 1.0
        equity = equity * factors
    return equity, debt[following]
