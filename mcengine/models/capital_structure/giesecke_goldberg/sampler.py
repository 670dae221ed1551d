"""First passage of GBM to a barrier that each path draws for itself."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy.special import gammaln

from mcengine.kernels.draws import Draws
from mcengine.models.capital_structure.fixed_loss import FixedLoss
from mcengine.simulation.crossing import first_passages
from mcengine.simulation.sampler import Case, Dates, Experiment, Outcome
from mcengine.simulation.tilt import Aim, best_tilt
from mcengine.simulation.walk import Bridge


class UnseenBarrier(FixedLoss):
    """A tilt of strength θ also weighs the barrier by its θth power, which cancels the path's weight at the touch."""

    firm_keys = ("asset", "debt")
    readout_keys = ()

    @property
    def loss(self) -> float:
        return 1 - self.model.recovery

    def check(self, horizon: float) -> None:
        super().check(horizon)
        if "debt" in self.firm:
            self._shapes()

    def certain(self, case: Case) -> bool:
        return not 0 < case.firm["debt"] < self.model._lowest(case.firm["asset"])

    def unused_settings(self, rate: float | None) -> Iterator[str]:
        if (self.model.lowest_asset or 0) > self.firm["asset"]:
            yield f"lowest_asset = {self.model.lowest_asset:g} has no effect: today's assets are lower, and are used."

    def experiment(self, cases: Sequence[Case], dates: Dates, tilt: bool) -> Experiment:
        horizons = np.array([[case.horizon] for case in cases])
        process = self._steered(cases[0].horizon) if tilt and not self.certain(cases[0]) else self

        def outcome(draws: Draws) -> Outcome:
            if self.certain(cases[0]):
                weight = np.full((len(cases), draws.width), float(self.firm["debt"] > 0))
            else:
                time, log_weight = process._default_times(draws, dates.times)
                weight = np.exp(np.where(time <= horizons, log_weight - process.log_scale, -np.inf))
            return Outcome(weight, np.full(weight.shape, self.loss))

        return Experiment(outcome, process.log_scale)

    @property
    def _cushion(self) -> float:
        return math.log(self.firm["asset"] / self.model._lowest(self.firm["asset"]))

    def _shapes(self) -> tuple[float, float]:
        first, second = self.model._shapes(self.firm["asset"], self.firm["debt"])
        return float(first), float(second)

    def _log_moment(self, power: Any) -> Any:
        """ln E[(barrier / lowest assets)^power]."""
        first, second = self._shapes()
        return _log_rising(first, power) - _log_rising(first + second, power)

    def _steered(self, horizon: float) -> "UnseenBarrier":
        def log_weight(strength: np.ndarray, level: float, time: np.ndarray) -> np.ndarray:
            return strength * level + self.cumulant(strength) * time + self._log_moment(strength)

        return self._with_tilt(*best_tilt(Aim(horizon, -self._cushion, -self._cushion, 0.0), log_weight))

    def _default_times(self, draws: Draws, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each path's default time, and its log weight then."""
        first, second = self._shapes()
        # Different rows, so that the two gamma variates of a beta variate are independent.
        part = draws.gammas(first + self.strength, 1)[0].copy()
        with np.errstate(divide="ignore", over="ignore"):
            depth = np.clip(np.log1p(draws.gammas(second, 2)[1] / part), 1e-100, 1e100)
        # In units of its own fall to the barrier, every path has the barrier at -1.
        scale = 1 / (self._cushion + depth)
        bridge = Bridge(self.volatility**2 * np.diff(times), scale)
        time, value = np.full((1, draws.width), np.inf), np.empty((1, draws.width))
        first_passages(draws, self.walk(draws, times).log_asset * scale, times, bridge, np.array([-1.0]), time, value)
        on_the_way = self._log_weight(np.minimum(time[0], times[-1]), np.asarray(-self._cushion))
        return time[0], on_the_way + self._log_moment(self.strength)


def _log_rising(start: float, count: Any) -> Any:
    """ln Γ(start + count) - ln Γ(start), by Stirling's series where the difference would cancel."""
    end = start + count
    if start < 1e3:
        return gammaln(end) - gammaln(start)
    return (start - 0.5) * np.log1p(count / start) + count * (np.log(end) - 1) + (1 / end - 1 / start) / 12


SAMPLER = UnseenBarrier
