"""Geometric Brownian motion: Merton's firm at maturity, Black and Cox's at first passage."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy import ndarray
from scipy.special import log_ndtr

from mcengine.models.assets.gbm.down_and_out import down_and_out
from mcengine.models.base import Passage
from mcengine.models.domains import Numbers
from mcengine.models.laws import Lognormal
from mcengine.models.pricing import PricingModel, delta_today, equity_today


@dataclass(frozen=True, kw_only=True)
class GBM(PricingModel):
    """dV = (drift - payout) V dt + volatility V dW."""

    _kind = "gbm"
    _scalar_formulas = frozenset(
        getattr(PricingModel, f"_{name}")
        for name in (
            "maturity_pd",
            "distance_to_default",
            "loss_given_default",
            "equity",
            "debt_value",
            "spread",
            "delta",
        )
    )

    def equity(
        self, asset: Numbers, debt: Numbers, horizon: Numbers, rate: Numbers, *, barrier: Numbers = None
    ) -> Numbers:
        """A call on the assets, and the payouts until the horizon. Both end if assets touch a ``barrier``."""
        return self._claim(False, barrier, asset=asset, debt=debt, horizon=horizon, rate=rate)

    def delta(
        self, asset: Numbers, debt: Numbers, horizon: Numbers, rate: Numbers, *, barrier: Numbers = None
    ) -> Numbers:
        """The derivative of equity in assets."""
        return self._claim(True, barrier, asset=asset, debt=debt, horizon=horizon, rate=rate)

    def _claim(self, delta: bool, barrier: Numbers, **firm: Numbers) -> Numbers:
        today = delta_today if delta else equity_today
        if barrier is None:
            return self._evaluate(type(self)._delta if delta else type(self)._equity, today, **firm)
        return self._evaluate(partial(type(self)._with_barrier, delta=delta), today, barrier=barrier, **firm)

    def _with_barrier(
        self, asset: ndarray, debt: ndarray, horizon: ndarray, rate: ndarray, barrier: ndarray, delta: bool
    ) -> ndarray:
        over_horizon = self.volatility**2 * horizon, rate * horizon, self.payout * horizon
        share, slope = down_and_out(barrier / asset, debt / asset, *over_horizon)
        plain = (self._delta if delta else self._equity)(asset, debt, horizon, rate)
        alive = share + slope if delta else asset * np.maximum(share, 0)
        return np.select([barrier == 0, barrier < asset], [plain, alive], 0)

    def _law(self, asset: ndarray, horizon: ndarray, growth: ndarray) -> Lognormal:
        return Lognormal(self.volatility * self.volatility * horizon)

    def _touch_and_recover(self, passage: Passage) -> ndarray:
        mean, variance = self._log_moments(passage.asset)
        tilt, distance = reflection(passage, mean)
        return np.exp(log_ndtr(-distance / self.volatility) - tilt / variance)


def reflection(passage: Passage, mean: ndarray | float) -> tuple[ndarray, ndarray]:
    """Brownian motion with this mean a year touches and recovers with probability exp(-tilt / σ²) N(-distance / σ)."""
    speed = mean - passage.growth
    distance = (passage.distance + passage.gap - speed * passage.horizon) / np.sqrt(passage.horizon)
    return 2 * speed * passage.distance, distance
