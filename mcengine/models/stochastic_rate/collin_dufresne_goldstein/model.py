"""Longstaff and Schwartz's firm, issuing and retiring debt to keep its leverage near a target."""

import dataclasses
import math
from dataclasses import dataclass

from mcengine.models.domains import FINITE, POSITIVE, Numbers, parameter
from mcengine.models.stochastic_rate.base import SPEED, ShortRateModel
from mcengine.models.stochastic_rate.rate_dynamics import RateDynamics


@dataclass(frozen=True, kw_only=True)
class CollinDufresneGoldstein(ShortRateModel):
    """d ln D = leverage_reversion (ln(target_leverage V / D) - rate_sensitivity (r - mean_rate)) dt."""

    _kind = "collin_dufresne_goldstein"

    leverage_reversion: Numbers = parameter(SPEED, "Speed a year at which debt moves towards its target.")
    target_leverage: Numbers = parameter(POSITIVE, "Debt over assets that the firm aims for at the mean rate.")
    rate_sensitivity: Numbers = parameter(FINITE, "Fall in the log of that target for a rise of 1 in the rate.", 0.0)

    def default_probability(
        self, asset: Numbers, debt: Numbers, horizon: Numbers = 1.0, default: str = "first_passage"
    ) -> Numbers:
        """The probability that assets touch the moving debt, or under "maturity" end below it. ``debt`` is today's."""
        return self._default_probability(default, asset=asset, debt=debt, horizon=horizon)

    def _dynamics(self, start: float, growth: float) -> RateDynamics:
        assets, pull = self._asset_dynamics(start, growth), self.leverage_reversion
        trend = assets.trend - pull * (math.log(self.target_leverage) + self.rate_sensitivity * self.mean_rate)
        return dataclasses.replace(assets, trend=trend, loading=1 + pull * self.rate_sensitivity, pull=pull)
