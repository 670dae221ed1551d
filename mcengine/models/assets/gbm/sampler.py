"""Log assets with independent increments: Brownian motion here, and with jumps in its subclasses."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from mcengine.errors import InputError
from mcengine.kernels.compile import kernel
from mcengine.kernels.draws import Draws
from mcengine.kernels.random_purposes import Purpose
from mcengine.models.process import AssetProcess
from mcengine.simulation.sampler import Case
from mcengine.simulation.tilt import Aim, best_tilt
from mcengine.simulation.walk import Bridge, Jumps, Walk

_LARGEST = 1e50


class Brownian(AssetProcess):
    """Under a tilt of strength θ, a path that stands at x at time t has the weight exp(θ x + ψ(θ) t) (Esscher)."""

    strength = 0.0
    weight_rate = 0.0

    def __init__(self, model: Any, firm: Mapping[str, float]) -> None:
        super().__init__(model, firm)
        self.log_drift, self.volatility = self._log_drift_and_volatility()
        self.log_drift -= self.barrier_growth

    def _log_drift_and_volatility(self) -> tuple[float, float]:
        volatility = self.model.volatility
        return self.model._growth - volatility * volatility / 2, volatility

    def check(self, horizon: float) -> None:
        mean, deviation = self.log_drift * horizon, self.volatility * math.sqrt(horizon)
        if not (abs(mean) < _LARGEST and 1 / _LARGEST < deviation < _LARGEST):
            raise InputError(
                f"horizon = {horizon:g} gives log assets a drift of {mean:g} and a diffusion of {deviation:g}, beyond "
                "what floating point can simulate. Check the units: rates are fractions, and time is in years."
            )

    def exact(self, cases: Sequence[Case], pricing: bool) -> dict[str, np.ndarray]:
        """Simulated creditors take no more than their claim, so Black and Cox's spread holds for barriers below it."""
        found = super().exact(cases, pricing)
        if pricing and self.model._kind == "gbm" and cases[0].rule == "first_passage":
            firm = {key: np.array([case.firm[key] for case in cases]) for key in self.firm_keys}
            horizon, rate = np.array([case.horizon for case in cases]), cases[0].rate
            below = firm["barrier"] <= firm["debt"] * np.exp(-np.maximum(rate, firm["barrier_growth"]) * horizon)
            found["spread"] = np.where(below, self.model.spread(**firm, horizon=horizon, rate=rate), np.nan)
        return found

    def cumulant(self, strength: Any) -> Any:
        """ψ(θ) = ln E exp(-θ x) after one year."""
        return strength * (strength * self.volatility**2 / 2 - self.log_drift)

    def tilted(self, aim: Aim) -> "Brownian":
        return self._with_tilt(*best_tilt(aim, lambda tilt, level, time: tilt * level + self.cumulant(tilt) * time))

    def _with_tilt(self, strength: float, log_scale: float) -> Self:
        return self._changed(
            strength=strength,
            weight_rate=float(self.cumulant(strength)),
            log_drift=self.log_drift - strength * self.volatility**2,
            log_scale=log_scale,
        )

    def walk(self, draws: Draws, times: np.ndarray) -> Walk:
        return self._walk(draws, times, np.ones(draws.width))

    def _walk(self, draws: Draws, times: np.ndarray, scale: np.ndarray) -> Walk:
        steps = times[1:] - times[:-1]
        deviation = self.volatility * np.sqrt(steps)
        moves = draws.brownian(Purpose.DIFFUSION, steps)
        jumps = self._add_jumps(draws, times, deviation, moves)
        _accumulate(self.log_drift * steps, deviation, scale, draws.scratch("total", 1)[0], moves)
        return Walk(moves, lambda: Bridge(deviation**2, scale, jumps), self._log_weight if self.strength else None)

    def _add_jumps(self, draws: Draws, times: np.ndarray, deviation: np.ndarray, moves: np.ndarray) -> Jumps | None:
        return None

    def _log_weight(self, time: np.ndarray, log_asset: np.ndarray) -> np.ndarray:
        return self.strength * log_asset + self.weight_rate * time


@kernel
def _accumulate(
    mean: np.ndarray, deviation: np.ndarray, scale: np.ndarray, total: np.ndarray, moves: np.ndarray
) -> None:
    """Turn standardised moves into their running sum. `total` is room for one row."""
    for lane in range(len(total)):
        total[lane] = 0.0
    for row in range(len(moves)):
        step_mean, step_deviation, here = mean[row], deviation[row], moves[row]
        for lane in range(len(here)):
            here[lane] = total[lane] = total[lane] + (step_mean + step_deviation * scale[lane] * here[lane])


SAMPLER = Brownian
