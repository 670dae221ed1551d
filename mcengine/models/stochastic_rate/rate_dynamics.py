"""The Gaussian law of a log distance X that a Vasicek short rate r drives.

dX = (trend + loading r - pull X) dt + volatility dW,  dr = reversion (mean_rate - r) dt + rate_volatility dZ.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy.special import exprel

_TAYLOR_TERMS = 14


class Covariance(NamedTuple):
    """Of X, r and the integral I of r, some time after a known start."""

    xx: ndarray
    xr: ndarray
    rr: ndarray
    xi: ndarray
    ri: ndarray
    ii: ndarray


@dataclass(frozen=True)
class RateDynamics:
    start: float
    trend: float
    loading: float
    pull: float
    volatility: float
    rate: float
    mean_rate: float
    reversion: float
    rate_volatility: float
    correlation: float

    def response(self, time: ndarray) -> tuple[ndarray, ndarray, ndarray]:
        """How much of a change remains after a time: of X in X, of r in X, and of r in r."""
        slower, gap = min(self.pull, self.reversion), abs(self.pull - self.reversion)
        crossed = self.loading * time * np.exp(-slower * time) * exprel(-gap * time)
        return np.exp(-self.pull * time), crossed, np.exp(-self.reversion * time)

    def duration(self, time: ndarray) -> ndarray:
        """How much of a change in r reaches its integral."""
        return time * exprel(-self.reversion * time)

    def covariance(self, time: ndarray) -> Covariance:
        pull, loading, reversion = self.pull, self.loading, self.reversion
        joint = self.correlation * self.volatility * self.rate_volatility
        system = [
            [-2 * pull, 2 * loading, 0, 0, 0, 0, self.volatility**2],
            [0, -pull - reversion, loading, 0, 0, 0, joint],
            [0, 0, -2 * reversion, 0, 0, 0, self.rate_volatility**2],
            [0, 1, 0, -pull, loading, 0, 0],
            [0, 0, 1, 0, -reversion, 0, 0],
            [0, 0, 0, 0, 2, 0, 0],
            [0, 0, 0, 0, 0, 0, 0],
        ]
        return Covariance(*_from_rest(np.array(system, dtype=float), time)[:-1])

    def mean(self, time: ndarray, maturity: float | None = None) -> tuple[ndarray, ndarray]:
        """Of X and r; with a maturity, when paths are weighted by their discount factor until then."""
        kept, crossed, rate_kept = self.response(time)
        steady = (self.trend + self.loading * self.mean_rate) * time * exprel(-self.pull * time)
        distance = self.start * kept + (self.rate - self.mean_rate) * crossed + steady
        rate = self.mean_rate + (self.rate - self.mean_rate) * rate_kept
        if maturity is None:
            return distance, rate
        moments, later = self.covariance(time), self.duration(maturity - time)
        return distance - moments.xi - later * moments.xr, rate - moments.ri - later * moments.rr

    def log_discount(self, time: ndarray) -> ndarray:
        """The log price of Vasicek's riskless bond."""
        expected = self.mean_rate * time + (self.rate - self.mean_rate) * self.duration(time)
        return self.covariance(time).ii / 2 - expected


def _from_rest(system: ndarray, time: ndarray) -> ndarray:
    """The last column of exp(system * time), over (row, *time.shape), for a system that is triangular in some order.

    The closed forms divide by the speeds and by their differences, all of which may be 0. Here a short Taylor step is
    followed by whole steps, one binary digit at a time, and each entry keeps its relative accuracy as time goes to 0.
    """
    time = np.asarray(time, dtype=float)
    step = 0.25 / max(-system.diagonal().min(), 1e-6)
    whole, part = np.divmod(time.reshape(-1), step)
    terms = np.array([np.linalg.matrix_power(system, k) / math.factorial(k) for k in range(_TAYLOR_TERMS)])
    state = terms[:, :, -1].T @ np.vander(part, _TAYLOR_TERMS, increasing=True).T
    leap = np.tensordot(step ** np.arange(_TAYLOR_TERMS), terms, 1)
    while whole.any():
        whole, odd = np.divmod(whole, 2)
        state = np.where(odd > 0, leap @ state, state)
        leap = leap @ leap
    return state.reshape(-1, *time.shape)
