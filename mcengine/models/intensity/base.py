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
        """The probability of default within ``horizon`` years."""
        self._require_closed_form(default)
        return self._evaluate(type(self)._pd, horizon=horizon)

    def survival_probability(self, horizon: Numbers = 1.0) -> Numbers:
        """One less the PD, with full accuracy where it is small."""
        return np.exp(-self._evaluate(type(self)._cumulative_hazard, horizon=horizon))

    def hazard_rate(self, horizon: Numbers = 1.0) -> Numbers:
        """The rate of default at ``horizon``, given survival until then."""
        return self._evaluate(type(self)._hazard, horizon=horizon)

    def bond_price(self, horizon: Numbers, rate: Numbers) -> Numbers:
        """The price of a zero-coupon bond of face 1.

        On default it pays ``recovery`` times a riskless bond ("treasury": Jarrow and Turnbull), its own value just
        before ("market": Duffie and Singleton), or its face ("face").
        """
        return self._evaluate(type(self)._bond_price, horizon=horizon, rate=rate)

    def spread(self, horizon: Numbers, rate: Numbers) -> Numbers:
        """That bond's continuously compounded yield above the rate."""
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
