"""Heston's stochastic variance."""

from dataclasses import dataclass
from typing import Self, cast

import numpy as np
from numpy import ndarray

from mcengine.models.assets.heston.law import HestonLaw
from mcengine.models.assets.heston.transform import LEAST_NOISE, Dynamics
from mcengine.models.domains import NOT_NEGATIVE, POSITIVE, Domain, Numbers, parameter
from mcengine.models.pricing import PricingModel

_CORRELATION = Domain(-1, 1, advice="Give -0.5 for a variance that tends to rise as assets fall.")
_LEAST_VARIANCE = 1e-14


@dataclass(frozen=True, kw_only=True)
class Heston(PricingModel):
    r"""Assets whose variance is itself random, as in Heston's model.

    Use it where calm and turbulent years alternate, which fattens the tails. The assets :math:`V` and their
    variance :math:`v` follow Heston's (1993) equations,

    .. math::

        dV = (\mu - \delta) V \, dt + \sqrt{v} V \, dW, \qquad dv = \kappa (\theta - v) \, dt + \xi \sqrt{v} \, dZ,

    with the drift :math:`\mu` and the payout :math:`\delta`. The variance follows the same law in prices as in
    probabilities, and Feller's condition need not hold. First passage has no formula, and must be simulated. See
    `docs/asset-models.md`.

    Parameters are given by keyword. Each number, here and in the methods, may also be a list, a NumPy array, a
    pandas object or a DataArray; arrays broadcast, and labelled ones are matched by label.

    Parameters
    ----------
    drift : float or array, optional
        The expected return on the assets a year, before the payout. Probabilities and paths need it, and prices do
        not. For risk-neutral probabilities, give the riskless rate.
    volatility : float or array
        Today's volatility of the assets a year, the root of :math:`v`: 0.25 is 25%.
    payout : float or array, default 0
        The share of the assets that is paid to shareholders a year.
    long_run_volatility : float or array
        The root of :math:`\theta`, the level to which the variance reverts.
    reversion : float or array
        The speed a year, :math:`\kappa`, at which the variance reverts.
    volatility_of_variance : float or array
        The size of the shocks to the variance, :math:`\xi`. At 0 the variance is not random.
    correlation : float or array
        The correlation of :math:`W` and :math:`Z`, from -1 to 1. Below 0, the variance tends to rise as the assets
        fall.

    Examples
    --------
    >>> import mcengine as mc
    >>> model = mc.Heston(
    ...     drift=0.08, volatility=0.25, long_run_volatility=0.25, reversion=2, volatility_of_variance=0.5,
    ...     correlation=-0.5,
    ... )
    >>> round(model.default_probability(asset=100, debt=50), 5)
    0.01315
    """

    _kind = "heston"
    _exact_rules = ("maturity",)

    long_run_volatility: Numbers = parameter(
        POSITIVE.because("Give 0.25 for 25% a year."), "Root of the level to which the variance reverts."
    )
    reversion: Numbers = parameter(NOT_NEGATIVE, "Speed a year at which the variance reverts.")
    volatility_of_variance: Numbers = parameter(NOT_NEGATIVE, "The variance's diffusion is this times its root.")
    correlation: Numbers = parameter(_CORRELATION, "Between the shocks to assets and to their variance.")

    def _at_state(self, variance: ndarray) -> Self:
        """The law from a day with this variance. A path's can be zero, which `volatility` cannot."""
        return self._with(volatility=np.sqrt(np.maximum(variance, _LEAST_VARIANCE)))

    def _dynamics(self, horizon: Numbers) -> Dynamics:
        reversion, noise = self.reversion * horizon, np.maximum(self.volatility_of_variance * horizon, LEAST_NOISE)
        inflow = reversion * self.long_run_volatility**2 * horizon
        return Dynamics(self.volatility**2 * horizon, inflow, reversion, noise, self.correlation)

    def _law(self, asset: ndarray, horizon: ndarray, growth: ndarray) -> HestonLaw:
        dynamics = self._dynamics(horizon)
        return HestonLaw(dynamics.start, dynamics)

    def _distance_to_default(self, asset: ndarray, debt: ndarray, horizon: ndarray) -> ndarray:
        dynamics = self._dynamics(horizon)
        mean = self._growth * horizon - dynamics.mean_variance() / 2
        return (np.log(asset / debt) + mean) / np.sqrt(dynamics.log_variance())

    def _pd_by_width(self, asset: ndarray, debt: ndarray, horizon: ndarray) -> ndarray:
        law, level = self._expected(asset, debt, horizon)
        return 2 * self.volatility * horizon * cast(HestonLaw, law).tail_by_start(level)

    def _vega(self, asset: ndarray, debt: ndarray, horizon: ndarray, rate: ndarray) -> ndarray:
        law, level = self._priced(asset, debt, horizon, rate)
        retained = asset * np.exp(-self.payout * horizon)
        return 2 * self.volatility * horizon * retained * cast(HestonLaw, law).call_by_start(level)

    def _variance_slopes(self, asset: ndarray, horizon: ndarray, growth: ndarray) -> tuple[ndarray, ndarray]:
        """No one variance describes the law, so `_theta` adds the whole effect of time on it."""
        return np.zeros_like(horizon), np.zeros_like(horizon)

    def _theta(self, asset: ndarray, debt: ndarray, horizon: ndarray, rate: ndarray) -> ndarray:
        law, level = self._priced(asset, debt, horizon, rate)
        decay = asset * np.exp(-self.payout * horizon) * cast(HestonLaw, law).call_by_time(level) / horizon
        return super()._theta(asset, debt, horizon, rate) - decay
