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
    r"""Assets that follow a geometric Brownian motion, as in the models of Merton and of Black and Cox.

    This is the standard structural model, and the one to start with. The assets :math:`V` have the drift
    :math:`\mu`, the payout :math:`\delta` and the volatility :math:`\sigma`:

    .. math::

        dV = (\mu - \delta) V \, dt + \sigma V \, dW.

    With debt :math:`D` due in :math:`T` years, and the normal distribution function :math:`N`, Merton's (1974)
    probability of default is

    .. math::

        \mathrm{PD} = N\left(-\frac{\ln(V/D) + (\mu - \delta - \sigma^2/2) T}{\sigma \sqrt{T}}\right).

    Black and Cox (1976) add default at a barrier before the debt is due. See `docs/asset-models.md`.

    Parameters are given by keyword. Each number, here and in the methods, may also be a list, a NumPy array, a
    pandas object or a DataArray; arrays broadcast, and labelled ones are matched by label.

    Parameters
    ----------
    drift : float or array, optional
        The expected return on the assets a year, before the payout. Probabilities and paths need it, and prices do
        not. For risk-neutral probabilities, give the riskless rate.
    volatility : float or array
        The volatility of the assets a year: 0.25 is 25%.
    payout : float or array, default 0
        The share of the assets that is paid to shareholders a year.

    Examples
    --------
    >>> import mcengine as mc
    >>> model = mc.GBM(drift=0.08, volatility=0.25)
    >>> round(model.default_probability(asset=100, debt=70, horizon=1), 4)
    0.0524
    >>> round(model.equity(asset=100, debt=70, horizon=1, rate=0.05), 2)
    33.86
    """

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
        r"""Return the market value of the firm's equity.

        As in Merton (1974), the shareholders hold a call on the assets :math:`V` whose strike is the debt
        :math:`D`. Without a payout it is worth

        .. math::

            V N(d + \sigma \sqrt{T}) - D e^{-rT} N(d), \qquad d = \frac{\ln(V/D) + (r - \sigma^2/2) T}{\sigma
            \sqrt{T}}.

        The shareholders also receive any payouts until the horizon. With a barrier, both the call and the payouts
        end when the assets touch it, which gives the down-and-out call of Brockman and Turtle (2003).

        Parameters
        ----------
        asset : float or array
            The market value of the firm's assets today, in any unit of money.
        debt : float or array
            The face value of the zero-coupon debt that is due at the horizon, in the same unit.
        horizon : float or array
            The years until the debt is due.
        rate : float or array
            The riskless rate a year, continuously compounded: 0.05 is 5%.
        barrier : float or array, optional
            Today's level of a barrier at which the creditors take the assets, in money.
        barrier_growth : float or array, default 0
            The rate a year at which the barrier grows, continuously compounded.
        default : {"maturity", "first_passage"}, optional
            The default rule. It is "first_passage" if you give a barrier, and otherwise "maturity". Under
            "first_passage" with no barrier given, the barrier is the debt.

        Returns
        -------
        float or array
            The value of the equity, in money. Equity and `debt_value` add up to the assets.

        Examples
        --------
        >>> import mcengine as mc
        >>> model = mc.GBM(volatility=0.25)
        >>> round(model.equity(asset=100, debt=80, horizon=5, rate=0.05), 2)
        42.47
        >>> round(model.equity(asset=100, debt=80, horizon=5, rate=0.05, barrier=55, barrier_growth=0.03), 2)
        41.11
        """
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
        r"""Return the derivative of equity with respect to the assets.

        Without a barrier or a payout it is :math:`N(d + \sigma \sqrt{T})`, with :math:`d` as in `equity`. With a
        barrier it can exceed 1.

        Parameters
        ----------
        asset : float or array
            The market value of the firm's assets today, in any unit of money.
        debt : float or array
            The face value of the zero-coupon debt that is due at the horizon, in the same unit.
        horizon : float or array
            The years until the debt is due.
        rate : float or array
            The riskless rate a year, continuously compounded: 0.05 is 5%.
        barrier : float or array, optional
            Today's level of a barrier at which the creditors take the assets, in money.
        barrier_growth : float or array, default 0
            The rate a year at which the barrier grows, continuously compounded.
        default : {"maturity", "first_passage"}, optional
            The default rule. It is "first_passage" if you give a barrier, and otherwise "maturity". Under
            "first_passage" with no barrier given, the barrier is the debt.

        Returns
        -------
        float or array
            The gain in equity for each unit of money that is added to the assets.

        Examples
        --------
        >>> import mcengine as mc
        >>> round(mc.GBM(volatility=0.25).delta(asset=100, debt=80, horizon=5, rate=0.05), 4)
        0.8699
        """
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
        """Return the market value of the firm's zero-coupon debt.

        At the horizon the creditors get the face value or the assets, whichever is less. With a barrier the debt is
        Black and Cox's (1976): the creditors take the assets as soon as these touch `barrier * exp(barrier_growth *
        t)`, with no bankruptcy cost.

        Parameters
        ----------
        asset : float or array
            The market value of the firm's assets today, in any unit of money.
        debt : float or array
            The face value of the zero-coupon debt that is due at the horizon, in the same unit.
        horizon : float or array
            The years until the debt is due.
        rate : float or array
            The riskless rate a year, continuously compounded: 0.05 is 5%.
        barrier : float or array, optional
            Today's level of a barrier at which the creditors take the assets, in money.
        barrier_growth : float or array, default 0
            The rate a year at which the barrier grows, continuously compounded.
        default : {"maturity", "first_passage"}, optional
            The default rule. It is "first_passage" if you give a barrier, and otherwise "maturity". Under
            "first_passage" with no barrier given, the barrier is the debt.

        Returns
        -------
        float or array
            The value of the debt, in money.

        Examples
        --------
        >>> import mcengine as mc
        >>> model = mc.GBM(volatility=0.25)
        >>> round(model.debt_value(asset=100, debt=80, horizon=5, rate=0.05), 2)
        57.53
        >>> round(model.debt_value(asset=100, debt=80, horizon=5, rate=0.05, barrier=55, barrier_growth=0.03), 2)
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
        r"""Return the credit spread of the firm's zero-coupon debt.

        If debt of face value :math:`D` is worth :math:`B` today, its spread over the rate :math:`r` is
        :math:`-\ln(B/D)/T - r`. A barrier protects the creditors, and so narrows the spread. One above the
        discounted debt can make it negative.

        Parameters
        ----------
        asset : float or array
            The market value of the firm's assets today, in any unit of money.
        debt : float or array
            The face value of the zero-coupon debt that is due at the horizon, in the same unit.
        horizon : float or array
            The years until the debt is due.
        rate : float or array
            The riskless rate a year, continuously compounded: 0.05 is 5%.
        barrier : float or array, optional
            Today's level of a barrier at which the creditors take the assets, in money.
        barrier_growth : float or array, default 0
            The rate a year at which the barrier grows, continuously compounded.
        default : {"maturity", "first_passage"}, optional
            The default rule. It is "first_passage" if you give a barrier, and otherwise "maturity". Under
            "first_passage" with no barrier given, the barrier is the debt.

        Returns
        -------
        float or array
            The spread a year, continuously compounded: 0.01 is 100 basis points.

        Examples
        --------
        >>> import mcengine as mc
        >>> model = mc.GBM(volatility=0.25)
        >>> round(model.spread(asset=100, debt=80, horizon=5, rate=0.05), 4)
        0.0159
        >>> round(model.spread(asset=100, debt=80, horizon=5, rate=0.05, barrier=55, barrier_growth=0.03), 4)
        0.0113
        """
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
