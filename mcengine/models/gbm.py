"""Geometric Brownian motion: Merton's firm at maturity, Black and Cox's at first passage."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray
from scipy.special import ndtr

from mcengine.models.pricing import PricingModel


@dataclass(frozen=True, kw_only=True)
class GBM(PricingModel):
    """dV = (drift - payout) V dt + volatility V dW."""

    _kind = "gbm"

    def _maturity_pd(self, asset: ndarray, debt: ndarray, horizon: ndarray) -> ndarray:
        mean = (self._growth - self.volatility**2 / 2) * horizon
        return ndtr((np.log(debt / asset) - mean) / (self.volatility * np.sqrt(horizon)))
