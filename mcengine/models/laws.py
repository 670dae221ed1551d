"""The law of X, assets at the horizon over their forward value. Prices and probabilities all come from it.

A ``level`` is the log of a value of X. Results are logs, so that far tails neither underflow nor cancel.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy import ndarray
from scipy.special import erfcx, log_ndtr

from mcengine.errors import InputError
from mcengine.numerics.logarithms import log_complement
from mcengine.numerics.small_arrays import any_of

_MOST_JUMPS = 1e7
_ROOT_TWO = np.sqrt(2)


@dataclass(frozen=True)
class Law(ABC):
    variance: ndarray  # of the diffusion, over the whole horizon

    @abstractmethod
    def dual(self) -> "Law":
        """The law of 1 / X when outcomes are weighted by X. It turns calls into puts."""

    @abstractmethod
    def log_tail(self, level: ndarray, upper: bool = False) -> ndarray:
        """log P(log X <= level), or of the upper tail."""

    @abstractmethod
    def log_density(self, level: ndarray) -> ndarray:
        """The log density of log X."""

    @abstractmethod
    def score(self, level: ndarray) -> ndarray:
        """The derivative of ``log_density``."""

    def log_put(self, level: ndarray) -> ndarray:
        """log E[max(1 - X / e^level, 0)]: the expected loss on a unit of debt."""
        below = self.log_tail(level)
        return below + log_complement(self.log_recovery(level) - below)

    def log_recovery(self, level: ndarray) -> ndarray:
        """log E[X / e^level; log X <= level]."""
        return self.dual().log_tail(-level, upper=True) - level

    def call_delta(self, level: ndarray) -> ndarray:
        return np.exp(self.dual().log_tail(-level))

    def jump_decay(self, level: ndarray) -> ndarray:
        """The horizon times the jumps' part of a call's derivative in the horizon."""
        return np.zeros_like(level)


@dataclass(frozen=True)
class Lognormal(Law):
    def dual(self) -> "Lognormal":
        return self

    def _standard(self, level: ndarray) -> ndarray:
        return (level + self.variance / 2) / np.sqrt(self.variance)

    def log_tail(self, level: ndarray, upper: bool = False) -> ndarray:
        return log_ndtr(-self._standard(level) if upper else self._standard(level))

    def log_density(self, level: ndarray) -> ndarray:
        return -(np.square(self._standard(level)) + np.log(2 * np.pi * self.variance)) / 2

    def score(self, level: ndarray) -> ndarray:
        return -level / self.variance - 0.5

    def log_put(self, level: ndarray) -> ndarray:
        # The recovery rate is a ratio of Mills ratios: the Gaussian factors cancel exactly.
        standard = self._standard(level)
        distance = -standard / _ROOT_TWO
        recovered = np.log(erfcx(distance + np.sqrt(self.variance / 2)) / erfcx(distance))
        below, in_default = log_ndtr(standard), distance < -1
        if any_of(in_default):
            recovered = np.where(in_default, self.log_recovery(level) - below, recovered)
        return below + log_complement(recovered)


@dataclass(frozen=True)
class JumpLaw(Law):
    """A diffusion with a Poisson number of jumps."""

    jumps: ndarray  # expected over the horizon
    mean_jump: ndarray  # the expected relative change in one

    def __post_init__(self) -> None:
        if not (self.jumps <= _MOST_JUMPS).all():
            raise InputError(
                f"jump_rate * horizon, weighted by jump size in prices, = {self.jumps.max():.3g} is out of range: "
                f"the closed forms allow {_MOST_JUMPS:.0e} jumps. Give a lower rate or smaller jumps."
            )

    @property
    def compensator(self) -> ndarray:
        return self.jumps * self.mean_jump

    @abstractmethod
    def log_counted_put(self, level: ndarray) -> ndarray:
        """``log_put`` with each outcome weighted by its number of jumps."""

    @abstractmethod
    def dual(self) -> "JumpLaw":
        """A jump law's dual is a jump law."""

    def jump_decay(self, level: ndarray) -> ndarray:
        # By parity the put and the call decay alike; the one out of the money does not cancel.
        return np.where(level < 0, np.exp(level) * self._put_decay(level), self.dual()._put_decay(-level))

    def _put_decay(self, level: ndarray) -> ndarray:
        more_jumps = np.exp(self.log_counted_put(level)) - self.jumps * np.exp(self.log_put(level))
        return more_jumps + self.compensator * np.exp(self.log_recovery(level))
