"""Default once the integral of the intensity passes an exponential draw."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from mcengine.kernels.compile import kernel
from mcengine.kernels.draws import Draws
from mcengine.kernels.random_purposes import Purpose
from mcengine.simulation.sampler import Case, Dates, Experiment, Outcome, Sampler

_COMMON = 0.3
"""A PD that needs no tilt."""


class HazardClock(Sampler):
    """A known intensity. Under a tilt the draw shrinks to the size of the path's own integral."""

    @classmethod
    def pricing_model(cls, model: Any, rate: float) -> Any:
        return model

    def certain(self, case: Case) -> bool:
        return self.model.default_probability(case.horizon) == 0

    def certain_loss(self, case: Case) -> bool:
        basis = self.model.recovery_of
        return basis == "treasury" or not self.model.recovery or (basis == "face" and not case.rate)

    def unused_settings(self, rate: float | None) -> Iterator[str]:
        basis = self.model.recovery_of
        if basis != "treasury" and not self.model.recovery:
            yield f'recovery_of = "{basis}" has no effect without a recovery.'
        elif basis == "face" and rate is None:
            yield 'recovery_of = "face" has no effect without firm.rate, since it changes only the spread.'

    def exact(self, cases: Sequence[Case], pricing: bool) -> dict[str, np.ndarray]:
        horizon = np.array([case.horizon for case in cases])
        pd, spread = self.model.default_probability(horizon), self.model.spread(horizon, cases[0].rate)
        with np.errstate(invalid="ignore"):
            return {"pd": pd, "spread": spread} if pricing else {"pd": pd, "lgd": -np.expm1(-spread * horizon) / pd}

    def experiment(self, cases: Sequence[Case], dates: Dates, tilt: bool) -> Experiment:
        times = self._times(dates.times)
        horizons = np.array([[case.horizon] for case in cases])
        ends = np.searchsorted(times[1:], horizons[:, 0])
        typical = self.model.default_probability(cases[0].horizon)
        tilt = tilt and 0 < typical < _COMMON

        def outcome(draws: Draws) -> Outcome:
            integral, weight = self._integral(draws, times, tilt)
            total, level = integral[ends], draws.exponentials(Purpose.DEFAULT_LEVEL, 1)[0]
            if tilt:
                shrink = np.minimum(total[0], 1)
                weight = weight * shrink * np.exp(level * (1 - shrink)) / typical
                level *= shrink
            loss = np.full(total.shape, 1 - self.model.recovery)
            if self.model.recovery_of == "market":
                # Given its own future, the bond was worth this share of a riskless one when it defaulted.
                loss = 1 - self.model.recovery * np.exp(loss * np.minimum(level - total, 0))
            elif self.model.recovery_of == "face":
                left = np.maximum(horizons - _default_times(times, integral, level), 0)
                loss = 1 - self.model.recovery * np.exp(cases[0].rate * left)
            return Outcome(np.where(level < total, weight, 0.0), loss)

        return Experiment(outcome, float(np.log(typical)) if tilt else 0.0)

    def _times(self, times: np.ndarray) -> np.ndarray:
        """The dates, and any others that it takes to make the integral linear between them."""
        return times

    def _integral(self, draws: Draws, times: np.ndarray, tilt: bool) -> tuple[np.ndarray, np.ndarray | float]:
        """Of the intensity, over (time after 0, path); and the likelihood ratio of that path of the intensity."""
        integral = draws.scratch("integral", len(times) - 1)
        integral[:] = self.model._cumulative_hazard(times[1:, None])
        return integral, 1.0


@kernel
def _default_times(times: np.ndarray, integral: np.ndarray, level: np.ndarray) -> np.ndarray:
    found, previous = np.full(len(level), np.inf), np.zeros(len(level))
    for row in range(len(integral)):
        start, step, here = times[row], times[row + 1] - times[row], integral[row]
        for lane in range(len(level)):
            if (previous[lane] <= level[lane]) & (level[lane] < here[lane]):
                found[lane] = start + step * (level[lane] - previous[lane]) / (here[lane] - previous[lane])
        previous = here
    return found


SAMPLER = HazardClock
