"""Firms whose assets earn, and move with, a Vasicek short rate."""

import math
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, Self

import numpy as np
from numpy import ndarray
from scipy.special import ndtr

from mcengine.models.base import Model, log_ratio
from mcengine.models.domains import FINITE, NOT_NEGATIVE, POSITIVE, Domain, Numbers, parameter
from mcengine.models.recovery import RECOVERY, spread_after_losses
from mcengine.models.stochastic_rate.fortet import touch_and_recover
from mcengine.models.stochastic_rate.rate_dynamics import RateDynamics

SPEED = Domain(low=0, high=1e4, advice="Give a speed a year: 0.2 closes a fifth of the gap in about a year.")


@dataclass(frozen=True, kw_only=True)
class ShortRateModel(Model):
    """dV / V = (r + risk_premium - payout) dt + volatility dW, where the short rate r follows Vasicek's law."""

    _rules = ("first_passage", "maturity", "monitored")
    _exact_rules = ("first_passage", "maturity")
    # Whether this copy stands for the pricing measure, where losses are discounted along each path.
    _priced: ClassVar[bool] = False

    volatility: Numbers = parameter(POSITIVE.because("Give 0.25 for 25% a year."), "Volatility of assets a year.")
    payout: Numbers = parameter(NOT_NEGATIVE, "Share of assets paid out a year.", 0.0)
    risk_premium: Numbers = parameter(FINITE, "Expected return on assets above the short rate.", 0.0)
    rate: Numbers = parameter(FINITE, "Today's short rate.")
    mean_rate: Numbers = parameter(FINITE, "The level to which the rate reverts.")
    reversion: Numbers = parameter(SPEED, "Speed of that reversion a year.")
    rate_volatility: Numbers = parameter(NOT_NEGATIVE, "Volatility of the rate a year: 0.01 is one point.")
    correlation: Numbers = parameter(Domain(low=-1, high=1), "Of the shocks to assets and to the rate.", 0.0)
    recovery: Numbers = parameter(RECOVERY, "Share of its face that a defaulted bond pays at maturity.", 0.0)

    def riskless_bond(self, horizon: Numbers) -> Numbers:
        r"""Return the price of a riskless zero-coupon bond with a face value of 1.

        This is Vasicek's (1977) price, :math:`P(T) = \mathrm{E}[\exp(-\int_0^T r_t \, dt)]`.

        Parameters
        ----------
        horizon : float or array
            The years until the bond matures.

        Returns
        -------
        float or array
            The price, as a share of the face value.

        Examples
        --------
        >>> import mcengine as mc
        >>> vasicek = dict(rate=0.04, mean_rate=0.06, reversion=0.3, rate_volatility=0.02)
        >>> model = mc.LongstaffSchwartz(volatility=0.2, correlation=-0.25, recovery=0.5, **vasicek)
        >>> model.riskless_bond(horizon=[1, 5, 10]).round(4)
        array([0.9582, 0.7826, 0.5917])
        """
        return self._evaluate(ShortRateModel._riskless_bond, horizon=horizon)

    def bond_price(self, asset: Numbers, debt: Numbers, horizon: Numbers) -> Numbers:
        """Return the price of the firm's zero-coupon bond with a face value of 1.

        If the assets touch the debt, the bond pays only the recovery :math:`R` at maturity. It is worth :math:`P(T)
        (1 - (1 - R) Q)`, where :math:`P(T)` is `riskless_bond` and :math:`Q` is the probability of that touch under
        the forward measure of :math:`T`.

        Parameters
        ----------
        asset : float or array
            The market value of the firm's assets today, in any unit of money.
        debt : float or array
            The face value of the debt, in the same unit.
        horizon : float or array
            The years until the bond matures.

        Returns
        -------
        float or array
            The price, as a share of the face value.

        Examples
        --------
        >>> import mcengine as mc
        >>> vasicek = dict(rate=0.04, mean_rate=0.06, reversion=0.3, rate_volatility=0.02)
        >>> model = mc.LongstaffSchwartz(volatility=0.2, correlation=-0.25, recovery=0.5, **vasicek)
        >>> round(model.bond_price(asset=100, debt=60, horizon=5), 3)
        0.718
        """
        return self._evaluate(ShortRateModel._bond_price, asset=asset, debt=debt, horizon=horizon)

    def spread(self, asset: Numbers, debt: Numbers, horizon: Numbers) -> Numbers:
        """Return the yield of the bond in `bond_price` above that of the riskless bond.

        Parameters
        ----------
        asset : float or array
            The market value of the firm's assets today, in any unit of money.
        debt : float or array
            The face value of the debt, in the same unit.
        horizon : float or array
            The years until the bond matures.

        Returns
        -------
        float or array
            The spread a year, continuously compounded: 0.01 is 100 basis points.

        Examples
        --------
        >>> import mcengine as mc
        >>> vasicek = dict(rate=0.04, mean_rate=0.06, reversion=0.3, rate_volatility=0.02)
        >>> model = mc.LongstaffSchwartz(volatility=0.2, correlation=-0.25, recovery=0.5, **vasicek)
        >>> round(model.spread(asset=100, debt=60, horizon=5), 4)
        0.0171
        """
        return self._evaluate(ShortRateModel._spread, asset=asset, debt=debt, horizon=horizon)

    def _default_probability(self, default: str, **firm: Numbers) -> Numbers:
        self._require_closed_form(default)
        return self._evaluate(partial(ShortRateModel._pd, rule=default), **firm)

    def _under_pricing(self) -> Self:
        return self._with(risk_premium=0 * self.risk_premium, _priced=True)

    def _asset_dynamics(self, start: float = 0.0, growth: float = 0.0) -> RateDynamics:
        """Of log assets over a level that grows steadily."""
        trend = self.risk_premium - self.payout - self.volatility**2 / 2 - growth
        rate = self.rate, self.mean_rate, self.reversion, self.rate_volatility, self.correlation
        return RateDynamics(start, trend, 1.0, 0.0, self.volatility, *rate)

    def _dynamics(self, start: float, growth: float) -> RateDynamics:
        """Of log assets over the barrier."""
        return self._asset_dynamics(start, growth)

    def _riskless_bond(self, horizon: ndarray) -> ndarray:
        return np.exp([self._take(row)._asset_dynamics().log_discount(time) for row, time in enumerate(horizon)])

    def _bond_price(self, asset: ndarray, debt: ndarray, horizon: ndarray) -> ndarray:
        return self._riskless_bond(horizon) * np.exp(-self._spread(asset, debt, horizon) * horizon)

    def _spread(
        self, asset: ndarray, debt: ndarray, horizon: ndarray, rule: str = "first_passage", **barrier: ndarray
    ) -> ndarray:
        pd = self._under_pricing()._pd(asset, debt, horizon, rule=rule, forward=True, **barrier)
        return spread_after_losses(pd, self.recovery * pd, horizon)

    def _pd(
        self,
        asset: ndarray,
        debt: ndarray,
        horizon: ndarray,
        barrier: ndarray | None = None,
        barrier_growth: ndarray | float = 0.0,
        *,
        rule: str,
        forward: bool = False,
    ) -> ndarray:
        level = 0.0 if rule == "maturity" else debt if barrier is None else barrier
        firms = np.broadcast(asset, debt, horizon, level, barrier_growth)
        return np.array([self._take(row)._one_pd(forward, *firm) for row, firm in enumerate(firms)])

    def _one_pd(
        self, forward: bool, asset: ndarray, debt: ndarray, horizon: float, barrier: ndarray, growth: float
    ) -> float:
        """Assets end too low, or else touch the barrier and recover: two positive terms."""
        if barrier >= asset or barrier == debt == 0:
            return float(barrier >= asset)
        if barrier:
            dynamics = self._dynamics(-float(log_ratio(barrier, asset)), growth)
            gap = max(float(log_ratio(debt, barrier)) - growth * horizon, 0.0)
        else:
            dynamics, gap = self._dynamics(-float(log_ratio(debt, asset)), 0.0), 0.0
        mean = dynamics.mean(np.asarray(horizon), horizon if forward else None)[0]
        ends_low = ndtr((gap - mean) / math.sqrt(dynamics.covariance(np.asarray(horizon)).xx))
        if not barrier or ends_low == 1:
            return ends_low
        return min(ends_low + touch_and_recover(dynamics, horizon, gap, ends_low, forward), 1.0)
