"""Default at the first event of a Poisson process."""

from dataclasses import dataclass

from numpy import ndarray

from mcengine.models.domains import Numbers, parameter
from mcengine.models.intensity.base import INTENSITY, IntensityModel, paid_at_steady_default


@dataclass(frozen=True, kw_only=True)
class ConstantIntensity(IntensityModel):
    """The firm survives t years with probability exp(-intensity t)."""

    _kind = "constant_intensity"

    intensity: Numbers = parameter(INTENSITY, "Rate of default a year.")

    def _cumulative_hazard(self, horizon: ndarray, share: ndarray | float = 1.0) -> ndarray:
        return share * self.intensity * horizon

    def _hazard(self, horizon: ndarray) -> ndarray:
        return self.intensity

    def _paid_at_default(self, horizon: ndarray, rate: ndarray) -> ndarray:
        return paid_at_steady_default(self.intensity, horizon, rate)
