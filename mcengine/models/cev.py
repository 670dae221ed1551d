"""Constant elasticity of variance."""

from dataclasses import dataclass
from typing import Self

from mcengine.models.domains import FINITE, POSITIVE, Numbers, parameter
from mcengine.models.pricing import PricingModel


@dataclass(frozen=True, kw_only=True)
class CEV(PricingModel):
    """dV = (drift - payout) V dt + volatility (V / reference_asset)^(elasticity - 1) V dW, absorbed at zero."""

    _kind = "cev"

    elasticity: Numbers = parameter(FINITE, "Power of assets in the diffusion term; 1 is GBM.")
    reference_asset: Numbers = parameter(POSITIVE, "Assets at which `volatility` holds; by default the firm's.", None)

    def _for_firm(self, asset: Numbers) -> Self:
        return self._with(reference_asset=asset) if self.reference_asset is None else self
