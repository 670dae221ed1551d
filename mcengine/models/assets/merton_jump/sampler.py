"""Merton's lognormal jumps."""

from typing import Any

import numpy as np

from mcengine.kernels.draws import Draws
from mcengine.kernels.random_purposes import Purpose
from mcengine.models.assets.jump_diffusion import JumpDiffusion
from mcengine.simulation.jump_tilt import JumpStream


class LognormalJumps(JumpDiffusion):
    """Every jump counts as a fall."""

    def jump_transforms(self, strength: Any) -> tuple[Any, Any]:
        return 0.0, np.exp(strength * (strength * self.model.jump_volatility**2 / 2 - self.model.jump_mean))

    def jump_sizes(self, draws: Draws, rows: int, stream: JumpStream | None = None) -> np.ndarray:
        sizes = draws.normals(Purpose.JUMP_SIZE, rows)
        sizes *= self.model.jump_volatility
        sizes += self.model.jump_mean - (stream or self).strength * self.model.jump_volatility**2
        return sizes

    def is_fall(self, size: np.ndarray) -> bool:
        return True


SAMPLER = LognormalJumps
