"""Asset models with a finite mean, which therefore price equity and debt."""

from dataclasses import dataclass

from mcengine.errors import InputError
from mcengine.models.base import AssetModel
from mcengine.models.domains import FINITE, NOT_NEGATIVE, POSITIVE, Numbers, parameter


@dataclass(frozen=True, kw_only=True)
class PricingModel(AssetModel):
    """The rate prices claims; the drift gives probabilities."""

    drift: Numbers = parameter(FINITE, "Expected return on assets a year, before the payout.", None)
    volatility: Numbers = parameter(POSITIVE.because("Give 0.25 for 25% a year."), "Diffusion volatility a year.")
    payout: Numbers = parameter(NOT_NEGATIVE, "Share of assets paid to shareholders a year.", 0.0)

    @property
    def _growth(self) -> Numbers:
        """The rate at which expected assets grow."""
        if self.drift is None:
            raise InputError(
                f"drift is missing: {type(self).__name__} needs it for probabilities and paths. "
                "Give the expected return, or the rate for risk-neutral values."
            )
        return self.drift - self.payout
