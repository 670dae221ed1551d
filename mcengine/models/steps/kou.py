"""Kou's double-exponential jumps."""

from typing import Any

import numpy as np

from mcengine.kernels.compile import kernel
from mcengine.kernels.draws import Draws
from mcengine.kernels.elementary import log_unchecked
from mcengine.kernels.random_purposes import Purpose
from mcengine.models.steps.jumps import JumpDiffusion


class KouJumps(JumpDiffusion):
    def _sides(self, strength: Any) -> tuple[Any, Any]:
        """What upward and downward jumps add to the transform."""
        up, up_decay, down_decay = self.model.up_probability, self.model.up_decay, self.model.down_decay
        down = (1 - up) and (1 - up) * down_decay / np.maximum(down_decay - strength, 0.0)
        return up * up_decay / (up_decay + strength), down

    def jump_transform(self, strength: Any) -> Any:
        return sum(self._sides(strength))

    def jump_sizes(self, draws: Draws, rows: int) -> np.ndarray:
        up, down = self._sides(self.strength)
        sizes = draws.uniforms(Purpose.JUMP_SIZE, rows)
        decays = self.model.up_decay + self.strength, self.model.down_decay - self.strength
        _invert(sizes.reshape(-1), down / (up + down), *decays)
        return sizes


@kernel
def _invert(values: np.ndarray, down: float, up_decay: float, down_decay: float) -> None:
    """Turn uniforms into sizes by the inverse of their distribution function."""
    per_down, per_up, down_mean, up_mean = 1.0 / down, 1.0 / (1.0 - down), 1.0 / down_decay, 1.0 / up_decay
    for index in range(len(values)):
        uniform = values[index]
        falls = uniform < down
        tail = uniform * per_down if falls else (1.0 - uniform) * per_up
        values[index] = log_unchecked(tail) * (down_mean if falls else -up_mean)


SAMPLER = KouJumps
