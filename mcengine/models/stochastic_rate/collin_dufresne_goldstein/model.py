"""Longstaff and Schwartz's firm, issuing and retiring debt to keep its leverage near a target."""

import dataclasses
import math
from dataclasses import dataclass

from mcengine.models.domains import FINITE, POSITIVE, Numbers, parameter
from mcengine.models.stochastic_rate.base import SPEED, ShortRateModel
from mcengine.models.stochastic_rate.rate_dynamics import RateDynamics


@dataclass(frozen=True, kw_only=True)
class CollinDufresneGoldstein(ShortRateModel):
    r"""A firm that steers its leverage towards a target, in a world where the interest rate is random.

    A firm that borrows as it grows stays risky, so its long spreads are wider than with constant debt. The assets
    :math:`V` and the short rate :math:`r` are those of `mc.LongstaffSchwartz`. As in Collin-Dufresne and Goldstein
    (2001), the debt :math:`D` follows

    .. math::

        d \ln D = \lambda \left(\ln \frac{\ell V}{D} - \phi (r - \theta)\right) dt,

    where :math:`\theta` is the mean rate. See `docs/default-models.md`.

    Parameters are given by keyword. Each number, here and in the methods, may also be a list, a NumPy array, a
    pandas object or a DataArray; arrays broadcast, and labelled ones are matched by label.

    Parameters
    ----------
    volatility : float or array
        The volatility of the assets a year: 0.25 is 25%.
    payout : float or array, default 0
        The share of the assets that is paid to shareholders a year.
    risk_premium : float or array, default 0
        The expected return on the assets a year, above the short rate. It moves PDs, but not prices.
    rate : float or array
        Today's short rate a year: 0.04 is 4%.
    mean_rate : float or array
        The level to which the short rate reverts.
    reversion : float or array
        The speed a year at which the rate reverts, from 0 to 10,000.
    rate_volatility : float or array
        The volatility of the rate a year: 0.01 is one percentage point.
    correlation : float or array, default 0
        The correlation of the shocks to the assets and to the rate, from -1 to 1.
    recovery : float or array, default 0
        The share of its face value that a defaulted bond pays at maturity, from 0 to 1.
    leverage_reversion : float or array
        The speed a year, :math:`\lambda`, at which the debt moves towards its target, from 0 to 10,000. At 0 the
        debt is constant.
    target_leverage : float or array
        The ratio :math:`\ell` of debt to assets that the firm aims for when the rate is at its mean.
    rate_sensitivity : float or array, default 0
        The fall :math:`\phi` in the logarithm of that target for each unit by which the rate rises.

    Examples
    --------
    >>> import mcengine as mc
    >>> vasicek = dict(rate=0.04, mean_rate=0.06, reversion=0.3, rate_volatility=0.02)
    >>> model = mc.CollinDufresneGoldstein(volatility=0.2, leverage_reversion=0.18, target_leverage=0.55, **vasicek)
    >>> round(model.default_probability(asset=100, debt=35, horizon=10), 3)
    0.042
    """

    _kind = "collin_dufresne_goldstein"

    leverage_reversion: Numbers = parameter(SPEED, "Speed a year at which debt moves towards its target.")
    target_leverage: Numbers = parameter(POSITIVE, "Debt over assets that the firm aims for at the mean rate.")
    rate_sensitivity: Numbers = parameter(FINITE, "Fall in the log of that target for a rise of 1 in the rate.", 0.0)

    def default_probability(
        self, asset: Numbers, debt: Numbers, horizon: Numbers = 1.0, default: str = "first_passage"
    ) -> Numbers:
        """Return the probability that the assets fall to the moving debt within the horizon.

        Parameters
        ----------
        asset : float or array
            The market value of the firm's assets today, in any unit of money.
        debt : float or array
            Today's face value of the debt, in the same unit.
        horizon : float or array, default 1
            The time ahead, in years.
        default : {"first_passage", "maturity"}, default "first_passage"
            Whether the firm defaults when its assets first touch the debt, or only if they end at or below it.

        Returns
        -------
        float or array
            The PD under the model's risk premium.

        Examples
        --------
        >>> import mcengine as mc
        >>> vasicek = dict(rate=0.04, mean_rate=0.06, reversion=0.3, rate_volatility=0.02)
        >>> model = mc.CollinDufresneGoldstein(volatility=0.2, leverage_reversion=0.18, target_leverage=0.55, **vasicek)
        >>> round(model.default_probability(asset=100, debt=35, horizon=10), 3)
        0.042
        """
        return self._default_probability(default, asset=asset, debt=debt, horizon=horizon)

    def _dynamics(self, start: float, growth: float) -> RateDynamics:
        assets, pull = self._asset_dynamics(start, growth), self.leverage_reversion
        trend = assets.trend - pull * (math.log(self.target_leverage) + self.rate_sensitivity * self.mean_rate)
        return dataclasses.replace(assets, trend=trend, loading=1 + pull * self.rate_sensitivity, pull=pull)
