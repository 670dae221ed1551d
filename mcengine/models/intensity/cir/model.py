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
    """dλ = reversion (mean_intensity - λ) dt + volatility √λ dW. Feller's condition need not hold."""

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
