"""Geometric Brownian motion: Merton's firm at maturity, Black and Cox's at first passage."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray
from scipy.special import log_ndtr

from mcengine.errors import InputError
from mcengine.models.assets.gbm.black_cox import recovery_value
from mcengine.models.assets.gbm.down_and_out import down_and_out
from mcengine.models.base import Passage
from mcengine.models.domains import Numbers
from mcengine.models.laws import Lognormal
from mcengine.models.pricing import PricingModel, debt_today, delta_today, equity_today
from mcengine.models.recovery import spread_after_losses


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
        self,
        asset: Numbers,
        debt: Numbers,
        horizon: Numbers,
        rate: Numbers,
        *,
        barrier: Numbers = None,
        barrier_growth: Numbers = 0.0,
        default: str | None = None,
    ) -> Numbers:
        """A call on the assets, and the payouts until the horizon. Both end if assets touch a ``barrier``."""
        firm = self._firm(asset, debt, horizon, rate, barrier, barrier_growth, default)
        return self._evaluate(GBM._equity_to_barrier if "barrier" in firm else type(self)._equity, equity_today, **firm)

    def delta(
        self,
        asset: Numbers,
        debt: Numbers,
        horizon: Numbers,
        rate: Numbers,
        *,
        barrier: Numbers = None,
        barrier_growth: Numbers = 0.0,
        default: str | None = None,
    ) -> Numbers:
        """The derivative of equity in assets."""
        firm = self._firm(asset, debt, horizon, rate, barrier, barrier_growth, default)
        return self._evaluate(GBM._delta_to_barrier if "barrier" in firm else type(self)._delta, delta_today, **firm)

    def debt_value(
        self,
        asset: Numbers,
        debt: Numbers,
        horizon: Numbers,
        rate: Numbers,
        *,
        barrier: Numbers = None,
        barrier_growth: Numbers = 0.0,
        default: str | None = None,
    ) -> Numbers:
        """Today's value of zero-coupon debt that pays the lesser of its face and the assets at the horizon.

        With a ``barrier`` it is Black and Cox's: creditors take the assets as soon as these touch
        ``barrier * exp(barrier_growth * t)``. With ``default="first_passage"`` the barrier is the debt unless given.

        Examples
        --------
        >>> import mcengine as mc
        >>> round(mc.GBM(volatility=0.25).debt_value(100, 80, 5, 0.05, barrier=55, barrier_growth=0.03), 2)
        58.89
        """
        firm = self._firm(asset, debt, horizon, rate, barrier, barrier_growth, default)
        return self._evaluate(GBM._covenant_value if "barrier" in firm else type(self)._debt_value, debt_today, **firm)

    def spread(
        self,
        asset: Numbers,
        debt: Numbers,
        horizon: Numbers,
        rate: Numbers,
        *,
        barrier: Numbers = None,
        barrier_growth: Numbers = 0.0,
        default: str | None = None,
    ) -> Numbers:
        """The continuously compounded yield of `debt_value` above the rate."""
        firm = self._firm(asset, debt, horizon, rate, barrier, barrier_growth, default)
        return self._evaluate(GBM._covenant_spread if "barrier" in firm else type(self)._spread, **firm)

    def _firm(
        self,
        asset: Numbers,
        debt: Numbers,
        horizon: Numbers,
        rate: Numbers,
        barrier: Numbers,
        barrier_growth: Numbers,
        default: str | None,
    ) -> dict[str, Numbers]:
        """A claim's arguments, which hold the barrier only if one counts."""
        firm = {"asset": asset, "debt": debt, "horizon": horizon, "rate": rate}
        if default is not None:
            self._require_closed_form(default)
        if default == "first_passage" or (default is None and barrier is not None):
            return firm | {"barrier": debt if barrier is None else barrier, "barrier_growth": barrier_growth}
        if barrier is not None or not (isinstance(barrier_growth, float | int) and barrier_growth == 0):
            name = "barrier_growth" if barrier is None else "barrier"
            raise InputError(f'{name} has no effect on default at maturity. Give default="first_passage", or drop it.')
        return firm

    def _per_asset(
        self, asset: ndarray, debt: ndarray, horizon: ndarray, rate: ndarray, barrier: ndarray, barrier_growth: ndarray
    ) -> tuple[ndarray, ndarray, ndarray, ndarray, ndarray]:
        """The arguments of `down_and_out`. In money that grows with the barrier, that barrier is constant."""
        debt, rate = debt * np.exp(-barrier_growth * horizon), rate - barrier_growth
        return barrier / asset, debt / asset, self.volatility**2 * horizon, rate * horizon, self.payout * horizon

    def _equity_to_barrier(self, barrier: ndarray, barrier_growth: ndarray, **firm: ndarray) -> ndarray:
        share, _ = down_and_out(*self._per_asset(barrier=barrier, barrier_growth=barrier_growth, **firm))
        alive = firm["asset"] * np.maximum(share, 0)
        return np.select([barrier == 0, barrier < firm["asset"]], [self._equity(**firm), alive], 0)

    def _delta_to_barrier(self, barrier: ndarray, barrier_growth: ndarray, **firm: ndarray) -> ndarray:
        share, slope = down_and_out(*self._per_asset(barrier=barrier, barrier_growth=barrier_growth, **firm))
        return np.select([barrier == 0, barrier < firm["asset"]], [self._delta(**firm), share + slope], 0)

    def _covenant(self, rate: ndarray, **firm: ndarray) -> tuple[ndarray, ndarray]:
        """The risk-neutral PD, and today's value of what creditors recover."""
        share = np.where(firm["barrier"] < firm["asset"], recovery_value(*self._per_asset(rate=rate, **firm)), 1)
        return self._with(drift=rate)._first_passage_pd(**firm), firm["asset"] * share

    def _covenant_value(self, barrier: ndarray, barrier_growth: ndarray, **firm: ndarray) -> ndarray:
        pd, recovered = self._covenant(barrier=barrier, barrier_growth=barrier_growth, **firm)
        value = firm["debt"] * np.exp(-firm["rate"] * firm["horizon"]) * (1 - pd) + recovered
        return np.where(barrier == 0, self._debt_value(**firm), np.minimum(value, firm["asset"]))

    def _covenant_spread(self, barrier: ndarray, barrier_growth: ndarray, **firm: ndarray) -> ndarray:
        pd, recovered = self._covenant(barrier=barrier, barrier_growth=barrier_growth, **firm)
        riskless = firm["debt"] * np.exp(-firm["rate"] * firm["horizon"])
        spread = spread_after_losses(pd, recovered / riskless, firm["horizon"])
        return np.where(barrier == 0, self._spread(**firm), spread)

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
