"""Heston's paths. Their steps are not exact, so any that are too long are cut."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from mcengine.kernels.draws import Draws
from mcengine.kernels.random_purposes import Purpose
from mcengine.models.assets.gbm.sampler import Brownian
from mcengine.models.assets.heston.steps import advance, advance_tilted, scale_dips, step_table
from mcengine.models.process import AssetProcess
from mcengine.simulation.sampler import Case, Dates
from mcengine.simulation.tilt import Aim, best_tilt
from mcengine.simulation.time_grid import check_floor, refined
from mcengine.simulation.walk import Bridge, Walk

_MOST_CHANGE = 0.25
"""In a step: of the reversion, and of the variance's own variance over its square."""
_FEWEST_STEPS = 32
"""Before each horizon."""


class StochasticVariance(AssetProcess):
    """A tilt weighs the last log assets by exp(-θ x), and so each step by what it adds to that weight's mean."""

    nanoseconds = 3.5
    strength = 0.0
    horizon = 0.0

    def __init__(self, model: Any, firm: Mapping[str, float]) -> None:
        super().__init__(model, firm)
        self.growth = model._growth - self.barrier_growth
        self._tables: dict[bytes, np.ndarray] = {}

    @property
    def least_steps_per_year(self) -> float:
        model = self.model
        with np.errstate(all="ignore"):
            roughness = np.square(model.volatility_of_variance) / model._dynamics(1.0).mean_variance()
        return float(max(model.reversion, roughness)) / _MOST_CHANGE

    def needs_grid(self, rule: str) -> bool:
        return True

    def refine(self, cases: Sequence[Case], dates: Dates, tilt: bool) -> Dates:
        horizons = np.unique([*(case.horizon for case in cases), dates.times[-1]])
        pace = _FEWEST_STEPS / horizons[np.searchsorted(horizons, dates.times[1:])]
        return dates.within(refined(dates.times, np.maximum(pace, self.least_steps_per_year)))

    def path_times(self, times: np.ndarray) -> np.ndarray:
        return refined(times, self.least_steps_per_year)

    def unused_settings(self, rate: float | None) -> Iterator[str]:
        if self.model.correlation and not self.model.volatility_of_variance:
            yield "correlation has no effect, since volatility_of_variance is 0. Set it to 0."
        if not self.model.reversion and self.model.long_run_volatility != self.model.volatility:
            yield "long_run_volatility has no effect, since reversion is 0. Set it to the volatility."

    def check(self, horizon: float) -> None:
        model = self.model
        for volatility in (model.volatility, model.long_run_volatility):
            Brownian(model._with(volatility=volatility), self.firm).check(horizon)
        causes = f"reversion = {model.reversion:g} with volatility_of_variance = {model.volatility_of_variance:g}"
        check_floor(self.least_steps_per_year, horizon, causes)

    def tilted(self, aim: Aim) -> "StochasticVariance":
        def log_weight(strength: np.ndarray, level: float, time: np.ndarray) -> np.ndarray:
            """The most that it can be, which is where the variance has fallen to zero."""
            whole, left = self.model._dynamics(aim.horizon), self.model._dynamics(aim.horizon - time)
            power = 0j - strength
            gained = whole.cumulant(power) - left._replace(start=0.0).cumulant(power)
            return np.where(whole.has_moment(-strength), strength * (level - self.growth * time) + gained.real, np.inf)

        strength, log_scale = best_tilt(aim, log_weight)
        return self._changed(strength=strength, log_scale=log_scale, horizon=aim.horizon, _tables={})

    def _table(self, times: np.ndarray) -> np.ndarray:
        """Every tile of paths asks for the same one."""
        if (table := self._tables.get(key := times.tobytes())) is None:
            model = self.model
            law = model.long_run_volatility**2, model.reversion, model.correlation
            table = step_table(np.diff(times), self.growth, *law)
            if self.strength:
                table["pull"] = self._pull(table, np.maximum(self.horizon - times[1:], 0))
            self._tables[key] = table
        return table

    def _pull(self, table: np.ndarray, left: np.ndarray) -> np.ndarray:
        """A shock moves log assets at once, adds to the variance of its own step, and adds to that of the time left."""
        model, strength = self.model, self.strength
        with np.errstate(all="ignore"):
            later = (
                strength * (strength + 1) * left * model._dynamics(left).exponents(np.array([0j - strength]))[1].real
            )
        now = table["end_weight"] * strength * (1 + strength * (1 - model.correlation**2)) / 2
        return model.volatility_of_variance * (now + later) - strength * table["exposure"]

    def walk(self, draws: Draws, times: np.ndarray) -> Walk:
        model, table, steps = self.model, self._table(times), np.diff(times)
        start, noise, correlation = float(model.volatility**2), float(model.volatility_of_variance), model.correlation
        log_asset, variance = draws.brownian(Purpose.DIFFUSION, steps), draws.brownian(Purpose.VARIANCE, steps)
        if self.strength:
            log_weights = draws.scratch("log weight", len(steps))
            advance_tilted(table, start, noise, float(correlation), self.strength, log_asset, variance, log_weights)
        else:
            advance(table, start, noise, float(correlation), log_asset, variance)

        def bridge() -> Bridge:
            def correct(barriers: np.ndarray, position: np.ndarray, dips: np.ndarray) -> None:
                scale_dips(table, start, correlation * noise, usual, variance, position, dips)

            usual = model._dynamics(times[-1]).mean_variance() / times[-1] * steps
            return Bridge(usual, np.ones(draws.width), correct=correct)

        def log_weight(time: np.ndarray, _: np.ndarray) -> np.ndarray:
            """At the end of the step in which a path stops."""
            return log_weights[np.searchsorted(times[1:], time), np.arange(len(time))]

        return Walk(log_asset, bridge, log_weight if self.strength else None, variance)

    def first_state(self) -> float:
        return self.model.volatility**2


SAMPLER = StochasticVariance
