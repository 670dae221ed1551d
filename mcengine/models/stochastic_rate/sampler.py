"""Assets and a Vasicek rate, simulated together."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from mcengine.errors import InputError
from mcengine.kernels.draws import Draws
from mcengine.models.process import AssetProcess
from mcengine.models.stochastic_rate.base import ShortRateModel
from mcengine.models.stochastic_rate.rate_dynamics import RateDynamics
from mcengine.models.stochastic_rate.two_factor import TwoFactorSteps
from mcengine.simulation.date_mixture import DateMixture
from mcengine.simulation.default_rules import Readout
from mcengine.simulation.sampler import Case, Dates, Experiment, Outcome, Sampler
from mcengine.simulation.tilt import Aim
from mcengine.simulation.time_grid import check_floor, graded_times, refined, scan_times
from mcengine.simulation.walk import Bridge, Walk

_RELEVANT = 32
"""A date matters to a tilt if its squared score is within this of the likeliest date's."""


class ShortRateProcess(AssetProcess):
    """The steps are exact. Between dates the drift is taken to be steady, so first passage needs short steps."""

    nanoseconds = 3.0
    steps: TwoFactorSteps | None = None
    mixture: DateMixture | None = None

    @cached_property
    def dynamics(self) -> RateDynamics:
        return self.model._asset_dynamics(growth=self.barrier_growth)

    @property
    def _least_steps_per_year(self) -> float:
        law = self.dynamics
        # How fast the drift changes beside the volatility: by the rate's shocks, its way to the mean, and the pull.
        shocks = abs(law.loading) * law.rate_volatility / law.volatility
        bend = abs(law.loading * law.reversion * (law.mean_rate - law.rate)) / law.volatility
        pull = law.pull + math.sqrt(law.pull) * abs(law.trend + law.loading * law.rate) / law.volatility
        return max(24, 30 * pull, 30 * shocks, 100 * bend ** (2 / 3), 4 * law.reversion)

    @classmethod
    def pricing_model(cls, model: Any, rate: float) -> Any:
        return model._under_pricing()

    def needs_grid(self, rule: str) -> bool:
        return rule != "maturity"

    def events(self, horizon: float) -> float:
        return horizon * self._least_steps_per_year / 3

    def revision(self, rule: str, tilt: bool) -> int:
        return int(tilt and rule == "first_passage")

    def certain_loss(self, case: Case) -> bool:
        return not (self.model._priced and self.model.rate_volatility and self.model.recovery < 1)

    def unused_settings(self, rate: float | None) -> Iterator[str]:
        if rate is not None and rate != self.model.rate:
            yield f"rate = {self.model.rate:g} starts the short rate, so firm.rate = {rate:g} only asks for the spread."

    def check(self, horizon: float) -> None:
        if not 1e-50 < self.model.volatility < 1e50:
            raise InputError(f"volatility = {self.model.volatility:g} is beyond what floating point can simulate.")
        causes = f"a drift that changes this fast beside volatility = {self.model.volatility:g}"
        check_floor(self._least_steps_per_year, horizon, causes)

    def walk(self, draws: Draws, times: np.ndarray) -> Walk:
        return (self if self.steps else self._on(times))._move(draws)[0]

    def paths(self, draws: Draws, times: np.ndarray, start: int, stop: int) -> np.ndarray:
        return AssetProcess.paths(self._on(times), draws, times, start, stop)

    def tilted(self, aim: Aim) -> Self:
        assert self.steps
        levels = np.full(len(self.steps.table), -np.inf if aim.barrier is None else aim.barrier)
        levels[-1] = aim.final_level
        mixture = DateMixture.towards(levels, self.steps.table["mean"], self.steps.variance)
        return self._changed(mixture=mixture, log_scale=mixture.log_scale if mixture else 0.0)

    def experiment(self, cases: Sequence[Case], dates: Dates, tilt: bool) -> Experiment:
        dates = self.refine(cases, dates, tilt)
        readout, process = Readout(cases, dates), self._on(dates.times)
        process = process.tilted(readout.aim()) if tilt else process
        ends = np.searchsorted(dates.times[1:], [case.horizon for case in cases])

        def outcome(draws: Draws) -> Outcome:
            assert process.steps
            walk, integral = process._move(draws)
            weight, loss = readout.outcome(draws, walk, process.log_scale)
            loss.fill(1 - self.model.recovery)
            if self.model._priced:  # each path's discount factor over the riskless bond's price
                loss *= np.exp(-integral[ends] - process.steps.integral_variance[ends, None] / 2)
            return Outcome(weight, loss)

        return Experiment(outcome, process.log_scale)

    def exact(self, cases: Sequence[Case], pricing: bool) -> dict[str, np.ndarray]:
        found = Sampler.exact(self, cases, pricing)
        if not pricing:
            return found | {"lgd": np.full(len(cases), 1 - self.model.recovery)}
        firm = {key: np.array([case.firm[key] for case in cases]) for key in self.firm_keys}
        horizon = np.array([case.horizon for case in cases])

        def spread(model: ShortRateModel, **columns: np.ndarray) -> np.ndarray:
            return model._spread(rule=cases[0].rule, **columns)

        return found | {"spread": self.model._evaluate(spread, horizon=horizon, **firm)}

    def refine(self, cases: Sequence[Case], dates: Dates, tilt: bool) -> Dates:
        if all(case.rule != "first_passage" for case in cases):
            return dates
        times = refined(dates.times, self._least_steps_per_year)
        barrier = Readout(cases, dates).aim().barrier if tilt else None
        return dates.within(times if barrier is None else self._around_passage(times, barrier))

    def _around_passage(self, times: np.ndarray, barrier: float) -> np.ndarray:
        """A tilt weighs paths on their dates. Where a touch is likely, a step must be too short to move the weight far.

        Otherwise the rare path that touches and is well above the barrier on both dates carries much of the PD.
        """
        scan = np.minimum(scan_times(times[-1]), times[-1])
        scan = scan[np.append(True, np.diff(scan) > 0)]
        variance = self.dynamics.covariance(scan).xx
        squares = np.clip((self.dynamics.mean(scan)[0] - barrier) / np.sqrt(variance), 0, 1e3) ** 2
        relevant = (squares < squares.min() + _RELEVANT) & (1 < squares.min() < 1500)
        pace = np.where(relevant | np.append(False, relevant[:-1]), squares * self.model.volatility**2 / variance, 0)
        return graded_times(refined(times, 32 / times[-1]), scan, pace / 2)

    def _on(self, times: np.ndarray) -> Self:
        return self._changed(steps=TwoFactorSteps.of(self.dynamics, times))

    def _move(self, draws: Draws) -> tuple[Walk, np.ndarray]:
        steps, mixture = self.steps, self.mixture
        assert steps
        walk, integral = steps.move(draws, mixture)

        def bridge() -> Bridge:
            return Bridge(self.model.volatility**2 * np.diff(steps.times), np.ones(draws.width))

        return Walk(walk, bridge, (lambda *_: mixture.log_weight(walk)) if mixture else None), integral


SAMPLER = ShortRateProcess
