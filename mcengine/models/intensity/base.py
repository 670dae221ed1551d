"""Reduced-form models: default is the first event of a process with an intensity, and assets play no part."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import numpy as np
from numpy import ndarray
from scipy.special import exprel

from mcengine.errors import InputError, suggest
from mcengine.models.base import Model
from mcengine.models.domains import NOT_NEGATIVE, Numbers, parameter
from mcengine.models.recovery import RECOVERY, spread_after_losses

INTENSITY = NOT_NEGATIVE.because("Give expected defaults a year: 0.02 for 2%.")
RECOVERY_BASES = ("treasury", "market", "face")


@dataclass(frozen=True, kw_only=True)
class IntensityModel(Model, ABC):
    """One intensity serves for probabilities and for prices: give the risk-neutral one to price."""

    _rules = _exact_rules = ("native",)

    recovery: Numbers = parameter(RECOVERY, "Share of the claim that is recovered on default.", 0.0)
    recovery_of: str = field(
        default="treasury",
        metadata={"description": "The claim: a riskless bond, the bond's value just before default, or its face."},
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        check_recovery_of(self.recovery_of)

    def default_probability(self, horizon: Numbers = 1.0, default: str = "native") -> Numbers:
        r"""Return the probability that the firm defaults within the horizon.

        With the intensity :math:`\lambda_t`, it is :math:`1 - \mathrm{E}[\exp(-\int_0^T \lambda_t \, dt)]`.

        Parameters
        ----------
        horizon : float or array, default 1
            The time ahead, in years.
        default : {"native"}, default "native"
            The default rule. This model has only its own.

        Returns
        -------
        float or array
            The cumulative PD.

        Examples
        --------
        >>> import mcengine as mc
        >>> mc.ConstantIntensity(intensity=0.02).default_probability(horizon=[1, 5]).round(4)
        array([0.0198, 0.0952])
        """
        self._require_closed_form(default)
        return self._evaluate(type(self)._pd, horizon=horizon)

    def survival_probability(self, horizon: Numbers = 1.0) -> Numbers:
        """Return the probability that the firm survives until the horizon.

        It is one less the PD, but keeps its digits when it is very small.

        Parameters
        ----------
        horizon : float or array, default 1
            The time ahead, in years.

        Returns
        -------
        float or array
            The probability of survival.

        Examples
        --------
        >>> import mcengine as mc
        >>> mc.ConstantIntensity(intensity=0.02).survival_probability(horizon=[1, 5]).round(4)
        array([0.9802, 0.9048])
        """
        return np.exp(-self._evaluate(type(self)._cumulative_hazard, horizon=horizon))

    def hazard_rate(self, horizon: Numbers = 1.0) -> Numbers:
        r"""Return the rate of default at the horizon, given survival until then.

        With the probability of survival :math:`S(T)`, it is :math:`-d \ln S(T) / dT`.

        Parameters
        ----------
        horizon : float or array, default 1
            The time ahead, in years.

        Returns
        -------
        float or array
            The hazard rate a year.

        Examples
        --------
        >>> import mcengine as mc
        >>> model = mc.CIRIntensity(intensity=0.01, mean_intensity=0.03, reversion=0.5, volatility=0.1)
        >>> model.hazard_rate(horizon=[1, 5, 10]).round(4)
        array([0.0178, 0.028 , 0.0293])
        """
        return self._evaluate(type(self)._hazard, horizon=horizon)

    def bond_price(self, horizon: Numbers, rate: Numbers) -> Numbers:
        r"""Return the price of a zero-coupon bond with a face value of 1.

        The intensity is taken to be risk-neutral. With the recovery :math:`R` and the cumulative PD :math:`F`, the
        price depends on the model's `recovery_of`:

        - "treasury", as in Jarrow and Turnbull (1995), gives :math:`e^{-rT} (1 - (1 - R) F(T))`.
        - "market", as in Duffie and Singleton (1999), gives :math:`e^{-rT} \mathrm{E}[\exp(-(1 - R) \int_0^T
          \lambda_t \, dt)]`.
        - "face" gives :math:`e^{-rT} (1 - F(T)) + R \int_0^T e^{-rt} \, dF(t)`.

        Parameters
        ----------
        horizon : float or array
            The years until the bond matures.
        rate : float or array
            The riskless rate a year, continuously compounded: 0.05 is 5%.

        Returns
        -------
        float or array
            The price, as a share of the face value.

        Examples
        --------
        >>> import mcengine as mc
        >>> round(mc.ConstantIntensity(intensity=0.02, recovery=0.4).bond_price(horizon=5, rate=0.03), 4)
        0.8116
        """
        return self._evaluate(type(self)._bond_price, horizon=horizon, rate=rate)

    def spread(self, horizon: Numbers, rate: Numbers) -> Numbers:
        """Return the yield above the riskless rate of the bond in `bond_price`.

        Parameters
        ----------
        horizon : float or array
            The years until the bond matures.
        rate : float or array
            The riskless rate a year, continuously compounded: 0.05 is 5%.

        Returns
        -------
        float or array
            The spread a year, continuously compounded: 0.01 is 100 basis points.

        Examples
        --------
        Under the recovery of market value, the spread is the intensity times the share that is lost.

        >>> import mcengine as mc
        >>> model = mc.ConstantIntensity(intensity=0.02, recovery=0.4, recovery_of="market")
        >>> round(model.spread(horizon=5, rate=0.03), 4)
        0.012
        """
        return self._evaluate(type(self)._spread, horizon=horizon, rate=rate)

    def _pd(self, horizon: ndarray) -> ndarray:
        return -np.expm1(-self._cumulative_hazard(horizon))

    def _bond_price(self, horizon: ndarray, rate: ndarray) -> ndarray:
        return np.exp(-(rate + self._spread(horizon, rate)) * horizon)

    def _spread(self, horizon: ndarray, rate: ndarray) -> ndarray:
        if self.recovery_of == "market":
            return self._cumulative_hazard(horizon, 1 - self.recovery) / horizon
        pd = self._pd(horizon)
        claim = pd if self.recovery_of == "treasury" else self._paid_at_default(horizon, rate) * np.exp(rate * horizon)
        return spread_after_losses(pd, self.recovery * claim, horizon, -self._cumulative_hazard(horizon))

    @abstractmethod
    def _cumulative_hazard(self, horizon: ndarray, share: ndarray | float = 1.0) -> ndarray:
        """-ln E exp(-share * the integral of the intensity)."""

    @abstractmethod
    def _hazard(self, horizon: ndarray) -> ndarray:
        """The derivative of the cumulative hazard."""

    @abstractmethod
    def _paid_at_default(self, horizon: ndarray, rate: ndarray) -> ndarray:
        """Today's value of 1 paid at a default before the horizon."""


def check_recovery_of(value: object) -> None:
    if not isinstance(value, str) or value not in RECOVERY_BASES:
        raise InputError(f"recovery_of = {value!r} is not a convention. {suggest(value, RECOVERY_BASES)}")


def paid_at_steady_default(intensity: Numbers, span: Numbers, rate: Numbers) -> ndarray:
    """The value at its start of 1 paid at a default within a span of constant intensity."""
    return intensity * span * exprel(-(rate + intensity) * span)
