"""Fits under jumps or CEV that match the equity, but by a story of the assets that nobody would believe.

Equity shows only the product of the assets' moves and its own leverage. So these likelihoods can peak where the debt
is nearly worthless and the assets are wild, or where jumps that never came set the prices.
"""

import numpy as np
from numpy import ndarray

from mcengine.estimators.base import Estimates
from mcengine.estimators.sample import DAILY, Sample

MODELS = ("cev", "kou", "merton_jump")
REASONS = (
    "the drift is beyond 100% a year and twice that under GBM",
    "the debt is priced far below its value under GBM, by jumps or swings that the series does not show",
)
# The debt's discount for risk may be this many times GBM's, plus this share of the debt. One that exceeds GBM's by
# less than this share of the equity hardly changes what the equity says of the assets.
_FACTOR, _OF_DEBT, _OF_EQUITY = 3.0, 0.01, 0.25
_CLEAR = 1e-3


def implausible(sample: Sample, found: Estimates) -> ndarray:
    """Over (reason, window), for a screened sample."""
    from mcengine.estimators.inversion import discounted_debt
    from mcengine.estimators.merton.solver import Method, solve

    plain = solve(sample, Method.LIKELIHOOD)
    plain_drift = plain["mean"] + plain["volatility"] ** 2 / 2 + sample.payout
    equity, *terms = map(sample.last, DAILY)
    owed = discounted_debt(*terms)
    discount, plain_discount = (equity + owed - fit["asset"] for fit in (found, plain))
    allowed = np.maximum(_FACTOR * plain_discount + _OF_DEBT * owed, plain_discount + _OF_EQUITY * equity)
    if "elasticity" in found:  # unlike a jump that never came, a clear elasticity is there in the series
        allowed[(found["likelihood_ratio_p"] < _CLEAR) & (found["elasticity_se"] > 0)] = np.inf
    return np.array([np.abs(found["drift"]) > np.maximum(1, 2 * np.abs(plain_drift)), discount > allowed])
