"""The figures that a fit estimates, and for each a scale on which no shift can take it out of its domain."""

import numpy as np
from numpy import ndarray
from scipy.special import expit, logit, ndtr, ndtri

from mcengine.estimators.base import RISK, Estimator
from mcengine.estimators.custom import further_parameters, is_own
from mcengine.estimators.risk import parameter_domain
from mcengine.models.domains import FINITE, FRACTION, NOT_NEGATIVE, POSITIVE, Domain

DERIVED = ("asset", *RISK)
_PROBABILITIES = ("pd", "risk_neutral_pd")
_DOMAINS = dict.fromkeys(_PROBABILITIES, FRACTION) | dict.fromkeys(("asset", "volatility"), POSITIVE)
_DOMAINS |= dict.fromkeys(("spread", "trading_noise"), NOT_NEGATIVE)


def estimated(estimator: Estimator) -> tuple[str, ...]:
    """Its parameters, with the volatility even if its model has none."""
    if is_own(estimator):
        return ("drift", "volatility", *further_parameters(estimator))
    return tuple(dict.fromkeys((*estimator.parameters, "volatility")))


class Scale:
    """The probit of a PD. Else the log of the distance from the domain's one end, or the log odds between two."""

    def __init__(self, estimator: Estimator, name: str) -> None:
        is_unknown = name in DERIVED or is_own(estimator)
        self.domain: Domain = _DOMAINS.get(name) or (FINITE if is_unknown else parameter_domain(estimator, name))
        if name == "spread" and "barrier" in estimator.parameters:  # creditors who are paid early may yield less
            self.domain = FINITE
        self._there, self._back = (ndtri, ndtr) if name in _PROBABILITIES else (logit, expit)

    @property
    def has_closed_end(self) -> bool:
        return bool(self.domain.holds(np.array([self.domain.low, self.domain.high])).any())

    def of(self, values: ndarray) -> ndarray:
        low, high = self.domain.low, self.domain.high
        if high == np.inf:
            return values if low == -np.inf else np.log(values - low)
        return -np.log(high - values) if low == -np.inf else self._there((values - low) / (high - low))

    def back(self, points: ndarray) -> ndarray:
        low, high = self.domain.low, self.domain.high
        if high == np.inf:
            return points if low == -np.inf else low + np.exp(points)
        return high - np.exp(-points) if low == -np.inf else low + (high - low) * self._back(points)

    def moved(self, values: ndarray, start: ndarray, end: ndarray, times: float = 1.0) -> ndarray:
        """By so many times the way from `start` to `end`. Where that has no finite length, the values stay."""
        way = times * (self.of(end) - self.of(start))
        moved = self.back(self.of(values) + way)
        return np.where(np.isfinite(way) & (way != 0) & self.domain.holds(moved), moved, values)
