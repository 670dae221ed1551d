"""Default at the first event of a Poisson process."""

from dataclasses import dataclass

from numpy import ndarray

from mcengine.models.domains import Numbers, parameter
from mcengine.models.intensity.base import INTENSITY, IntensityModel, paid_at_steady_default


@dataclass(frozen=True, kw_only=True)
class ConstantIntensity(IntensityModel):
    r"""A firm that defaults by surprise, at a constant rate.

    This is the simplest reduced-form model, in which assets play no part. With the intensity :math:`\lambda`, the
    firm survives :math:`T` years with probability :math:`e^{-\lambda T}`. One intensity gives both PDs and prices,
    so give the risk-neutral one to price. See `docs/default-models.md`.

    Parameters are given by keyword. Each number, here and in the methods, may also be a list, a NumPy array, a
    pandas object or a DataArray; arrays broadcast, and labelled ones are matched by label.

    Parameters
    ----------
    recovery : float or array, default 0
        The share of the claim that is recovered on default, from 0 to 1.
    recovery_of : {"treasury", "market", "face"}, default "treasury"
        What the claim is: a riskless bond, the bond's own value just before default, or its face value.
    intensity : float or array
        The rate of default a year: 0.02 is 2%.

    Examples
    --------
    >>> import mcengine as mc
    >>> round(mc.ConstantIntensity(intensity=0.02).default_probability(horizon=5), 4)
    0.0952
    """

    _kind = "constant_intensity"

    intensity: Numbers = parameter(INTENSITY, "Rate of default a year.")

    def _cumulative_hazard(self, horizon: ndarray, share: ndarray | float = 1.0) -> ndarray:
        return share * self.intensity * horizon

    def _hazard(self, horizon: ndarray) -> ndarray:
        return self.intensity

    def _paid_at_default(self, horizon: ndarray, rate: ndarray) -> ndarray:
        return paid_at_steady_default(self.intensity, horizon, rate)
