"""Black and Cox's firm under a Vasicek short rate."""

from dataclasses import dataclass

from mcengine.models.domains import Numbers
from mcengine.models.stochastic_rate.base import ShortRateModel


@dataclass(frozen=True, kw_only=True)
class LongstaffSchwartz(ShortRateModel):
    r"""A firm that defaults at first passage, in a world where the interest rate is random.

    Use it to see how the risk of rates bears on PDs and spreads. As in Longstaff and Schwartz (1995), the assets
    :math:`V` earn a short rate :math:`r` that follows Vasicek's model:

    .. math::

        \frac{dV}{V} = (r + \pi - \delta) \, dt + \sigma \, dW, \qquad dr = \kappa (\theta - r) \, dt + \eta \, dZ.

    Here :math:`\pi` is the risk premium and :math:`\delta` the payout. The rate reverts to :math:`\theta` at the
    speed :math:`\kappa`, and has the volatility :math:`\eta`. See `docs/default-models.md`.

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

    Examples
    --------
    >>> import mcengine as mc
    >>> vasicek = dict(rate=0.04, mean_rate=0.06, reversion=0.3, rate_volatility=0.02)
    >>> model = mc.LongstaffSchwartz(volatility=0.2, correlation=-0.25, recovery=0.5, **vasicek)
    >>> round(model.default_probability(asset=100, debt=60, horizon=5), 3)
    0.166
    """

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
        """Return the probability that the firm defaults within the horizon.

        Under "maturity" the firm defaults if its assets end at or below the debt. Under "first_passage" it also
        defaults if they touch `barrier * exp(barrier_growth * t)` at any earlier time t. First passage solves
        Fortet's integral equation, and warns if its relative error may exceed 1e-5.

        Parameters
        ----------
        asset : float or array
            The market value of the firm's assets today, in any unit of money.
        debt : float or array
            The face value of the debt, in the same unit.
        horizon : float or array, default 1
            The time ahead, in years.
        default : {"first_passage", "maturity"}, default "first_passage"
            The default rule. Under "maturity" the barrier plays no part.
        barrier : float or array, optional
            Today's level of the barrier, in money. Under first passage it is `debt` unless you give it.
        barrier_growth : float or array, default 0
            The rate a year at which the barrier grows, continuously compounded.

        Returns
        -------
        float or array
            The PD under the model's risk premium.

        Examples
        --------
        >>> import mcengine as mc
        >>> vasicek = dict(rate=0.04, mean_rate=0.06, reversion=0.3, rate_volatility=0.02)
        >>> model = mc.LongstaffSchwartz(volatility=0.2, correlation=-0.25, recovery=0.5, **vasicek)
        >>> round(model.default_probability(asset=100, debt=60, horizon=5), 3)
        0.166
        >>> round(model.default_probability(asset=100, debt=60, horizon=5, default="maturity"), 3)
        0.065
        """
        level = {"barrier": debt if barrier is None else barrier, "barrier_growth": barrier_growth}
        return self._default_probability(default, asset=asset, debt=debt, horizon=horizon, **level)
