"""Katz's q-Gaussian: Brownian motion whose precision each path draws once from a gamma law."""

import dataclasses
import math

import numpy as np

from mcengine.kernels.draws import Draws
from mcengine.models.assets.gbm.sampler import Brownian
from mcengine.simulation.tilt import Aim
from mcengine.simulation.walk import Walk

_LARGEST_SHAPE = 1e12
"""Beyond it the precision varies by less than a millionth, and the law is normal to twelve digits."""
_LEAST_PRECISION = 1e-200
"""Near q = 3 a draw can underflow. Such a path leaves every finite range at once, with or without this floor."""


class GammaMixture(Brownian):
    """Given a precision of R times the mean, every log weight of the Brownian tilt is R times as large.

    So a default has a chance of about exp(-k R), and the tilt also shrinks R by that factor.
    """

    why_no_spread = "its expected assets are infinite, so no pricing measure exists."
    exponent = 0.0
    """k, under a tilt."""

    @property
    def _shape(self) -> float:
        q = self.model.q
        return (3 - q) / (2 * (q - 1)) if q > 1 else math.inf

    def _log_drift_and_volatility(self) -> tuple[float, float]:
        return 0.0, math.sqrt(2 / ((3 - self.model.q) * self.model.beta))

    def tilted(self, aim: Aim) -> Brownian:
        tilted = super().tilted(aim)
        if self._shape > _LARGEST_SHAPE:
            return tilted
        exponent = max(-tilted.log_scale, 0.0)
        return tilted._changed(exponent=exponent, log_scale=-self._shape * math.log1p(exponent / self._shape))

    def walk(self, draws: Draws, times: np.ndarray) -> Walk:
        if self._shape > _LARGEST_SHAPE:
            return super().walk(draws, times)
        precision = np.maximum(draws.gammas(self._shape, 1)[0] / (self._shape + self.exponent), _LEAST_PRECISION)
        walk = self._walk(draws, times, 1 / np.sqrt(precision))
        if walk.log_weight is None:
            return walk
        return dataclasses.replace(
            walk, log_weight=lambda *stop: precision * (self._log_weight(*stop) + self.exponent) + self.log_scale
        )


SAMPLER = GammaMixture
