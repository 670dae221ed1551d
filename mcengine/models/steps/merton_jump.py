"""Merton's lognormal jumps."""

from typing import Any

import numpy as np

from mcengine.kernels.draws import Draws
from mcengine.kernels.random_purposes import Purpose
from mcengine.models.steps.jumps import JumpDiffusion


class LognormalJumps(JumpDiffusion):
    def jump_transform(self, strength: Any) -> Any:
        return np.exp(strength * (strength * self.model.jump_volatility**2 / 2 - self.model.jump_mean))

    def jump_sizes(self, draws: Draws, rows: int) -> np.ndarray:
        sizes = draws.normals(Purpose.JUMP_SIZE, rows)
        sizes *= self.model.jump_volatility
        sizes += self.model.jump_mean - self.strength * self.model.jump_volatility**2
        return sizes


SAMPLER = LognormalJumps
