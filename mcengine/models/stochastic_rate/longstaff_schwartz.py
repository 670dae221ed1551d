"""Black and Cox's firm under a Vasicek short rate."""

from dataclasses import dataclass

from mcengine.models.domains import Numbers
from mcengine.models.stochastic_rate.base import ShortRateModel


@dataclass(frozen=True, kw_only=True)
class LongstaffSchwartz(ShortRateModel):
    """Assets earn a Vasicek short rate and are correlated with it. The firm defaults when they touch the debt."""

    _kind = "longstaff_schwartz"

    def default_probability(
        self,
        asset: Numbers,
        debt: Numbers,
        horizon: Numbers = 1.0,
        default: str = "first_passage",
        *,
        barrier: Numbers = None,
        barrier_growth: Numbers = 0.0,
    ) -> Numbers:
        """The probability of default within ``horizon`` years. The rules and the barrier are those of `GBM`."""
        level = {"barrier": debt if barrier is None else barrier, "barrier_growth": barrier_growth}
        return self._default_probability(default, asset=asset, debt=debt, horizon=horizon, **level)
