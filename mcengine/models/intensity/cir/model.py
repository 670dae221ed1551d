"""An intensity that follows Cox, Ingersoll and Ross's square-root diffusion."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray
from scipy.special import exprel, hyp1f1, hyp2f1

from mcengine.models.domains import NOT_NEGATIVE, Numbers, parameter
from mcengine.models.intensity.base import INTENSITY, IntensityModel
from mcengine.numerics.quadrature import gauss_panels, graded


@dataclass(frozen=True, kw_only=True)
class CIRIntensity(IntensityModel):
    r"""A firm that defaults by surprise, at a rate that is random and reverts to a mean.

    The intensity :math:`\lambda` follows the square-root diffusion of Cox, Ingersoll and Ross (1985),

    .. math::

        d\lambda = \kappa (\theta - \lambda) \, dt + \sigma \sqrt{\lambda} \, dW,

    so the probability of survival has the form of their bond price. Feller's condition need not hold. One intensity
    gives both PDs and prices, so give the risk-neutral one to price. See `docs/default-models.md`.

    Parameters are given by keyword. Each number, here and in the methods, may also be a list, a NumPy array, a
    pandas object or a DataArray; arrays broadcast, and labelled ones are matched by label.

    Parameters
    ----------
    recovery : float or array, default 0
        The share of the claim that is recovered on default, from 0 to 1.
    recovery_of : {"treasury", "market", "face"}, default "treasury"
        What the claim is: a riskless bond, the bond's own value just before default, or its face value.
    intensity : float or array
        Today's rate of default a year: 0.02 is 2%.
    mean_intensity : float or array
        The level :math:`\theta` to which the intensity reverts.
    reversion : float or array
        The speed a year, :math:`\kappa`, at which it reverts.
    volatility : float or array
        The size :math:`\sigma` of its shocks. The intensity's volatility a year is this times its square root.

    Examples
    --------
    >>> import mcengine as mc
    >>> model = mc.CIRIntensity(intensity=0.01, mean_intensity=0.03, reversion=0.5, volatility=0.1)
    >>> model.default_probability(horizon=[1, 5]).round(4)
    array([0.0141, 0.1063])
    """

    _kind = "cir_intensity"

    intensity: Numbers = parameter(INTENSITY, "Today's rate of default a year.")
    mean_intensity: Numbers = parameter(INTENSITY, "The level to which the intensity reverts.")
    reversion: Numbers = parameter(NOT_NEGATIVE, "Speed of that reversion a year.")
    volatility: Numbers = parameter(NOT_NEGATIVE, "Volatility of the intensity over its square root.")

    def _riccati(self, horizon: ndarray, share: ndarray | float) -> tuple[ndarray, ndarray, ndarray]:
        """γ = √(κ² + 2 share σ²), the span (1 - e^(-γT)) / γ, and (γ - κ) / 2. None divides by σ or κ."""
        variance = share * self.volatility**2
        speed = np.sqrt(self.reversion**2 + 2 * variance)
        return speed, horizon * exprel(-speed * horizon), np.where(speed > 0, variance / (speed + self.reversion), 0)

    def _cumulative_hazard(self, horizon: ndarray, share: ndarray | float = 1.0) -> ndarray:
        speed, span, excess = self._riccati(horizon, share)
        # The series are T - span and a logarithm, each without its leading terms, which would cancel.
        lag = np.where(speed * horizon < 1, speed * horizon**2 * hyp1f1(1, 3, -speed * horizon) / 2, horizon - span)
        lag -= excess * span**2 * hyp2f1(1, 2, 3, excess * span) / 2
        pull = np.where(speed > 0, 2 * self.reversion / (speed + self.reversion), 0)
        return share * (self.intensity * span / (1 - excess * span) + self.mean_intensity * pull * lag)

    def _hazard(self, horizon: ndarray) -> ndarray:
        speed, span, excess = self._riccati(horizon, 1.0)
        damping = 1 - excess * span
        from_today = self.intensity * np.exp(-speed * horizon) / damping
        return (from_today + self.reversion * self.mean_intensity * span) / damping

    def _paid_at_default(self, horizon: ndarray, rate: ndarray) -> ndarray:
        shares, weights = gauss_panels(graded(1e-8, 40))
        times = shares[:, None] * horizon
        return horizon * (weights @ (self._hazard(times) * np.exp(-rate * times - self._cumulative_hazard(times))))
