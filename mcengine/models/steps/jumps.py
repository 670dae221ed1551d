"""Brownian motion with compound Poisson jumps. A path's jumps are drawn in order, whatever the grid."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from mcengine.kernels.compile import kernel
from mcengine.kernels.draws import Draws
from mcengine.kernels.random_purposes import Purpose
from mcengine.models.steps.gbm import Brownian
from mcengine.models.steps.tilt import Aim
from mcengine.models.steps.walk import Jumps

_LOG_UNDERFLOW = -750


class JumpDiffusion(Brownian):
    nanoseconds = 1.5

    def __init__(self, model: Any, firm: Mapping[str, float]) -> None:
        super().__init__(model, firm)
        self.jump_rate = model.jump_rate
        with np.errstate(over="ignore"):  # Python's floats would raise; `check` explains
            wide = model._with(**{name: np.float64(value) for name, value in model._numbers().items()})
            self.log_drift -= model.jump_rate and model.jump_rate * float(wide._mean_jump)

    @abstractmethod
    def jump_transform(self, strength: Any) -> Any:
        """E exp(-θ J) of the log size J of a jump; infinite where it does not exist."""

    @abstractmethod
    def jump_sizes(self, draws: Draws, rows: int) -> np.ndarray:
        """Log sizes over (jump, path), tilted by `strength`."""

    def events(self, horizon: float) -> float:
        return self.jump_rate * horizon

    def cumulant(self, strength: Any) -> Any:
        jumps = self.jump_rate and self.jump_rate * (self.jump_transform(strength) - 1)
        return super().cumulant(strength) + jumps

    def tilted(self, aim: Aim) -> Brownian:
        tilted = super().tilted(aim)
        if tilted.log_scale < _LOG_UNDERFLOW:  # the PD rounds to 0, and reaching it could take any number of jumps
            return self
        return tilted._changed(
            jump_rate=self.jump_rate and self.jump_rate * float(self.jump_transform(tilted.strength))
        )

    def _add_jumps(self, draws: Draws, times: np.ndarray, deviation: np.ndarray, moves: np.ndarray) -> Jumps | None:
        if not self.jump_rate:
            return None
        time = self._jump_times(draws, times[-1])
        jumps = Jumps(time, self.jump_sizes(draws, len(time)))
        _scatter(*jumps, times, 1 / deviation, moves)
        return jumps

    def _jump_times(self, draws: Draws, horizon: float) -> np.ndarray:
        """At least four rows, so that Sobol coordinates go to the same draws in every tile."""
        expected = self.events(horizon)
        rows = math.ceil(expected + 4 * math.sqrt(expected)) + 3
        while True:
            time = draws.exponentials(Purpose.JUMP_TIME, rows)
            if needed := _arrive(time, 1 / self.jump_rate, horizon):
                return time[: max(needed, 4)]
            rows += rows // 2


@kernel
def _arrive(gaps: np.ndarray, mean_gap: float, horizon: float) -> int:
    """Turn exponentials into arrival times. Returns the rows up to the first that lies wholly beyond, or else 0."""
    total = np.zeros(gaps.shape[1])
    needed = 0
    for row in range(len(gaps)):
        here, within = gaps[row], 0
        for lane in range(len(here)):
            here[lane] = total[lane] = total[lane] + mean_gap * here[lane]
            within += total[lane] <= horizon
        if not within and not needed:
            needed = row + 1
    return needed


@kernel
def _scatter(time: np.ndarray, size: np.ndarray, times: np.ndarray, per_unit: np.ndarray, moves: np.ndarray) -> None:
    """Add each jump to the standardised move of its step."""
    horizon = times[-1]
    pace = len(moves) / horizon
    lanes = np.empty(moves.shape[1], np.int64)
    for jump in range(len(time)):
        when, count = time[jump], 0
        for lane in range(len(when)):  # listing them first saves a branch that cannot be predicted
            lanes[count] = lane
            count += when[lane] <= horizon
        for lane in lanes[:count]:
            row = min(int(when[lane] * pace), len(moves) - 1)
            while when[lane] > times[row + 1]:
                row += 1
            while row and when[lane] <= times[row]:
                row -= 1
            moves[row, lane] += size[jump, lane] * per_unit[row]
