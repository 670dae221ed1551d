"""Kou's diffusion with double-exponential jumps."""

from dataclasses import dataclass

from mcengine.models.domains import FRACTION, NOT_NEGATIVE, POSITIVE, Domain, Numbers, parameter
from mcengine.models.pricing import PricingModel

_UP_DECAY = Domain(low=1, open_low=True, advice="Otherwise expected assets are infinite. A mean jump of 4% is 25.")


@dataclass(frozen=True, kw_only=True)
class Kou(PricingModel):
    """GBM with compensated jumps whose logs are exponential, upwards or downwards."""

    _kind = "kou"

    jump_rate: Numbers = parameter(NOT_NEGATIVE, "Expected jumps a year.")
    up_probability: Numbers = parameter(FRACTION, "Probability that a jump is upwards.")
    up_decay: Numbers = parameter(_UP_DECAY, "One over the mean log size of an upward jump.")
    down_decay: Numbers = parameter(POSITIVE, "One over the mean log size of a downward jump.")

    @property
    def _mean_jump(self) -> Numbers:
        """The expected relative change of assets in a jump."""
        return self.up_probability / (self.up_decay - 1) - (1 - self.up_probability) / (self.down_decay + 1)
