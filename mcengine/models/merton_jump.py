"""Merton's diffusion with lognormal jumps."""

from dataclasses import dataclass

import numpy as np

from mcengine.models.domains import FINITE, NOT_NEGATIVE, Numbers, parameter
from mcengine.models.pricing import PricingModel


@dataclass(frozen=True, kw_only=True)
class MertonJump(PricingModel):
    """GBM with compensated jumps whose logs are normal."""

    _kind = "merton_jump"
    _exact_rules = ("maturity",)

    jump_rate: Numbers = parameter(NOT_NEGATIVE, "Expected jumps a year.")
    jump_mean: Numbers = parameter(FINITE, "Mean log size of a jump.")
    jump_volatility: Numbers = parameter(NOT_NEGATIVE, "Standard deviation of the log size of a jump.")

    @property
    def _mean_jump(self) -> Numbers:
        """The expected relative change of assets in a jump."""
        return np.expm1(self.jump_mean + self.jump_volatility**2 / 2)
