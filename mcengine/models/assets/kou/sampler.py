"""Kou's double-exponential jumps."""

from typing import Any

import numpy as np

from mcengine.kernels.compile import kernel
from mcengine.kernels.draws import Draws
from mcengine.kernels.elementary import log_unchecked
from mcengine.kernels.random_purposes import Purpose
from mcengine.models.assets.jump_diffusion import JumpDiffusion
from mcengine.simulation.jump_tilt import JumpStream


class KouJumps(JumpDiffusion):
    def jump_transforms(self, strength: Any) -> tuple[Any, Any]:
        up, up_decay, down_decay = self.model.up_probability, self.model.up_decay, self.model.down_decay
        down = (1 - up) and (1 - up) * down_decay / np.maximum(down_decay - strength, 0.0)
        return up * up_decay / (up_decay + strength), down

    def jump_sizes(self, draws: Draws, rows: int, stream: JumpStream | None = None) -> np.ndarray:
        strength, up, down = stream or (self.strength, *self.jump_transforms(self.strength))
        sizes, law = draws.uniforms(Purpose.JUMP_SIZE, rows), draws.scratch("jump law", 5)
        with np.errstate(divide="ignore", invalid="ignore"):  # a side with no jumps is never read
            share = np.divide(down, up + down)
            means = np.divide(1.0, self.model.down_decay - strength), -1 / (self.model.up_decay + strength)
            law[0], law[1], law[2], law[3], law[4] = share, 1 / share, 1 / (1 - share), *means
        _invert(sizes, law)
        return sizes

    def is_fall(self, size: np.ndarray) -> np.ndarray:
        return size < 0


@kernel
def _invert(values: np.ndarray, law: np.ndarray) -> None:
    """Turn uniforms into sizes by the inverse of each path's distribution function."""
    down, per_down, per_up, down_mean, up_mean = law[0], law[1], law[2], law[3], law[4]
    for row in range(len(values)):
        here = values[row]
        for lane in range(len(here)):
            uniform = here[lane]
            falls = uniform < down[lane]
            low, high = uniform * per_down[lane], (1.0 - uniform) * per_up[lane]
            fall, rise = down_mean[lane], up_mean[lane]
            here[lane] = log_unchecked(low if falls else high) * (fall if falls else rise)


SAMPLER = KouJumps
